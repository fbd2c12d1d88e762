"""Where the shipped worlds, models, scenarios and patch are: in the wheel, or in the checkout."""

import hashlib
import re
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
ROOT = PACKAGE / "data" if (PACKAGE / "data").is_dir() else PACKAGE.parents[1]

WORLDS = ROOT / "worlds"
MODELS = ROOT / "models"
SCENARIOS = ROOT / "tests" / "scenarios"
PATCH = ROOT / "px4_fork_patch"
DOCKER = ROOT / "docker"

# What neither sets up a flight nor takes part in one.
_DECIDES_NO_FLIGHT = re.compile(
    r"""README\.md | LICENSE | pyproject\.toml | docker/.*
    | harness/cbfgate/( (barrier|board|checks|container|flashing|report|verdict)/.*
      | gate/(bisect|board_run|doctor|rejudge)\.py | conducting/accept\.py
      | link/aircraft\.py | filters/expectations/.* | _released/.* )""",
    re.VERBOSE,
)
_PROJECT = ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE", "harness/native")
_DATA = ("docker", "models", "worlds", "px4_fork_patch", "tests/scenarios")
# Compiled, installed a second time, or left by a tool.
_NOT_SOURCE = re.compile(r"data/.*|(.*/)?(\..*|__pycache__/.*|px4-command)|.*(\.so|~)")


def source_files() -> dict[str, Path]:
    """All of cbfgate's files, by their paths in a checkout. A wheel gives the same."""
    places = {name: ROOT / name for name in (*_PROJECT, *_DATA)} | {"harness/cbfgate": PACKAGE}
    files = {name: place for name, place in places.items() if place.is_file()}
    for name, place in places.items():
        for path in place.rglob("*") if place.is_dir() else ():
            inner = path.relative_to(place).as_posix()
            if path.is_file() and not _NOT_SOURCE.fullmatch(inner):
                files[f"{name}/{inner}"] = path
    return files


def scenarios_sha256() -> str:
    """A hash of all that decides what is flown: scenarios, worlds, vehicles and code."""
    digest = hashlib.sha256()
    for name, path in sorted(source_files().items()):
        if not _DECIDES_NO_FLIGHT.fullmatch(name):
            digest.update(name.encode() + b"\0" + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
