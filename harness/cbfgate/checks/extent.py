"""The conditions under which a flight saw the filter at work, measured from its record."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, interpolate, longest_run_s, norms
from cbfgate.checks._exposure import fixed_and_passing
from cbfgate.filters import registry
from cbfgate.filters._companion import report_name
from cbfgate.record.data import Record
from cbfgate.world.frames import Pose
from cbfgate.world.rays import cast

Extent = dict[str, list[float] | list[str]]  # [low, high], or names
_COMPASS = ("north", "east", "south", "west")
_STILL_M_S = 0.1
_WITHHELD_M_S2, _ACTING_S, _NEAR_M = 0.5, 0.1, 3.0
_SETTLING_S = 1.0  # until then, it may still be braking for the mode before


def extent_of(record: Record) -> Extent:
    """The ranges of conditions under which the camera had something in view and the filter ran."""
    header, live_s, pictures = record.header, record.live_debug["time_s"], record.pictures
    if not report_name(registry.of_record(header.filter)):
        live_s = pictures["time_s"][record.is_aloft(pictures["time_s"])]
    if not (len(live_s) and len(pictures) and len(record.chunks)):
        return {}
    following_s = live_s[np.searchsorted(live_s, pictures["time_s"]).clip(max=len(live_s) - 1)]
    is_seen = np.isfinite(pictures["nearest_frd_m"]).all(axis=1)
    pictures = pictures[is_seen & (np.abs(following_s - pictures["time_s"]) < 0.1)]
    if not len(pictures):
        return {}
    times_s, (ahead_m, right_m, below_m) = pictures["time_s"], pictures["nearest_frd_m"].T
    position_m, noses = record.position_ned_m(times_s), record.ned_from_body(times_s)[:, :, 0]
    velocity = interpolate(times_s, record.truth["time_s"], record.truth["velocity_ned_m_s"])
    totals = record.chunks["total"]
    ranges: dict[str, Any] = {
        "height_m": -position_m[:, 2],
        "speed_m_s": np.array([0, _fastest_approach_m_s(record, times_s, position_m, velocity)]),
        "climb_m_s": -velocity[:, 2],
        "north_m": position_m[:, 0],
        "east_m": position_m[:, 1],
        "range_m": norms(pictures["nearest_frd_m"]),
        "bearing_deg": np.degrees(np.arctan2(right_m, ahead_m)),
        "elevation_deg": np.degrees(np.arctan2(-below_m, ahead_m)),
        "points": totals[totals > 0] if totals.any() else totals,
        "uptime_s": times_s + header.uptime_s,
        "filter_calls": np.array([0, len(record.live_debug)]),
        "flights_since_boot": np.searchsorted(
            [from_s for from_s, _ in record.aloft_s], times_s, "right"
        ),
    }
    quarters = np.round(np.arctan2(noses[:, 1], noses[:, 0]) / (np.pi / 2)).astype(int) % 4
    entered = np.searchsorted([time_s for time_s, _ in header.modes], times_s, "right")
    changed = (name for time_s, name, _ in header.parameter_changes if time_s < times_s[-1])
    return {
        "modes": sorted({header.modes[number - 1][1] for number in set(entered) if number}),
        "acted_in": _modes_acted_in(record),
        "headings": sorted(_COMPASS[quarter] for quarter in set(quarters)),
        **{k: [round(float(v.min()), 2), round(float(v.max()), 2)] for k, v in ranges.items()},
        "changed_in_flight": sorted(set(changed)),
    }


def _modes_acted_in(record: Record) -> list[str]:
    """The modes in which the filter had to hold the vehicle back from something in view."""
    header, filter_ = record.header, registry.of_record(record.header.filter)
    if not report_name(filter_):  # its log does not tell when
        entered = {mode for _, mode in header.modes if mode in filter_.modes}
        return sorted(entered) if len(entered) == 1 and header.logged_action_s > _ACTING_S else []
    debug, pictures = record.live_debug, record.pictures
    nearest_m = pictures["nearest_frd_m"][np.searchsorted(pictures["time_s"], debug["time_s"]) - 1]
    withheld = np.einsum("ni,ni->n", debug["input_frd_m_s2"] - debug["output_frd_m_s2"], nearest_m)
    is_acting = (withheld > _WITHHELD_M_S2 * norms(nearest_m)) & (norms(nearest_m) < _NEAR_M)
    spans = pairwise([*header.modes, (np.inf, "")])
    return sorted(
        {
            mode
            for (from_s, mode), (until_s, _) in spans
            for is_in in [(debug["time_s"] > from_s + _SETTLING_S) & (debug["time_s"] < until_s)]
            if mode in filter_.modes
            and longest_run_s(debug["time_s"], is_acting & is_in) > _ACTING_S
        }
    )


def _fastest_approach_m_s(
    record: Record, times_s: Floats, position_m: Floats, velocity_m_s: Floats
) -> float:
    """The top speed on course for a solid in range. To pass over a floor or by a wall does not
    count, since that needs no stop."""
    range_m = record.header.camera.max_range_m if record.header.camera else 0.0
    fixed, solids = fixed_and_passing(record, "solid")
    speeds_m_s = norms(velocity_m_s[:, :2])
    for row in np.argsort(-speeds_m_s)[: np.count_nonzero(speeds_m_s > _STILL_M_S)]:
        time_s, course = times_s[row], velocity_m_s[row] / norms(velocity_m_s[row])
        there = [o.solid_at(time_s) for o in solids if o.from_s <= time_s < o.until_s]
        there += fixed.along(position_m[row], course, range_m)
        ray = course.astype(np.float32).reshape(3, 1)
        if np.isfinite(cast(there, Pose(position_m[row]), ray, range_m)[0]):
            return float(speeds_m_s[row])
    return 0.0


def joined(extents: Iterable[Extent]) -> Extent:
    """The ranges that several flights span together."""
    values: dict[str, set[Any]] = {}
    for extent in extents:
        for key, listed in extent.items():
            values.setdefault(key, set()).update(listed)
    return {
        key: sorted(seen) if all(isinstance(v, str) for v in seen) else [min(seen), max(seen)]
        for key, seen in values.items()
    }
