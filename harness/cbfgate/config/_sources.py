"""Where an aircraft takes its position from, as its PX4 parameters tell."""

from collections.abc import Mapping
from typing import Literal

Source = Literal["gps", "vision", "flow"]
WORDS: dict[str, str] = {"gps": "a GPS", "vision": "external vision", "flow": "optical flow"}
# All that choose a source, and so must be on the aircraft as they were flown.
CHOOSING = (
    "EKF2_GPS_CTRL",
    "EKF2_EV_CTRL",
    "EKF2_OF_CTRL",
    "EKF2_RNG_CTRL",
    "EKF2_HGT_REF",
    "SYS_HAS_GPS",
    "SYS_HAS_MAG",
)
_BY_RANGE, _BY_VISION, _ALWAYS = 2, 3, 2  # of EKF2_HGT_REF, and of EKF2_RNG_CTRL


def sources_of(given: Mapping[str, float], defaults: Mapping[str, float]) -> tuple[Source, ...]:
    """Some releases fuse vision or flow by default, whenever such data comes. A default therefore
    counts only if the aircraft has no other source."""
    held = {**defaults, **given}

    def is_chosen(name: str) -> bool:
        return held.get(name, 0) not in (0, defaults.get(name, 0))

    takes_vision, takes_flow = held.get("EKF2_EV_CTRL", 0), held.get("EKF2_OF_CTRL", 0)
    has: dict[Source, object] = {
        "gps": held.get("SYS_HAS_GPS", 1) and int(held.get("EKF2_GPS_CTRL", 1)) & 1,
        "vision": is_chosen("EKF2_EV_CTRL")
        or (takes_vision and held.get("EKF2_HGT_REF") == _BY_VISION),
        "flow": is_chosen("EKF2_OF_CTRL"),
    }
    if not any(has.values()):
        has |= {"vision": takes_vision, "flow": takes_flow and not takes_vision}
    return tuple(source for source, is_there in has.items() if is_there)


def needs_a_rangefinder(given: Mapping[str, float]) -> bool:
    return given.get("EKF2_HGT_REF") == _BY_RANGE or given.get("EKF2_RNG_CTRL") == _ALWAYS
