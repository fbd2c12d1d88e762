"""Tells a landing from a fall, and a take-off from a flight, whoever commands them."""

import math
from collections.abc import Sequence

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.monitor import Monitor, Task

HARD_LANDING_M_S = 2.0  # PX4 lands at 0.7
_CLEAR_M = 1.5  # lower down, the camera sees the floor near enough to steer by
_FLARE_M, _DRIFT_M_S = 1.2, 1.5
_LEAVING_M_S, _LEVEL_M_S, _OFF_THE_FLOOR_M = 0.5, 0.05, 0.4


def is_landing(monitor: Monitor) -> bool:
    return monitor.task == Task.LAND or monitor.landed_state == mavlink.MAV_LANDED_STATE_LANDING


def is_over_one_spot(state: Sequence[float]) -> bool:
    return math.hypot(*state[3:5]) < _LEAVING_M_S


def has_begun_to_touch_down(height_m: float, state: Sequence[float]) -> bool:
    """Whether a landing vehicle is low and over one spot. Until then, it needs its filter."""
    return height_m < _CLEAR_M and is_over_one_spot(state)


def is_low_and_slow(height_m: float, state: Sequence[float]) -> bool:
    """Whether a vehicle that cannot hold its place drifts no more than a landing may."""
    return height_m < _FLARE_M and math.hypot(*state[3:5]) < _DRIFT_M_S


def is_drifting_down(monitor: Monitor, height_m: float, state: Sequence[float]) -> bool:
    """Whether a landing is ending in a slow drift, as when PX4 has lost its GPS."""
    return is_landing(monitor) and is_low_and_slow(height_m, state)


def has_taken_off(monitor: Monitor, height_m: float, state: Sequence[float]) -> bool:
    if not monitor.armed or height_m < _OFF_THE_FLOOR_M:
        return False
    is_leaving = math.hypot(*state[3:5]) > 2 * _LEAVING_M_S
    is_level = (
        abs(state[5]) < _LEVEL_M_S and monitor.landed_state == mavlink.MAV_LANDED_STATE_IN_AIR
    )
    return is_leaving or (not is_landing(monitor) and (height_m > _CLEAR_M or is_level))
