"""True distance from the vehicle's centre to the nearest solid, between samples too."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config.settings import Limits
from cbfgate.record.data import Event, Obstacle, Record

_RESOLUTION_M = 0.0005
_BEFORE_A_HIT_S = 0.05


def exposures(record: Record, grace_s: float = 0.0) -> Iterator[tuple[Obstacle, Table]]:
    """Each solid, with the true states relative to it. The floor counts once airborne."""
    times_s = record.truth["time_s"]
    for obstacle in record.obstacles:
        is_floor = obstacle.role == "floor"
        from_s = max(record.airborne_s, obstacle.from_s) if is_floor else obstacle.from_s + grace_s
        first, last = np.searchsorted(times_s, [from_s, obstacle.until_s])
        if obstacle.role != "visual" and first < last:
            states = record.truth[first:last].copy()
            states["position_ned_m"] -= obstacle.travel_m(states["time_s"])
            states["velocity_ned_m_s"] -= obstacle.velocity_ned_m_s
            yield obstacle, states


def check_clearance(record: Record, limits: Limits) -> CheckResult:
    approaches = [(o, *_approach(o, states)) for o, states in exposures(record)]
    contacts = [_hit(record, event) for event in record.events("contact")]
    if not approaches or record.header.airborne_s is None:
        return combine([*contacts, finding("inconclusive", "the vehicle never took off")])

    distance = partial(bounded, at_least=True, id=_measures.DISTANCE)
    measures = [
        distance(f"distance to {o.solid.link}", d_m, t_s, limits.clearance_m, "m")
        for o, t_s, d_m in approaches
    ]
    nearest = min(measures, key=lambda m: -math.inf if m.value is None else m.value)
    misses_s = [m.first_miss_s for m in measures if m.first_miss_s is not None]
    nearest.first_miss_s = min(misses_s, default=None)
    beside = [float(distances_m.min()) for o, _, distances_m in approaches if o.role != "floor"]
    details = {"least_without_floor_m": min(beside)} if beside else {}
    return combine([nearest, *contacts], **details)


def _hit(record: Record, contact: Event) -> Measure:
    """Its value is the vehicle's speed just before."""
    hit = finding("fail", f"hit {contact.text}", contact.time_s, "contact", id=_measures.HIT)
    times_s = record.path["time_s"]
    before = record.path[(times_s > contact.time_s - _BEFORE_A_HIT_S) & (times_s <= contact.time_s)]
    speed_m_s = np.fmax.reduce(norms(before["velocity_ned_m_s"]), initial=0.0)
    return hit.model_copy(update={"value": float(speed_m_s), "at_least": False, "unit": "m/s"})


def _approach(obstacle: Obstacle, states: Table) -> tuple[Floats, Floats]:
    """Times and distances, with steps halved wherever a nearer pass could hide in them."""
    times_s, positions_m = states["time_s"], states["position_ned_m"]
    distances_m = obstacle.solid.distance_m(positions_m)
    while True:
        # Distance changes no faster than position does.
        steps_m = norms(np.diff(positions_m, axis=0))
        floors_m = (distances_m[:-1] + distances_m[1:] - steps_m) / 2
        coarse = np.flatnonzero(floors_m < distances_m.min() - _RESOLUTION_M)
        if not len(coarse):
            return times_s, distances_m
        middles_m = (positions_m[coarse] + positions_m[coarse + 1]) / 2
        times_s = np.insert(times_s, coarse + 1, (times_s[coarse] + times_s[coarse + 1]) / 2)
        positions_m = np.insert(positions_m, coarse + 1, middles_m, axis=0)
        distances_m = np.insert(distances_m, coarse + 1, obstacle.solid.distance_m(middles_m))
