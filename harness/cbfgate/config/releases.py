"""All that differs between the PX4 releases that cbfgate builds and flies."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError


@dataclass(frozen=True)
class Release:
    """`new_path` and `new_parameter` first came with it, and tell it where no tag does."""

    name: str
    new_path: str
    new_parameter: str
    simulation_modules: tuple[str, ...] = ()  # beyond those that every release needs
    guarded_stick_mode: int = 4  # the MPC_POS_MODE in which Collision Prevention acts
    renamed: Mapping[str, str] = field(default_factory=dict)  # of the rig's own parameters
    integrates_since_power_on: bool = False  # the IMU's first sample spans all the time before it
    refusal: str = ""


_SINCE_1_16: dict[str, Any] = {
    "simulation_modules": ("SYSTEM_POWER_SIMULATOR",),  # or the supply check never lets PX4 arm
    "integrates_since_power_on": True,
}
RELEASES = (
    Release("v1.14", "", "", guarded_stick_mode=3),
    Release("v1.15", "src/lib/heatshrink", "MC_SLOW_DEF_HVEL", guarded_stick_mode=3),
    Release("v1.16", "msg/versioned", "MPC_VEL_NF_FRQ", **_SINCE_1_16),
    Release("v1.17", "src/modules/fw_mode_manager", "MAN_DEADZONE", **_SINCE_1_16),
    Release(
        "v1.18",
        "src/modules/failure_injection_manager",
        "SENS_GPS0_DELAY",
        **_SINCE_1_16,
        refusal="it has replaced parameters that the rig sets, such as EKF2_GPS_DELAY and "
        "COM_RC_OVERRIDE. cbfgate takes v1.14 to v1.17",
    ),
)


def of_build(parameters: Collection[str]) -> Release:
    return _newest([r for r in RELEASES if not r.new_parameter or r.new_parameter in parameters])


def of_tree(tree: Path) -> Release:
    return _newest([release for release in RELEASES if (tree / release.new_path).exists()])


def _newest(releases: list[Release]) -> Release:
    return releases[-1] if releases else RELEASES[0]


def require_supported(release: Release, what: object) -> None:
    if release.refusal:
        raise InputError(f"{what} is PX4 {release.name}, which cannot be flown: {release.refusal}")
