"""Which of an aircraft's other parameters are flown: all that need no hardware."""

from collections.abc import Mapping

from cbfgate.config._parameter_lists import listed
from cbfgate.config.aircraft_parameters import is_hardware

_TELL_OF_A_SENSOR = ("SYS_HAS_GPS", "SYS_HAS_MAG", "SYS_HAS_BARO")
_NO_COMPASS = 5  # of EKF2_MAG_TYPE; the rig's compass is always fused as a heading


def flown_of(others: Mapping[str, float], known: Mapping[str, float]) -> dict[str, float]:
    """Those of `others` that can be flown, and that are among the firmware's `known` parameters."""
    return {name: v for name, v in others.items() if name in known and _is_flown(name, v)}


def is_of_the_site(name: str) -> bool:
    return bool(listed("of_the_site").match(name))


def can_be_flown(name: str) -> bool:
    return name in _TELL_OF_A_SENSOR or not (is_hardware(name) or listed("not_flown").match(name))


def _is_flown(name: str, value: float) -> bool:
    return can_be_flown(name) and (name != "EKF2_MAG_TYPE" or value == _NO_COMPASS)
