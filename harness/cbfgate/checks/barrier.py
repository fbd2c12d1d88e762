"""Barrier positivity: from the ground truth, and as the filter reports it."""

import numpy as np

from cbfgate.base.arrays import longest_run_s
from cbfgate.checks.clearance import exposures
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.record.data import Record

NEVER_RAN = "the filter never ran: it was switched off, or was sent no points"


def check_barrier(record: Record, limits: Limits) -> CheckResult:
    true_barrier = _true_nu1(record, limits)
    filter_ = registry.of_record(record.header.filter)
    if not filter_.debug:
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
        return combine([*true_barrier, finding("inconclusive", NEVER_RAN)])

    view = np.minimum(debug["h1_m_s"], debug["h2_m_s"])[~is_escaping], times_s[~is_escaping]
    measures = [
        bounded("reported h", debug["h"][judged], times_s[judged], limits.min_h, at_least=True),
        *true_barrier,
        bounded("reported h1, h2", *view, limits.min_fov_h_m_s, "m/s", at_least=True),
    ]
    if not filter_.has_equations:  # the scale of its h is then unknown
        measures = [*true_barrier]
    columns = ("h", "input_frd_m_s2", "output_frd_m_s2", "slack")
    broken = ~np.isfinite(np.column_stack([debug[column] for column in columns])).all(axis=1)
    if broken.any():
        measures.append(finding("fail", "the filter reported NaN", float(times_s[broken][0])))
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
    return [bounded("true nu_1", *series, 0.0, "m^2/s", at_least=True)]
