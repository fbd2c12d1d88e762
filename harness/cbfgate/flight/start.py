"""Whether a take-off can work where it is. One that cannot says nothing about the firmware."""

import math

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.base.errors import InputError
from cbfgate.config._room import TRACKING_M
from cbfgate.config.settings import PAPER_EPSILON_M
from cbfgate.filters import registry
from cbfgate.rigs.base import Setup
from cbfgate.world._site import site_of
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.rays import cast
from cbfgate.world.scene import HOW_TO_MOVE, KERB_M

_DRIFT_M = 0.1
_STEP_M, _LOOK_AROUND_M = 0.05, 2.5
# A safe stop ends about this far outside the filter's margin. Nearer, h is negative from the start.
_SOFT_MINIMUM_M = 0.55
_CLIMB_M_S, _BRAKING_PER_S = 1.45, 3.0  # of a take-off, as flown
_RAYS_TRIED = 2000


def require_room(setup: Setup, height_m: float | None = None, heading_deg: float = 0.0) -> None:
    """Refuses a start with no room to stand, or to hover `height_m` above the floor."""
    world, vehicle = setup.world, setup.vehicle
    floor_down_m, rest_m = world.floor()[1], vehicle.rest_height_m
    needed_m = max(setup.limits.clearance_m, vehicle.reach_m) + _DRIFT_M
    what = "the start" if height_m is None else f"the take-off to {height_m:g} m"
    if height_m is not None and height_m < needed_m - 1e-6:
        raise InputError(
            f"{what} ends too near the floor: the clearance is {setup.limits.clearance_m:g} m, so "
            f"take off to {needed_m:.2f} m or more"
        )
    top_m = max(height_m or rest_m, rest_m)
    heights_m = np.linspace(rest_m, top_m, 1 + math.ceil((top_m - rest_m) / _STEP_M))
    column_m = np.outer(floor_down_m - heights_m, (0, 0, 1))
    site = world.site.above(floor_down_m - KERB_M, column_m, _LOOK_AROUND_M)
    if site.solids:
        distances_m, _, indices = site.nearest(column_m)
        link, nearest_m = site.solids[indices[distances_m.argmin()]].link, distances_m.min()
        if nearest_m < needed_m:
            advice = HOW_TO_MOVE if height_m is None else f"{HOW_TO_MOVE}, or take off lower"
            raise InputError(
                f"{world.path}: {what} is {max(0.0, nearest_m):.2f} m from {link}, and needs "
                f"{needed_m:.2f} m. {advice}"
            )
        if not _can_stop(setup, distances_m, heights_m):
            raise InputError(
                f"{world.path}: {what} climbs too fast towards {link}, which is "
                f"{nearest_m:.2f} m away. {HOW_TO_MOVE}, or take off lower"
            )
    if height_m is not None:
        _require_a_free_view(setup, Pose(column_m[-1], from_euler(0, 0, math.radians(heading_deg))))


def _can_stop(setup: Setup, distances_m: Floats, heights_m: Floats) -> bool:
    """Whether the true nu_1 stays positive during the climb, when the filter has no points yet."""
    limits = setup.limits
    climbs_m_s = np.minimum(_CLIMB_M_S, _BRAKING_PER_S * (heights_m[-1] - heights_m[1:]))
    receding_m_s = np.diff(distances_m) / np.diff(heights_m) * climbs_m_s
    nu0 = distances_m[1:] ** 2 - limits.clearance_m**2
    return bool((2 * distances_m[1:] * receding_m_s - limits.nu1_pole * nu0 >= 0).all())


def _require_a_free_view(setup: Setup, body: Pose) -> None:
    tuned_m = setup.parameters.get(registry.of(setup.options).margin_parameter, PAPER_EPSILON_M)
    margin_m = max(setup.limits.sized_clearance_m + TRACKING_M, min(tuned_m, PAPER_EPSILON_M))
    world, needed_m = setup.world, margin_m + _SOFT_MINIMUM_M
    visuals = site_of(world.visuals)
    for sensor in setup.vehicle.sensor.all:
        rays = sensor.rays[:, :: 1 + sensor.rays.shape[1] // _RAYS_TRIED].copy()
        eye = body @ sensor.mount_frd
        ranges_m = cast(visuals.around(eye.position_m[None], needed_m), eye, rays, needed_m)
        seen = np.isfinite(ranges_m)
        points_m = eye.to_parent((rays[:, seen] * ranges_m[seen]).T)
        points_m = points_m[points_m[:, 2] < world.floor()[1] - KERB_M]
        if (distances_m := norms(points_m - body.position_m)).min(initial=np.inf) < needed_m:
            faced = visuals.solids[visuals.nearest(points_m).which[distances_m.argmin()]]
            raise InputError(
                f"{world.path}: the take-off ends facing {faced.link} at {distances_m.min():.2f} "
                f"m, inside the {needed_m:.2f} m at which the filter stops. {HOW_TO_MOVE}"
            )
