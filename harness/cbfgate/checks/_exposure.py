"""What the vehicle had to keep clear of, and when.

Aloft that is the whole site. During a take-off or a landing it is what stands above the ground
there. A solid that a scenario spawns always counts.
"""

import itertools
import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbfgate.base.arrays import Floats, Mask, Table
from cbfgate.record.data import Obstacle, Record
from cbfgate.world._site import Nearest, Site, site_of
from cbfgate.world.scene import KERB_M, ground_under

_ALWAYS = (-math.inf, math.inf, (0.0, 0.0, 0.0))
_MANY_SOLIDS, _COARSE_STEP_S = 100, 0.02
_AROUND_THE_GROUND_M = 4.0
_STEP_M = 0.8 * KERB_M  # less than a kerb, so that a rough floor does not have a mesh cut again


@dataclass(frozen=True, eq=False)
class Exposure:
    """Solids that were there together, and the true states relative to them in that time."""

    site: Site
    states: Table
    is_floor: Mask  # for each solid
    appeared_s: float = -math.inf

    @cached_property
    def nearest(self) -> Nearest:
        return self.site.nearest(self.states["position_ned_m"])

    def without_floor(self) -> "Exposure":
        if not self.is_floor.any():
            return self
        rest = site_of(tuple(itertools.compress(self.site.solids, ~self.is_floor)))
        return replace(self, site=rest, is_floor=self.is_floor[~self.is_floor])


_KNOWN: dict[int, list[Exposure]] = {}  # by the id of a record, while that lives


def exposures_of(record: Record, grace_s: float = 0.0) -> Iterator[Exposure]:
    """The flight's exposures. A solid counts only from `grace_s` after it appeared."""
    if id(record) not in _KNOWN:
        _KNOWN[id(record)] = [e for e in _exposures(record) if len(e.states) and e.site.solids]
        weakref.finalize(record, _KNOWN.pop, id(record))
    for exposure in _KNOWN[id(record)]:
        first = np.searchsorted(exposure.states["time_s"], exposure.appeared_s + grace_s)
        if first < len(exposure.states):
            yield replace(exposure, states=exposure.states[first:]) if first else exposure


def fixed_and_passing(record: Record, role: str) -> tuple[Site, list[Obstacle]]:
    """The obstacles of that role: the world's own, and those that a scenario spawned."""
    found = [obstacle for obstacle in record.obstacles if obstacle.role == role]
    fixed = site_of(tuple(o.solid for o in found if o.from_s == -math.inf))
    return fixed, [obstacle for obstacle in found if obstacle.from_s != -math.inf]


def _exposures(record: Record) -> Iterator[Exposure]:
    floors, others = defaultdict[tuple[float, float], list[Obstacle]](list), defaultdict(list)
    for o in record.obstacles:
        if o.role == "floor":
            floors[max(record.airborne_s, o.from_s), o.until_s].append(o)
        elif o.role == "solid":
            others[o.from_s, o.until_s, tuple(o.velocity_ned_m_s)].append(o)
    fixed = others.pop(_ALWAYS, [])
    for (from_s, until_s, _), together in others.items():
        for exposure in _between(record, from_s, until_s, together):
            states = exposure.states.copy()
            states["position_ned_m"] -= together[0].travel_m(states["time_s"])
            states["velocity_ned_m_s"] -= together[0].velocity_ned_m_s
            yield replace(exposure, states=states, appeared_s=from_s)

    floor = next(iter(floors.values()), [])
    aloft = [span for span in sorted(floors) or record.aloft_s if span[0] < span[1]]
    for span in aloft:
        yield from _between(record, *span, [*floors.get(span, ()), *fixed])
    edges_s = [-math.inf, *itertools.chain(*aloft), math.inf]
    for from_s, until_s in zip(edges_s[::2], edges_s[1::2], strict=True):
        for exposure in _between(record, from_s, until_s, fixed):
            if len(places_m := exposure.states["position_ned_m"]):
                whole = site_of(tuple(o.solid for o in (*floor, *fixed)))
                ground_m = ground_under(whole, places_m[places_m[:, 2].argmax()])
                site = exposure.site.above(ground_m - _STEP_M, places_m, _AROUND_THE_GROUND_M)
                yield Exposure(site, exposure.states, np.zeros(len(site.solids), bool))


def _between(
    record: Record, from_s: float, until_s: float, obstacles: Sequence[Obstacle]
) -> Iterator[Exposure]:
    """The exposures to those obstacles in that time. Each plane gets its own, since it has no seam
    with anything and is measured fastest by itself."""
    states = record.truth[slice(*np.searchsorted(record.truth["time_s"], [from_s, until_s]))]
    planes = [[o] for o in obstacles if o.solid.shape == "plane"]
    for group in filter(None, (*planes, [o for o in obstacles if o.solid.shape != "plane"])):
        is_costly = len(group) > _MANY_SOLIDS or any(o.solid.mesh for o in group)
        site = site_of(tuple(o.solid for o in group))
        is_floor = np.array([o.role == "floor" for o in group])
        yield Exposure(site, _coarser(states) if is_costly else states, is_floor)


def _coarser(states: Table) -> Table:
    """The states at every 20 ms. The path strays under a millimetre from the lines between them."""
    is_kept = np.diff(np.floor(states["time_s"] / _COARSE_STEP_S), prepend=-math.inf) != 0
    is_kept[-1:] = True
    return np.asarray(states[is_kept])


def dots(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", a, b))
