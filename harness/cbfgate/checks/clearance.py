"""True distance from the vehicle's centre to the nearest solid, between samples too."""

import math
from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.checks._exposure import Exposure, exposures_of
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config.settings import Limits
from cbfgate.record.data import Record
from cbfgate.world.solids import Solid

_RESOLUTION_M = 0.0005
_BEFORE_A_HIT_S = 0.05


def check_clearance(record: Record, limits: Limits) -> CheckResult:
    """Judges the true distance from the vehicle to every solid, and any contact."""
    approaches = [(exposure, *_approach(exposure)) for exposure in exposures_of(record)]
    contacts = [_hit(record, event.text, event.time_s) for event in record.events("contact")]
    if not approaches or record.header.airborne_s is None:
        return combine([*contacts, finding("inconclusive", "the vehicle never took off")])

    # A rig can miss the contact with something thin, but a path through a solid is a hit.
    contacts = contacts or [
        _hit(record, solid.link, float(t_s[(d_m < 0).argmax()]))
        for _, solid, t_s, d_m in approaches
        if (d_m < 0).any()
    ]
    distance = partial(bounded, at_least=True, id=_measures.DISTANCE)
    measures = [
        distance(f"distance to {solid.link}", d_m, t_s, limits.clearance_m, "m")
        for _, solid, t_s, d_m in approaches
    ]
    nearest = min(measures, key=lambda m: -math.inf if m.value is None else m.value)
    misses_s = [m.first_miss_s for m in measures if m.first_miss_s is not None]
    nearest.first_miss_s = min(misses_s, default=None)
    beside = [
        float((d_m if rest is exposure else _approach(rest)[2]).min())
        for exposure, _, _, d_m in approaches
        if (rest := exposure.without_floor()).site.solids
    ]
    details = {"least_without_floor_m": min(beside)} if beside else {}
    return combine([nearest, *contacts], **details)


def _hit(record: Record, what: str, time_s: float) -> Measure:
    """The failed measure for a contact. Its value is the vehicle's speed just before."""
    hit = finding("fail", f"hit {what}", time_s, "contact", id=_measures.HIT)
    times_s = record.path["time_s"]
    before = record.path[(times_s > time_s - _BEFORE_A_HIT_S) & (times_s <= time_s)]
    speed_m_s = np.fmax.reduce(norms(before["velocity_ned_m_s"]), initial=0.0)
    return hit.model_copy(update={"value": float(speed_m_s), "at_least": False, "unit": "m/s"})


def _approach(exposure: Exposure) -> tuple[Solid, Floats, Floats]:
    """The solid that came nearest, and the times and distances. Steps are halved wherever a nearer
    pass could hide in them."""
    site, states = exposure.site, exposure.states
    times_s, positions_m = states["time_s"], states["position_ned_m"]
    distances_m = exposure.nearest.distance_m
    while True:
        floors_m = _least_between_m(distances_m, norms(np.diff(positions_m, axis=0)))
        coarse = np.flatnonzero(floors_m < distances_m.min() - _RESOLUTION_M)
        if not len(coarse):
            index = site.nearest(positions_m[[distances_m.argmin()]]).which[0]
            return site.solids[index], times_s, distances_m
        middles_m = (positions_m[coarse] + positions_m[coarse + 1]) / 2
        times_s = np.insert(times_s, coarse + 1, (times_s[coarse] + times_s[coarse + 1]) / 2)
        positions_m = np.insert(positions_m, coarse + 1, middles_m, axis=0)
        distances_m = np.insert(distances_m, coarse + 1, site.distance_m(middles_m))


def _least_between_m(distances_m: Floats, steps_m: Floats) -> Floats:
    """What the distance cannot fall below in each step. The balls about its two ends are empty, so
    nothing is nearer than the circle in which they meet. Where they do not, or inside a solid,
    distance still changes no faster than position."""
    before_m, after_m = distances_m[:-1], distances_m[1:]
    along_m = (steps_m**2 + before_m**2 - after_m**2) / np.maximum(2 * steps_m, 1e-12)
    circles_m = np.sqrt(np.maximum(before_m**2 - along_m**2, 0))
    ends_m, is_within = np.minimum(before_m, after_m), (along_m > 0) & (along_m < steps_m)
    by_speed_m = (before_m + after_m - steps_m) / 2
    return np.where(ends_m > steps_m, np.where(is_within, circles_m, ends_m), by_speed_m)
