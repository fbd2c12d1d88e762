"""PX4 parameters: the paper's tuning, and checks on names and values."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources
from numbers import Real

from cbfgate.base.errors import InputError, suggestion

# As in PX4, an int marks an integer parameter.
PAPER_TUNING: dict[str, float] = {
    "CBF_ENABLED": 1,
    "CBF_EPSILON": 0.7,
    "CBF_KAPPA": 70.0,
    "CBF_GAMMA": 40.0,
    "CBF_ALPHA": 2.0,
    "CBF_POLE0": -2.5,
    "CBF_FOV_ALPHA": 6.0,
    "CBF_FOV_SLACK": 50.0,
    "CBF_LP_GAIN_IN": 0.4,
    "CBF_LP_GAIN_OUT": 0.6,
    "CBF_QP_GAIN_X": 1.0,
    "CBF_QP_GAIN_Y": 1.0,
    "CBF_QP_GAIN_Z": 1.0,
    "CBF_CLAMP_XY": 3.0,
    "CBF_CLAMP_Z": 3.0,
}
FIRMWARE_DEFAULTS: dict[str, float] = PAPER_TUNING | {
    "CBF_ENABLED": 0,
    "CBF_EPSILON": 0.5,
    "CBF_KAPPA": 10.0,
    "CBF_ALPHA": 1.0,
    "CBF_POLE0": -2.0,
    "CBF_FOV_ALPHA": 1.0,
    "CBF_LP_GAIN_IN": 0.01,
    "CBF_LP_GAIN_OUT": 0.01,
}
HARDENED_DEFAULTS: dict[str, float] = {
    "CBF_FOV_DEG": 25.0,
    "CBF_CAM_TIMEOUT": 0.5,
    "CBF_MEM_TIME": 10.0,
    "CBF_MOVE_PTS": 1,
}
# Of the hardened filter too. Its builds and records of earlier releases lack these.
STOPPING_DEFAULTS: dict[str, float] = {
    "CBF_BRAKE": 2.4,
    "CBF_SEEN_TIME": 40.0,
    "CBF_RANGE": 5.0,
    "CBF_BACK_SPEED": 1.0,
    "CBF_CEILING": 1,
    "CBF_WITNESSES": 2,
    "CBF_CREEP_SPEED": 0.5,
}

_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_LINE = re.compile(
    rf"""(?:(\d+\s+\d+\s+) | param\s+set(?:-default)?\s+)?   # QGroundControl, or a start-up script
    "?(?P<name>[A-Za-z]\w{{0,40}})"? \s*[=,;:\s]\s* "?(?P<value>{_NUMBER})"?
    (?(1)(?:\s+\d+)?) [\s,;]*""",
    re.VERBOSE | re.IGNORECASE,
)
_FLOAT32_MAX = 3.4e38
_APPLIED = re.compile(
    r"(CBF|MPC|MC|CP|HTE)_\w+|SYS_VEHICLE_RESP|CA_R\d+_SLEW|MOT_SLEW_MAX"
    r"|IMU_(ACCEL|D?GYRO)_CUTOFF|IMU_GYRO_NF\d_(FRQ|BW)"
)
# These describe the real airframe, its take-off or its autotuning. The simulated one has its own.
_OF_THE_AIRFRAME = ("MPC_THR_HOVER", "MPC_TKO_RAMP_T", "MC_AT_EN")
_TYPO_LIKENESS = 0.85
_adopted: set[str] = set()


def is_applied(name: str) -> bool:
    """Whether the parameter changes how the filter or a controller flies, on any hardware."""
    return name in _adopted or (bool(_APPLIED.fullmatch(name)) and name not in _OF_THE_AIRFRAME)


def is_of_a_filter(name: str) -> bool:
    return name in _adopted or name.startswith("CBF_")


def adopt(names: Iterable[str]) -> None:
    """Makes these parameters count as a filter's from now on, unless they are MPC_* or MC_*."""
    _adopted.update(name for name in names if not name.startswith(("MPC_", "MC_")))


@cache
def controller_names() -> list[str]:
    """The parameters of PX4's multicopter controllers, from v1.14 on. No autopilot has them all."""
    return (resources.files("cbfgate.config") / "controller_names.txt").read_text().split()


def is_of_another_release(name: str) -> bool:
    """Whether an applied parameter that this autopilot lacks belongs to another PX4 release, and so
    is no misspelling."""
    if not name.startswith(("MPC_", "MC_")):
        return not is_of_a_filter(name)
    others = (resources.files("cbfgate.config") / "other_release_names.txt").read_text().split()
    if name in (*controller_names(), *others):
        return True
    is_reordered = sorted(name.split("_")) in (sorted(k.split("_")) for k in controller_names())
    return not (
        is_reordered or difflib.get_close_matches(name, controller_names(), 1, _TYPO_LIKENESS)
    )


def parse_assignment(text: str, source: str) -> tuple[str, float]:
    match = _LINE.fullmatch(text.strip())
    if not match:
        raise InputError(f"{source}: expected NAME=NUMBER, not {text.strip()[:80]!r}")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match["value"]):
        raise InputError(f"{source}: {match['value']} is ambiguous; use a decimal point")
    return match["name"].upper(), float(match["value"].replace(",", "."))


def from_assignments(assignments: Iterable[str]) -> dict[str, float]:
    return dict(parse_assignment(text, "--param") for text in assignments)


def typed(
    values: Mapping[str, float], known: Mapping[str, float], owner: str, origins: Mapping[str, str]
) -> dict[str, float]:
    """The values with the types of `known`. An unknown name is refused, never ignored."""
    result: dict[str, float] = {}
    for name, value in values.items():
        where = f"{origins[name]}: " if name in origins else ""
        if name not in known:
            reordered = [k for k in known if sorted(k.split("_")) == sorted(name.split("_"))]
            hint = f" Did you mean {reordered[0]}?" if reordered else suggestion(name, known)
            raise InputError(f"{where}{owner} has no parameter {name}.{hint}")
        if not isinstance(value, Real):
            raise InputError(f"{where}{name} needs a number, and not {value!r}")
        if not math.isfinite(value) or abs(value) > _FLOAT32_MAX:
            raise InputError(f"{where}{name}={value} is out of range")
        if isinstance(known[name], int) and (value != int(value) or abs(value) >= 2**31):
            raise InputError(f"{where}{name} is a 32-bit integer, and cannot be {value:g}")
        result[name] = int(value) if isinstance(known[name], int) else float(value)
    return result
