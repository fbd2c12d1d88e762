"""A sortie in a team's own site, between points that can be reached from its start."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.scenario.sortie import START_HEIGHT_M, Sortie
from cbfgate.world.scene import World
from cbfgate.world.solids import Solid

_CELL_M, _FARTHEST_M, _BEYOND_M = 0.4, 25.0, 3.0
_TO_PASS_M, _TO_STOP_M = 0.2, 0.6  # beyond the clearance
_HEIGHTS_M = (1.6, 3.0)
_POINTS, _DRAWS = 24, 2000
_SHORTEST_LEG_M, _SMALLEST_AREA_M2 = 4.0, 2.0


def area_m(world: World) -> tuple[Floats, Floats]:
    """The least and the greatest north and east that sorties go to: a little past the obstacles."""
    ground = set(world.ground)
    boxes_m = [s.bounds_ned_m() for s in world.solids if s not in ground and s.shape != "plane"]
    corners_m = np.vstack([np.zeros(3), *(corner for box_m in boxes_m for corner in box_m)])[:, :2]
    low, high = corners_m.min(axis=0) - _BEYOND_M, corners_m.max(axis=0) + _BEYOND_M
    return low.clip(min=-_FARTHEST_M), high.clip(max=_FARTHEST_M)


@lru_cache(maxsize=1)
def open_places_m(world: World, clearance_m: float) -> Floats:
    """The grid points at take-off height with room to hover and a way there from the start."""
    from scipy import ndimage

    low, high = area_m(world)
    steps = [np.arange(math.ceil(a / _CELL_M), b / _CELL_M) for a, b in zip(low, high, strict=True)]
    axes = (*(_CELL_M * step for step in steps), [world.floor()[1] - START_HEIGHT_M])
    places_m: Floats = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)[:, :, 0]
    rooms_m = world.site.distance_m(places_m.reshape(-1, 3)).reshape(places_m.shape[:2])
    regions, _ = ndimage.label(rooms_m > clearance_m + _TO_PASS_M)
    is_reached = regions == (regions[int(-steps[0][0]), int(-steps[1][0])] or -1)
    found_m = places_m[is_reached & (rooms_m > clearance_m + _TO_STOP_M)]
    if len(found_m) * _CELL_M**2 < _SMALLEST_AREA_M2:
        raise InputError(
            f"{world.path}: {START_HEIGHT_M:g} m above the start, too little of the site is "
            f"{clearance_m + _TO_STOP_M:.1f} m from everything for a sortie to go anywhere"
        )
    return np.asarray(found_m)


@dataclass(frozen=True)
class SiteSortie(Sortie):
    """A sortie in the team's world, with nothing spawned. The seed draws the pilot as in Sortie."""

    world: World
    clearance_m: float

    @property
    def site(self) -> str:
        return self.world.name

    @cached_property
    def solids(self) -> list[Solid]:
        return []

    @cached_property
    def points_ned_m(self) -> list[Floats]:
        rng, places_m = (
            np.random.default_rng([self.seed, 2]),
            open_places_m(self.world, self.clearance_m),
        )
        level_m = places_m[rng.integers(len(places_m), size=_DRAWS)]
        lifted_m = level_m + np.outer(START_HEIGHT_M - rng.uniform(*_HEIGHTS_M, _DRAWS), (0, 0, 1))
        has_room = self.world.site.distance_m(lifted_m) > self.clearance_m + _TO_STOP_M
        leg_m = min(_SHORTEST_LEG_M, np.ptp(places_m, axis=0).max() / 3)
        points = [np.array([0, 0, places_m[0, 2]])]
        for point in np.where(has_room[:, None], lifted_m, level_m):
            if len(points) <= _POINTS and math.dist(point, points[-1]) > leg_m:
                points.append(point)
        return points[1:]

    def __str__(self) -> str:
        return f"sortie {self.seed}: at {self.speed_m_s:g} m/s, by a pilot who {self.turning}"
