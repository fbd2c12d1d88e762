"""Whether a take-off can work where it is. One that cannot says nothing about the firmware."""

import math

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.config._room import TRACKING_M
from cbfgate.config.settings import PAPER_EPSILON_M
from cbfgate.filters import registry
from cbfgate.rigs.base import Setup
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.rays import cast
from cbfgate.world.scene import HOW_TO_MOVE

_DRIFT_M = 0.1
_STEP_M = 0.05
# A safe stop ends about this far outside the filter's margin. Nearer, h is negative from the start.
_SOFT_MINIMUM_M = 0.55
_CLIMB_M_S, _BRAKING_PER_S = 1.45, 3.0  # of a take-off, as flown
_RAYS_TRIED = 2000


def require_room(setup: Setup, height_m: float | None = None, heading_deg: float = 0.0) -> None:
    """To stand, or to climb to that height above the floor and hover there."""
    world, vehicle = setup.world, setup.vehicle
    floor_down_m, rest_m = world.floor()[1], vehicle.rest_height_m
    needed_m = max(setup.limits.clearance_m, vehicle.reach_m) + _DRIFT_M
    top_m = max(height_m or rest_m, rest_m)
    heights_m = np.linspace(rest_m, top_m, 1 + math.ceil((top_m - rest_m) / _STEP_M))
    column_m = np.outer(floor_down_m - heights_m, (0, 0, 1))
    what = "the start" if height_m is None else f"the take-off to {height_m:g} m"
    for solid in world.solids:
        low, high = solid.bounds_ned_m()
        if max(*low[:2], *-high[:2]) > needed_m or (solid in world.ground and not solid.mesh):
            continue
        # One mesh may hold the ground and the roof too.
        least_m = np.minimum(needed_m, 0.6 * heights_m) if solid in world.ground else needed_m
        distances_m = solid.distance_m(column_m)
        if (distances_m < least_m).any():
            nearest_m = max(0.0, float(distances_m[distances_m < least_m].min()))
            raise InputError(
                f"{world.path}: {what} is {nearest_m:.2f} m from {solid.link}, and needs "
                f"{needed_m:.2f} m. {HOW_TO_MOVE}" + ", or take off lower" * (height_m is not None)
            )
        if solid not in world.ground and not _can_stop(setup, distances_m, heights_m):
            raise InputError(
                f"{world.path}: {what} climbs too fast towards {solid.link}, which is "
                f"{distances_m.min():.2f} m away. {HOW_TO_MOVE}, or take off lower"
            )
    if height_m is not None:
        _require_a_free_view(setup, Pose(column_m[-1], from_euler(0, 0, math.radians(heading_deg))))


def _can_stop(setup: Setup, distances_m: Floats, heights_m: Floats) -> bool:
    """Whether the true nu_1 stays positive. The filter has no points yet, and no say in it."""
    limits = setup.limits
    climbs_m_s = np.minimum(_CLIMB_M_S, _BRAKING_PER_S * (heights_m[-1] - heights_m[1:]))
    receding_m_s = np.diff(distances_m) / np.diff(heights_m) * climbs_m_s
    nu0 = distances_m[1:] ** 2 - limits.clearance_m**2
    return bool((2 * distances_m[1:] * receding_m_s - limits.nu1_pole * nu0 >= 0).all())


def _require_a_free_view(setup: Setup, body: Pose) -> None:
    tuned_m = setup.parameters.get(registry.of(setup.options).margin_parameter, PAPER_EPSILON_M)
    margin_m = max(setup.limits.sized_clearance_m + TRACKING_M, min(tuned_m, PAPER_EPSILON_M))
    world, needed_m = setup.world, margin_m + _SOFT_MINIMUM_M
    ground = {solid.link for solid in world.ground}
    for sensor in setup.vehicle.sensor.all:
        rays = sensor.rays[:, :: 1 + sensor.rays.shape[1] // _RAYS_TRIED].copy()
        eye = body @ sensor.mount_frd
        for visual in (visual for visual in world.visuals if visual.link not in ground):
            ranges_m = cast([visual], eye, rays, needed_m)
            seen = np.isfinite(ranges_m)
            points_m = sensor.mount_frd.to_parent((rays[:, seen] * ranges_m[seen]).T)
            if (nearest_m := np.linalg.norm(points_m, axis=1).min(initial=np.inf)) < needed_m:
                raise InputError(
                    f"{world.path}: the take-off ends facing {visual.link} at {nearest_m:.2f} m, "
                    f"inside the {needed_m:.2f} m at which the filter stops. {HOW_TO_MOVE}"
                )
