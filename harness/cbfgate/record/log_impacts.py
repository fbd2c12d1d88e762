"""Impacts in a log, by the accelerometer and by the velocity, at whatever rate they were logged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbfgate.base.arrays import Floats, Mask, Table, norms
from cbfgate.record.data import Event
from cbfgate.record.log_ground import Ground
from cbfgate.record.log_phases import POSITION, Phases
from cbfgate.record.log_topics import Topics


class _Accelerometer(NamedTuple):
    field: str
    sideways_m_s2: float  # thrust has no sideways part, so only vibration and drag lie below
    whole_m_s2: float
    touchdown_m_s2: float


# Clean touchdowns of boards reach 32 m/s^2 in the first, and 117 in the second, unfiltered.
_ACCELEROMETERS = {
    "vehicle_acceleration": _Accelerometer("xyz", 20.0, 40.0, 120.0),
    "sensor_combined": _Accelerometer("accelerometer_m_s2", 45.0, 70.0, 250.0),
}
_G_M_S2 = 9.81
_OVER_VIBRATION, _MOST_RAISED = 3.0, 2.0
_RINGING_S = 0.1
_SKID = 0.7  # the sideways share of a touchdown's shock; clean ones reach 0.35
_LEAST_RATE_HZ = 50
_JOLT_M_S, _JOLT_S = 1.5, 0.05
_SPREAD_JOLT_S = 0.15
_LONGEST_STEP_S = 1.1
_GUST_M_S2, _DRAG_PER_S, _THRUST_G = 1.0, 0.3, 1.5
_UNKNOWN_TILT_RAD, _MOST_TILT_RAD = 0.8, 1.2
_HARD_LANDING_M_S, _STOPPED_M_S, _STOP_S = 2.5, 0.5, 0.3


def impacts(topics: Topics, phases: Phases, ground: Ground) -> Iterator[Event]:
    for name, accelerometer in _ACCELEROMETERS.items():
        if f"{accelerometer.field}[0]" in topics[name]:
            yield from _shocks(topics, name, phases, ground)
    for name in (POSITION, f"{POSITION}_groundtruth"):
        if topics[name]:
            yield from _jolts(topics, name, phases, ground)


def blind_spots(topics: Topics) -> Iterator[Event]:
    steps_s = np.diff(topics["sensor_combined"].get("time_s", []))
    if not len(steps_s) or np.median(steps_s) > 1 / _LEAST_RATE_HZ:
        text = f"a light strike can go unseen: no sensor_combined at {_LEAST_RATE_HZ} Hz or more"
        yield Event(time_s=topics.start_s, kind="note", text=text)


def _shocks(topics: Topics, name: str, phases: Phases, ground: Ground) -> Iterator[Event]:
    limits, times_s = _ACCELEROMETERS[name], topics[name]["time_s"]
    forces = np.nan_to_num(topics.columns(name, limits.field, 3)).astype(float)
    sideways, whole, flying = norms(forces[:, :2]), norms(forces), phases.at(phases.in_air, times_s)
    if not flying.any():
        return

    def raised(limit_m_s2: float, values: Floats, steady_m_s2: float) -> float:
        """The limit, raised up to twofold where vibration would pass for impacts."""
        shaking_m_s2 = np.percentile(values[flying], 95, method="lower") - steady_m_s2
        wanted_m_s2 = steady_m_s2 + _OVER_VIBRATION * shaking_m_s2
        return float(np.clip(wanted_m_s2, limit_m_s2, _MOST_RAISED * limit_m_s2))

    hit = sideways > raised(limits.sideways_m_s2, sideways, 0)
    hit |= whole > raised(limits.whole_m_s2, whole, _G_M_S2)
    touching = phases.at(ground.touching, times_s)
    for row in np.flatnonzero(hit & flying):
        near = slice(*np.searchsorted(times_s, times_s[row] + np.array([-1, 1]) * _RINGING_S))
        up_m_s2 = -forces[near, 2].min()
        is_from_below = sideways[row] < _SKID * up_m_s2 and forces[row, 2] < up_m_s2
        if not (touching[row] and is_from_below and whole[row] < limits.touchdown_m_s2):
            text = f"an impact of {whole[near].max() / _G_M_S2:.1f} g"
            yield Event(time_s=float(times_s[row]), kind="firmware", text=text)
            return


def _jolts(topics: Topics, name: str, phases: Phases, ground: Ground) -> Iterator[Event]:
    times_s = topics[name]["time_s"]
    now = np.column_stack([topics[name][f"v{axis}"] for axis in "xyz"])
    flying, touching = (phases.at(mask, times_s) for mask in (phases.in_air, ground.touching))
    # Between two samples of a slow log, the thrust and the wind change the velocity too.
    sideways_m_s2 = _GUST_M_S2 + _THRUST_G * _G_M_S2 * np.tan(_tilts_rad(topics, phases, times_s))
    jumps = np.zeros(len(times_s), dtype=bool)
    # A jolt that falls on a sample shows half before it and half after, so two steps are tried too.
    for window_s, steps in ((_JOLT_S, 1), (_SPREAD_JOLT_S, 2)):
        before = np.searchsorted(times_s, times_s - window_s, "right") - 1
        before = np.minimum(before, np.arange(len(times_s)) - steps).clip(min=0)
        jolts, steps_s = now - now[before], times_s - times_s[before]
        longer_s = (steps_s - _JOLT_S).clip(min=0)
        drag_m_s2 = _DRAG_PER_S * norms(now[before, :2])
        hit = norms(jolts[:, :2]) > _JOLT_M_S + (sideways_m_s2 + drag_m_s2) * longer_s
        hit |= (np.abs(jolts[:, 2]) > _JOLT_M_S + _G_M_S2 * longer_s) & ~_during(touching, before)
        is_real = ~_was_reset(topics, name, times_s[before], times_s)
        jumps |= hit & is_real & (steps_s < _LONGEST_STEP_S)

    stops = np.interp(times_s + _STOP_S, times_s, now[:, 2]) < _STOPPED_M_S
    stops[:-1] |= (now[1:, 2] < _STOPPED_M_S) & touching[1:]  # in a log slower than that
    next_s = np.append(times_s[1:], times_s[-1])
    drops = stops & (now[:, 2] > _HARD_LANDING_M_S) & ~_was_reset(topics, name, times_s, next_s)
    for hit, what in (
        (jumps, f"the velocity jumped by over {_JOLT_M_S:g} m/s"),
        (drops, f"it came down at over {_HARD_LANDING_M_S:g} m/s"),
    ):
        for time_s in times_s[hit & flying][:1]:
            yield Event(time_s=float(time_s), kind="firmware", text=f"an impact: {what}")


def _during(mask: Mask, first_rows: Table) -> Mask:
    """For each row, whether `mask` holds anywhere from its first row up to it."""
    counts = np.cumsum(mask)
    return np.asarray(mask[first_rows] | (counts > counts[first_rows]))


def _tilts_rad(topics: Topics, phases: Phases, times_s: Floats) -> Floats:
    """The greatest tilt over the two steps before each time, or in the last 0.2 s."""
    if not topics["vehicle_attitude"]:
        return np.full(len(times_s), _UNKNOWN_TILT_RAD)
    x, y = (topics.at("vehicle_attitude", f"q[{index}]", phases.times_s) for index in (1, 2))
    tilts_rad = np.nan_to_num(np.arccos(np.clip(1 - 2 * (x * x + y * y), -1, 1)))
    span_s = np.clip(2 * np.median(np.diff(times_s, prepend=0)), 0.2, _LONGEST_STEP_S)
    reach = int(np.searchsorted(phases.times_s, phases.times_s[0] + span_s))
    recent_rad = sliding_window_view(np.pad(tilts_rad, (reach, 0), "edge"), reach + 1)
    return np.asarray(np.interp(times_s, phases.times_s, recent_rad.max(axis=1))).clip(
        max=_MOST_TILT_RAD
    )


def _was_reset(topics: Topics, name: str, from_s: Floats, until_s: Floats) -> Mask:
    """For each span, whether the estimator reset its velocity, so that a jump is no impact."""
    changes = [
        topics.at(name, field, from_s - _JOLT_S) != topics.at(name, field, until_s + _JOLT_S)
        for field in ("vxy_reset_counter", "vz_reset_counter")
    ]
    return np.asarray(changes[0] | changes[1])
