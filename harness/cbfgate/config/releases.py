"""All that differs between the PX4 releases that cbfgate builds and flies."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError


@dataclass(frozen=True)
class Release:
    """One PX4 release. Where no tag names it, it is recognised by `new_path` or `new_parameter`,
    which first came with it."""

    name: str
    new_path: str
    new_parameter: str
    simulation_modules: tuple[str, ...] = ()  # beyond those that every release needs
    guarded_stick_mode: int = 4  # the MPC_POS_MODE in which Collision Prevention acts
    renamed: Mapping[str, str] = field(default_factory=dict)  # of the rig's own parameters
    integrates_since_power_on: bool = False  # the IMU's first sample spans all the time before it
    refusal: str = ""
    # For a renamed parameter whose meaning changed too: its value, from that of the old name.
    converted: Mapping[str, Callable[[float], float]] = field(default_factory=dict)
    reads_parameters_from_c: bool = True  # or from a module's YAML files alone
    # EKF2 publishes the attitude after the position, which wakes the controller. A filter that
    # reads the topic then gets the attitude of the IMU's step before.
    attitude_lag_steps: int = 0

    def translated(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """The parameters as this release knows them. Of two names for one, the later counts."""
        return {
            self.renamed.get(name, name): self.converted.get(name, lambda same: same)(value)
            for name, value in parameters.items()
        }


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
        renamed={
            "EKF2_GPS_DELAY": "SENS_GPS0_DELAY",
            **{f"EKF2_GPS_POS_{axis}": f"SENS_GPS0_OFF{axis}" for axis in "XYZ"},
            "COM_RC_OVERRIDE": "MAN_OVERRIDE_SPD",
        },
        # A mask of the modes in which the sticks take over became a stick speed, or -1 for never.
        converted={"COM_RC_OVERRIDE": lambda modes: 1.0 if modes else -1.0},
        reads_parameters_from_c=False,
        attitude_lag_steps=1,
    ),
)


def former_name(name: str) -> str:
    """The name by which the rigs know a parameter that a release has renamed."""
    return next((old for r in RELEASES for old, new in r.renamed.items() if new == name), name)


def of_build(parameters: Collection[str]) -> Release:
    return _newest([r for r in RELEASES if not r.new_parameter or r.new_parameter in parameters])


def of_tree(tree: Path) -> Release:
    return _newest([release for release in RELEASES if (tree / release.new_path).exists()])


def _newest(releases: list[Release]) -> Release:
    return releases[-1] if releases else RELEASES[0]


def require_supported(release: Release, what: object) -> None:
    if release.refusal:
        raise InputError(f"{what} is PX4 {release.name}, which cannot be flown: {release.refusal}")
