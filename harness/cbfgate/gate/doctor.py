"""What each rig needs, whether it is here, and how to get it."""

import importlib
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from cbfgate.base.errors import InputError
from cbfgate.config.options import RigName
from cbfgate.filters import registry


@dataclass(frozen=True)
class Diagnosis:
    rig: RigName
    ready: bool
    lines: list[str]


def diagnose(px4: Path | None) -> list[Diagnosis]:
    """Whether each rig is ready. What installs itself on first use counts as ready."""
    if harness := _missing_packages():
        return [Diagnosis(rig, False, harness) for rig in get_args(RigName)]

    is_ready, firmware = _about_the_firmware(px4)
    can_step, gazebo = _about_gazebo()
    return [
        Diagnosis("model", True, ["built in; it flies no firmware"]),
        Diagnosis("px4", is_ready, firmware),
        Diagnosis("gazebo", is_ready and can_step, [*firmware, *gazebo]),
        Diagnosis("model-gazebo", can_step, ["it flies no firmware", *gazebo]),
    ]


def _about_gazebo() -> tuple[bool, list[str]]:
    from cbfgate.rigs.gazebo.install import describe_bindings, missing_parts

    try:
        return True, [*missing_parts(), *describe_bindings()]
    except InputError as error:
        return False, [str(error)]


def _about_the_firmware(px4: Path | None) -> tuple[bool, list[str]]:
    from cbfgate.container import engine
    from cbfgate.firmware import source
    from cbfgate.firmware.build import Build
    from cbfgate.firmware.origin import Origin

    try:
        if px4:
            build = Build.at(px4)
            untimed = "no timing patch, so `budget` is inconclusive: use `cbfgate build`"
            notes = [] if build.has_timing_patch else [untimed]
            return True, [f"{build.folder}, {registry.in_words(build.filter)} filter", *notes]
        origin = Origin.from_environment()
        if origin.tree:
            source.require_checkout(origin.tree)
    except InputError as error:
        return False, [str(error)]
    if cause := origin.why_unreachable():
        cure = "name a checkout with PX4_DIR, or a finished build with --px4"
        return False, [f"{origin} cannot be reached ({cause}): {cure}"]
    problem = engine.problem()
    where = f"on this machine, since {problem.partition(';')[0]}" if problem else "in Docker"
    return True, [f"{origin} is built on first use, {where}"]


def _missing_packages() -> list[str]:
    missing = []
    for module in ("cbfgate._native", "mavsdk.asyncio", "pymavlink", "pytest_asyncio", "xdist"):
        try:
            importlib.import_module(module)
        except (ImportError, OSError) as error:
            missing.append(f"{module} does not load ({error}): install cbfgate again")
    return missing
