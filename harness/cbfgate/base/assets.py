"""Where the shipped worlds, models, scenarios and patch are: in the wheel, or in the checkout."""

import hashlib
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
ROOT = PACKAGE / "data" if (PACKAGE / "data").is_dir() else PACKAGE.parents[1]

WORLDS = ROOT / "worlds"
MODELS = ROOT / "models"
SCENARIOS = ROOT / "tests" / "scenarios"
PATCH = ROOT / "px4_fork_patch"
DOCKER = ROOT / "docker"


def scenarios_sha256() -> str:
    """Tells one release's scenarios, with their worlds and models, from another's."""
    files = [*SCENARIOS.glob("*.py"), *WORLDS.glob("*.sdf"), *MODELS.glob("*/*.sdf")]
    files += PACKAGE.glob("scenario/en*.py")  # the envelope and its encounters
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(files, key=lambda path: path.parts[-2:]))
    ).hexdigest()
