"""Where the shipped worlds, models, scenarios and patch are: in the wheel, or in the checkout."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
ROOT = PACKAGE / "data" if (PACKAGE / "data").is_dir() else PACKAGE.parents[1]

WORLDS = ROOT / "worlds"
MODELS = ROOT / "models"
SCENARIOS = ROOT / "tests" / "scenarios"
PATCH = ROOT / "px4_fork_patch"
DOCKER = ROOT / "docker"
