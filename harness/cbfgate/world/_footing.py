"""Whether a vehicle that touches a site stands on it, or has struck it."""

import math
from collections.abc import Sequence

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.scene import World
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import Vehicle

_DOWN = (0, 0, 1)
_SKIN_M = 0.005
_SKIN_OF_A_MESH_M = 0.02  # a mesh has no inside, so the hull must not be able to step over it
THICKEST_SKIN_M = _SKIN_OF_A_MESH_M
_SOLE_M, _LEAST_LEG_M = 0.02, 0.04
_FEET = 12
_SOUNDED_FROM_M, _UNDERFOOT_M = 0.1, 0.06
_UNEVEN_M, _STEEPEST = 0.03, math.tan(math.radians(20))
_SAME_PLACE_M = 0.1


def skin_m(solid: Solid) -> float:
    """The distance from the solid within which the vehicle counts as touching it."""
    return _SKIN_OF_A_MESH_M if solid.mesh else _SKIN_M


def pose_of(state: Sequence[float]) -> Pose:
    return Pose(np.array(state[:3]), from_quaternion(state[6:]))


class Footing:
    """Tells whether the vehicle stands: only its legs touch, and nearly level ground is under feet
    all around."""

    def __init__(self, vehicle: Vehicle, world: World) -> None:
        self._site, self._start_down_m = world.site, world.floor()[1]
        hull_m, rest_m = vehicle.hull_frd_m, vehicle.rest_height_m
        self._upper_frd_m = hull_m[hull_m[:, 2] < rest_m - max(rest_m / 2, _LEAST_LEG_M)]
        soles_m = hull_m[hull_m[:, 2] > hull_m[:, 2].max() - _SOLE_M]
        bearings = np.exp(2j * math.pi * (np.arange(_FEET) + 0.5) / _FEET)
        outwards_m = soles_m[:, :2] @ np.array([bearings.real, bearings.imag])
        self._feet_frd_m = soles_m[np.unique(outwards_m.argmax(axis=0))]

    def ground_down_m(self, state: Sequence[float]) -> float | None:
        """The level of the ground on which the vehicle stands, or None if it does not stand."""
        body, site = pose_of(state), self._site
        upper_m, feet_m = body.to_parent(self._upper_frd_m), body.to_parent(self._feet_frd_m)
        for solid in site.around(upper_m, THICKEST_SKIN_M) if len(upper_m) else ():
            if solid.distance_m(upper_m).min() <= skin_m(solid):
                return None
        lowest_m = feet_m[:, 2].max()
        from_m = lowest_m - _SOUNDED_FROM_M
        levels_m = from_m + np.array(
            [site.range_m(np.array([*foot[:2], from_m]), _DOWN, 1.0, True) for foot in feet_m]
        )
        slopes_m = _UNEVEN_M + _STEEPEST * norms(feet_m[:, None, :2] - feet_m[:, :2])
        is_underfoot = (np.abs(levels_m - feet_m[:, 2]) < _UNDERFOOT_M).any()
        carried_m = self._feet_frd_m[levels_m <= (levels_m + slopes_m).min(axis=1)]
        if is_underfoot and (len(carried_m) == len(feet_m) or _surround_the_centre(carried_m)):
            return round(float(levels_m.min()), 5)
        is_at_the_start = math.dist((*state[:2], lowest_m), (0, 0, self._start_down_m))
        return self._start_down_m if is_at_the_start < _SAME_PLACE_M else None


def _surround_the_centre(feet_m: Floats) -> bool:
    bearings_rad = np.sort(np.arctan2(feet_m[:, 1], feet_m[:, 0]))
    return bool(np.diff(bearings_rad, append=bearings_rad[0] + math.tau).max() < math.pi)
