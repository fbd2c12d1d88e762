"""Barrier positivity: from the ground truth, and as the filter reports it."""

from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats, Table, longest_run_s, norms
from cbfgate.checks._exposure import Exposure, dots, exposures_of
from cbfgate.checks._gaps import NEVER_RAN as NEVER_RAN
from cbfgate.checks._gaps import never_ran
from cbfgate.checks._misled import h_lost_to_noise
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config._room import AIR_M
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.filters._companion import report_name
from cbfgate.record.data import Record
from cbfgate.world._site import Nearest, Site

_PATH_STEP_M, _PROBE_STEP_M, _LONGEST_STOP_M = 0.1, 0.7, 20.0
_PROBES = np.vstack([np.zeros(3), 0.6 * np.eye(3), -0.6 * np.eye(3)])  # in a ball of radius 1
_UNDERFOOT = 0.7  # the upward share of the direction from a floor
_floor = partial(bounded, at_least=True)


def check_barrier(record: Record, limits: Limits) -> CheckResult:
    """Judges whether the vehicle could always have stopped, truly and as the filter reports."""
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
        # The view's constraints are soft so that the filter can then back away from it.
        is_escaping |= is_new & np.logical_or.accumulate(is_new & (debug["h"] < limits.min_h))
    if not judged.any():
        return combine([*true_barrier, never_ran()])

    view = np.minimum(debug["h1_m_s"], debug["h2_m_s"])[~is_escaping], times_s[~is_escaping]
    measures = [
        _reported_h(record, debug[judged], limits),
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


def _reported_h(record: Record, samples: Table, limits: Limits) -> Measure:
    """The measure of the reported h. At each moment its limit is lowered by what the estimate's
    measured error has cost."""
    times_s, lost = samples["time_s"], h_lost_to_noise(record, samples, limits)
    measure = _floor("reported h", samples["h"] + lost, times_s, limits.min_h, id=_measures.H)
    if measure.value is not None:
        at_worst = float(lost[np.searchsorted(times_s, measure.time_s or 0.0)])
        measure.value, measure.limit = measure.value - at_worst, limits.min_h - at_worst
    return measure


def _true_nu1(record: Record, limits: Limits) -> list[Measure]:
    """The paper's nu_1 for the nearest point of each surface, with the gate's own constants."""
    found = list(exposures_of(record, limits.spawn_grace_s))
    if not found:
        return []
    values = np.concatenate([_nu1(exposure, limits) for exposure in found])
    times_s = np.concatenate([exposure.states["time_s"] for exposure in found])
    return [_floor("true nu_1", values, times_s, 0.0, "m^2/s", id=_measures.NU1)]


def _nu1(exposure: Exposure, limits: Limits) -> Floats:
    site, nearest, gain = exposure.site, exposure.nearest, -limits.nu1_pole
    places_m, velocities = exposure.states["position_ned_m"], exposure.states["velocity_ned_m_s"]

    def of(point: Nearest, velocities: Floats) -> Floats:
        distances_m = np.maximum(point.distance_m, 0)
        nu0 = distances_m**2 - limits.clearance_m**2
        return np.asarray(2 * distances_m * dots(point.away, velocities) + gain * nu0)

    values = of(nearest, velocities)
    if site.is_convex:
        return values
    # The points with a negative nu_1 fill a ball ahead of the vehicle, and nu_1 grows with the
    # distance from its middle. So the site's distance from there tells where to look further.
    middles_m = places_m + velocities / gain
    radii_m = np.hypot(norms(velocities) / gain, limits.clearance_m)
    least = gain * (np.maximum(site.distance_m(middles_m), 0) ** 2 - radii_m**2)
    for offset in _PROBES:
        rows = np.flatnonzero(least < (0 if offset.any() else max(values.min() - 1e-3, 0)))
        probes_m = middles_m[rows] + radii_m[rows, None] * offset
        other = site.facing(places_m[rows], nearest.distance_m[rows], probes_m)
        values[rows] = np.minimum(values[rows], of(other, velocities[rows]))
    return values


def _room_to_stop(record: Record, limits: Limits, brake_m_s2: float, lag_s: float) -> list[Measure]:
    """How near to a surface the vehicle would truly come, if at each moment it braked as its filter
    counts on: either away from the surface, or along its course. Climb and descent are left out."""
    free_m = limits.sized_clearance_m - AIR_M  # nearer than that, the vehicle may touch
    rooms_m, times_s = [], []
    for exposure in exposures_of(record, limits.spawn_grace_s):
        if exposure.site.is_convex and exposure.is_floor[0]:
            continue
        site, nearest, states = exposure.site, exposure.nearest, exposure.states
        places_m, level_m_s = states["position_ned_m"], states["velocity_ned_m_s"] * (1, 1, 0)
        stops_m = level_m_s * (lag_s + norms(level_m_s) / brake_m_s2 / 2)[:, None]
        ways_m = np.minimum(norms(stops_m), _LONGEST_STOP_M)
        surfaces = [(np.arange(len(states)), nearest)]
        for back_m in () if site.is_convex else np.arange(0, ways_m.max(), _PROBE_STEP_M):
            rows = np.flatnonzero(ways_m > back_m + _PATH_STEP_M)
            probes_m = places_m[rows] + stops_m[rows] * (1 - back_m / ways_m[rows, None])
            surfaces.append((rows, site.facing(places_m[rows], nearest.distance_m[rows], probes_m)))
        room_m = np.full(len(states), np.inf)
        for rows, point in surfaces:
            closing_m_s = -dots(point.away, level_m_s[rows]).clip(max=0)
            left_m = point.distance_m - closing_m_s * (lag_s + closing_m_s / brake_m_s2 / 2)
            left_m[exposure.is_floor[point.which] & (point.away[:, 2] < -_UNDERFOOT)] = np.inf
            room_m[rows] = np.minimum(room_m[rows], left_m)
        if (short := room_m < free_m).any():
            by_course_m = _least_along_m(site, places_m[short], stops_m[short])
            room_m[short] = np.maximum(room_m[short], by_course_m.clip(max=free_m))
        rooms_m += room_m[room_m != np.inf].tolist()
        times_s += states["time_s"][room_m != np.inf].tolist()
    if not rooms_m:
        return []
    series = np.array(rooms_m), np.array(times_s)
    return [_floor("true room to stop", *series, free_m, "m", id=_measures.ROOM_TO_STOP)]


def _least_along_m(site: Site, starts_m: Floats, ways_m: Floats) -> Floats:
    shares = np.linspace(0, 1, 2 + int(min(norms(ways_m).max(), _LONGEST_STOP_M) / _PATH_STEP_M))
    return np.asarray(np.min([site.distance_m(starts_m + ways_m * s) for s in shares], axis=0))
