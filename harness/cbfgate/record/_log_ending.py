"""What a log tells of the obstacles near the vehicle, and of a flight that it cuts short."""

from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import norms
from cbfgate.record._logged_points import Sightings
from cbfgate.record.data import Event, Record
from cbfgate.record.log_phases import Phases

_MOVING_M_S, _LAST_S = 0.3, 0.2
_NEAR_H, _FRESH_S = 1.0, 1.5
_STRETCH_S = 3.0  # over which the estimate is trusted to place a point
_ERROR_M = 0.05  # of a point so placed
_BELOW_M = 0.2  # lower than this under the vehicle, a point may be the floor of a landing


def cut_short(flight: Record, phases: Phases) -> Iterator[Event]:
    """An event if the log ends in the air while the vehicle moves, since it may have crashed. A
    simulated flight that is stopped in a hover gives none."""
    path = flight.path
    if not (len(path) and phases.in_air[-1]):
        return
    last = path[path["time_s"] > flight.end_s - _LAST_S]
    if (speed_m_s := np.fmax.reduce(norms(last["velocity_ned_m_s"]))) > _MOVING_M_S:
        debug = flight.live_debug
        is_near = (debug["h"][debug["time_s"] > flight.end_s - _FRESH_S] < _NEAR_H).any()
        where = " and next to an obstacle" if is_near else ""
        text = f"the log ends in the air, at {speed_m_s:.1f} m/s{where}"
        yield Event(time_s=flight.end_s, kind="log", text=text)


def near_misses(seen: Sightings, phases: Phases, clearance_m: float) -> Iterator[Event]:
    """An event for the nearest pass of the logged points, if that was inside the clearance."""
    from scipy.spatial import KDTree

    path = seen.path[phases.at(phases.in_air, seen.path["time_s"])]
    path = path[np.isfinite(path["position_ned_m"]).all(axis=1)]
    times_s, points_m = seen.confirmed
    least_m, at_s = clearance_m - _ERROR_M, None
    for part in np.split(path, np.flatnonzero(np.diff(path["time_s"] // 1.0)) + 1):
        if not len(part):
            continue
        from_s, places_m = part["time_s"][0], part["position_ned_m"]
        near_m = points_m[slice(*np.searchsorted(times_s, [from_s - _STRETCH_S, from_s + 1]))]
        if len(near_m := near_m[near_m[:, 2] < places_m[:, 2].min() + _BELOW_M]):
            distances_m = KDTree(near_m).query(places_m)[0]
            if distances_m.min() < least_m:
                least_m, at_s = distances_m.min(), part["time_s"][distances_m.argmin()]
    if at_s is not None:
        text = f"the vehicle came within {least_m:.2f} m of the obstacle points in its log"
        yield Event(time_s=float(at_s), kind="firmware", text=text)
