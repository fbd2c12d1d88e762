"""Whether the filter guarded a logged flight: on, unchanged, fed, and in the loop."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Mask, Table
from cbfgate.config.parameters import is_applied
from cbfgate.record.data import Event, EventKind, Record
from cbfgate.record.log_ground import Ground
from cbfgate.record.log_phases import Phases
from cbfgate.record.log_topics import Topics, stretches
from cbfgate.world.frames import heading_rad

_SETTLING_S = 0.5  # after a take-off or a change of mode, before samples are due
_LEAST_IN_THE_LOOP, _LEAST_WITH_POINTS = 0.5, 0.1  # shares of the time in the air
_IDLE_S = 0.5
_NEAR_H = 1.0
# Points expire after a second. A vehicle that has hardly moved in that time sees the same scene.
_EXPIRY_S, _SAME_PLACE_M, _SAME_HEADING_RAD = 1.2, 0.4, math.radians(10)


def parameters_in_flight(
    log: Any, topics: Topics, phases: Phases, switch: str = "CBF_ENABLED"
) -> tuple[dict[str, float], list[Event]]:
    """The values at the first take-off, and an event for each that was changed afterwards."""
    flown_s = phases.times_s[phases.in_air]
    values, events = dict(log.initial_parameters), dict[str, Event]()
    at_take_off = dict(values)
    for stamp, name, value in log.changed_parameters:
        time_s = min(stamp / 1e6, topics.end_s)
        before, values[name] = values.get(name), value
        is_known, matters = stamp / 1e6 <= topics.end_s, is_applied(name) or name == switch
        if not len(flown_s) or time_s < flown_s[0]:
            at_take_off[name] = value
        elif matters and value != before and (time_s <= flown_s[-1] or not is_known):
            in_air = phases.flew_between(time_s, time_s) or not is_known
            is_serious = in_air or (name == switch and value <= 0)
            kind: EventKind = "log" if is_serious else "note"
            text = f"{name} was changed to {value:g} {'in flight' if in_air else 'between flights'}"
            events.setdefault(name + kind, Event(time_s=time_s, kind=kind, text=text))
    found = list(events.values())
    if len(flown_s) and at_take_off.get(switch, 1) <= 0:
        text = f"{switch} was {at_take_off[switch]:g} at take-off"
        found.append(Event(time_s=flown_s[0], kind="log", text=text))
    return at_take_off, found


def gaps_in_the_guard(
    record: Record, topics: Topics, phases: Phases, debug_topic: str = "cbf_debug"
) -> Iterator[Event]:
    times_s, in_air = phases.times_s, ~Ground.of(topics, phases, may_be_cut=False).resting
    if not in_air.any():
        return
    field = "flag_multicopter_position_control_enabled"
    due = in_air & topics.flag("vehicle_control_mode", field, times_s, default=True)
    limit_s = record.header.limits.max_gap_s
    yield from _holes(debug_topic, record.debug["time_s"], times_s, due, limit_s)

    live = record.live_debug
    latest_s = np.append(-math.inf, live["time_s"])[np.searchsorted(live["time_s"], times_s)]
    fed = due & (times_s - latest_s < _IDLE_S)
    in_the_loop, with_points = due.sum() / in_air.sum(), fed.sum() / in_air.sum()
    is_enough = in_the_loop >= _LEAST_IN_THE_LOOP and with_points >= _LEAST_WITH_POINTS
    text = (
        f"the filter was in the loop for {in_the_loop:.0%} of the flight, and guarded "
        f"{with_points:.0%} of it with points, from the take-off"
    )
    yield Event(time_s=record.airborne_s, kind="note" if is_enough else "log", text=text)

    for part in stretches(in_air & ~fed & np.isfinite(latest_s)):
        last = live[np.searchsorted(live["time_s"], latest_s[part.start])]
        time_s = float(last["time_s"])
        if last["h"] > _NEAR_H or not phases.at(in_air, np.array([time_s + 3]))[0]:
            continue  # nothing was near, or it landed
        if not due[part.start]:
            text = "a mode without the filter took over near an obstacle"
            yield Event(time_s=time_s, kind="log", text=text)
        elif _saw_the_same(record.path, time_s):
            text = "the filter went idle facing an obstacle: it lost its points or was switched off"
            yield Event(time_s=time_s, kind="log", text=text)


def _saw_the_same(path: Table, time_s: float) -> bool:
    states = path[slice(*np.searchsorted(path["time_s"], [time_s - _EXPIRY_S, time_s]))]
    if not len(states):
        return False
    turn_rad = heading_rad(states["attitude_wxyz"][-1]) - heading_rad(states["attitude_wxyz"][0])
    has_turned = abs(math.remainder(turn_rad, math.tau)) > _SAME_HEADING_RAD
    return not has_turned and np.ptp(states["position_ned_m"], axis=0).max() < _SAME_PLACE_M


def _holes(
    topic: str, debug_s: Floats, times_s: Floats, due: Mask, limit_s: float
) -> Iterator[Event]:
    """Stretches without a debug sample, while the position controller should have made them."""
    for part in stretches(due):
        start_s, end_s = times_s[part.start] + _SETTLING_S, times_s[part.stop - 1]
        inside_s = debug_s[(debug_s > start_s) & (debug_s < end_s)]
        seen_s = np.concatenate([[start_s], inside_s, [end_s]])
        gaps_s = np.diff(seen_s)
        if gaps_s.max() > limit_s:
            text = f"the log has no {topic} for {gaps_s.max():.2f} s"
            yield Event(time_s=float(seen_s[gaps_s.argmax()]), kind="log", text=text)
