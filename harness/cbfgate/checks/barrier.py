"""Barrier positivity: from the ground truth, and as the filter reports it."""

from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats, longest_run_s, norms
from cbfgate.checks._gaps import NEVER_RAN as NEVER_RAN
from cbfgate.checks._gaps import never_ran
from cbfgate.checks.clearance import exposures
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config._room import AIR_M
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.filters._companion import report_name
from cbfgate.record.data import Record
from cbfgate.world.solids import Solid

_PATH_STEP_M = 0.1
_floor = partial(bounded, at_least=True)


def check_barrier(record: Record, limits: Limits) -> CheckResult:
    filter_, parameters = registry.of_record(record.header.filter), record.header.parameters
    true_barrier = _true_nu1(record, limits)
    if filter_.is_on(parameters) and (braking := filter_.braking(parameters)):
        true_barrier += _room_to_stop(record, limits, *braking)
    if not report_name(filter_):
        return combine(true_barrier or [finding("inconclusive", "the vehicle never took off")])
    debug = record.live_debug
    times_s = debug["time_s"]
    # An obstacle that appears inside the stopping distance drops h through no fault of the filter.
    judged, is_escaping = np.ones(len(debug), dtype=bool), np.zeros(len(debug), dtype=bool)
    for obstacle in (o for o in record.obstacles if o.role == "solid"):
        is_new = (times_s >= obstacle.from_s) & (times_s < obstacle.from_s + limits.spawn_grace_s)
        judged &= ~is_new
        # The view's rows are soft so that the filter can then back away from it.
        is_escaping |= is_new & np.logical_or.accumulate(is_new & (debug["h"] < limits.min_h))
    if not judged.any():
        return combine([*true_barrier, never_ran()])

    view = np.minimum(debug["h1_m_s"], debug["h2_m_s"])[~is_escaping], times_s[~is_escaping]
    measures = [
        _floor("reported h", debug["h"][judged], times_s[judged], limits.min_h, id=_measures.H),
        *true_barrier,
    ]
    if filter_.promises_h1_h2(parameters):
        measures += [
            _floor("reported h1, h2", *view, limits.min_fov_h_m_s, "m/s", id=_measures.VIEW)
        ]
    if not filter_.has_equations:  # the scale of its h is then unknown
        measures = [*true_barrier]
    columns = ("h", "input_frd_m_s2", "output_frd_m_s2", "slack")
    broken = ~np.isfinite(np.column_stack([debug[column] for column in columns])).all(axis=1)
    if broken.any():
        first_s = float(times_s[broken][0])
        measures.append(finding("fail", "the filter reported NaN", first_s, id=_measures.NAN))
    negative = debug["h"] < 0
    return combine(
        measures or [finding("inconclusive", "the vehicle never took off")],
        negative_share=float(negative.mean()),
        longest_dip_s=longest_run_s(times_s, negative),
    )


def _true_nu1(record: Record, limits: Limits) -> list[Measure]:
    """The paper's nu_1 for the nearest point of each solid, with the gate's own constants."""
    values, times_s = [], []
    for obstacle, states in exposures(record, limits.spawn_grace_s):
        positions_m = states["position_ned_m"]
        distances_m = np.maximum(obstacle.solid.distance_m(positions_m), 0)
        away = obstacle.solid.direction_away(positions_m)
        receding_m_s = np.einsum("ij,ij->i", away, states["velocity_ned_m_s"])
        nu0 = distances_m**2 - limits.clearance_m**2
        values.append(2 * distances_m * receding_m_s - limits.nu1_pole * nu0)
        times_s.append(states["time_s"])
    if not values:
        return []
    series = np.concatenate(values), np.concatenate(times_s)
    return [_floor("true nu_1", *series, 0.0, "m^2/s", id=_measures.NU1)]


def _room_to_stop(record: Record, limits: Limits, brake_m_s2: float, lag_s: float) -> list[Measure]:
    """How near to a solid the vehicle would truly come, if at each moment it braked as its filter
    counts on: either away from the solid, or along its course. Climb and descent are left out."""
    free_m = limits.sized_clearance_m - AIR_M  # nearer than that, the vehicle may touch
    rooms_m, times_s = [], []
    for obstacle, states in exposures(record, limits.spawn_grace_s):
        if obstacle.role == "floor":
            continue
        solid, places_m = obstacle.solid, states["position_ned_m"]
        level_m_s = states["velocity_ned_m_s"] * (1, 1, 0)
        closing_m_s = -np.einsum("ij,ij->i", solid.direction_away(places_m), level_m_s).clip(max=0)
        room_m = solid.distance_m(places_m) - closing_m_s * (lag_s + closing_m_s / brake_m_s2 / 2)
        stops_m = level_m_s * (lag_s + norms(level_m_s) / brake_m_s2 / 2)[:, None]
        if (short := room_m < free_m).any():
            by_course_m = _least_along_m(solid, places_m[short], stops_m[short])
            room_m[short] = np.maximum(room_m[short], by_course_m.clip(max=free_m))
        rooms_m.append(room_m)
        times_s.append(states["time_s"])
    if not rooms_m:
        return []
    series = np.concatenate(rooms_m), np.concatenate(times_s)
    return [_floor("true room to stop", *series, free_m, "m", id=_measures.ROOM_TO_STOP)]


def _least_along_m(solid: Solid, starts_m: Floats, ways_m: Floats) -> Floats:
    shares = np.linspace(0, 1, 2 + int(min(norms(ways_m).max(), 20) / _PATH_STEP_M))
    return np.asarray(np.min([solid.distance_m(starts_m + ways_m * s) for s in shares], axis=0))
