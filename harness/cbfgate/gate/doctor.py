"""What each rig needs, whether it is here, and how to get it."""

import importlib
from dataclasses import dataclass
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.config.options import RigName


@dataclass(frozen=True)
class Diagnosis:
    rig: RigName
    ready: bool
    lines: list[str]


def diagnose(px4: Path | None) -> list[Diagnosis]:
    """A rig that flies firmware needs a build here, or else a Docker engine to make one."""
    harness = _missing_packages()
    if harness:
        return [Diagnosis(rig, False, harness) for rig in ("model", "px4", "gazebo")]

    from cbfgate.container import engine
    from cbfgate.firmware.build import Build
    from cbfgate.rigs.gazebo.install import missing_parts

    model = Diagnosis("model", True, ["built in; it flies no firmware"])
    no_engine = None if px4 else engine.problem()
    if not px4 and not no_engine:
        in_docker = ["in Docker; the image is built on first use"]
        return [model, Diagnosis("px4", True, in_docker), Diagnosis("gazebo", True, in_docker)]

    try:
        build = Build.at(px4)
    except InputError as error:
        instead = [f"or, in place of the above: {no_engine}"] if no_engine else []
        return [
            model,
            Diagnosis("px4", False, [str(error), *instead]),
            Diagnosis("gazebo", False, [str(error), *missing_parts(), *instead]),
        ]
    found = [f"{build.folder}, {build.filter} filter"]
    if not build.has_timing_patch:
        found.append("no timing patch, so `budget` is inconclusive: run `cbfgate patch PX4_DIR`")
    missing = missing_parts(build)
    return [
        model,
        Diagnosis("px4", True, found),
        Diagnosis("gazebo", not missing, missing or found),
    ]


def _missing_packages() -> list[str]:
    missing = []
    for module in ("cbfgate._native", "mavsdk.asyncio", "pymavlink", "pytest_asyncio", "xdist"):
        try:
            importlib.import_module(module)
        except (ImportError, OSError) as error:
            missing.append(f"{module} does not load ({error}): install cbfgate again")
    return missing
