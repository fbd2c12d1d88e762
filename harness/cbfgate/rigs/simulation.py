"""The built-in physics and camera. They know nothing of the autopilot that flies them."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import STEP_US, Picture, Setup, Step
from cbfgate.world._footing import THICKEST_SKIN_M, Footing, pose_of, skin_m
from cbfgate.world._site import Site
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import Rotor, Vehicle
from cbfgate.world.view import View

_to_step = partial(tuple.__new__, Step)  # in a third of Step()'s time
_LOOK_AROUND_M = 0.3
_CREEP_M = 0.005  # on the ground, the hull is measured again after this much


def native_rotors(vehicle: Vehicle) -> list[_native.Rotor]:
    return list(map(_native_rotor, vehicle.rotors))


def _native_rotor(rotor: Rotor) -> _native.Rotor:
    native = _native.Rotor(
        rotor.position_frd_m.tolist(),
        rotor.spin,
        rotor.thrust_n_per_rad2_s2,
        rotor.torque_ratio_m,
        rotor.drag_n_per_rad_m,
        rotor.lag_up_s,
        rotor.lag_down_s,
        rotor.speed_rad_s(0),
        rotor.max_rad_s,
    )
    native.axis_frd = rotor.axis_frd
    return native


def body_at_rest(setup: Setup) -> _native.RigidBody:
    vehicle = setup.vehicle
    start_ned_m = (0.0, 0.0, setup.world.floor()[1] - vehicle.rest_height_m)
    inertia_kg_m2 = vehicle.inertia_kg_m2.tolist()
    return _native.RigidBody(vehicle.mass_kg, inertia_kg_m2, native_rotors(vehicle), start_ned_m)


class Simulation:
    """The built-in simulator. Level ground carries the vehicle, and every contact is reported by
    the solid's name."""

    def __init__(self, setup: Setup, cleanup: ExitStack | None = None) -> None:
        self._vehicle, world = setup.vehicle, setup.world
        self._site, self._footing = world.site, Footing(setup.vehicle, world)
        self.body = body_at_rest(setup)
        self.body.wind_ned_m_s = world.wind_ned_m_s
        self.start_ned_m = self.body.state[:3]
        self.time_us = 0
        floor = world.floor()[0]
        self._visuals = [
            visual
            for visual in world.visuals
            if setup.settings.camera.sees_floor or visual.link != floor.link
        ]
        self._placed: dict[str, Solid] = {}
        self._view = View(self._vehicle.sensor)
        self._pictures_taken, self._rate_hz = 0, self._vehicle.sensor.rate_hz
        self._reach_m = self._vehicle.reach_m
        self._stands_on = floor.name
        tops_m = (s.bounds_ned_m()[0][2] for s in world.solids if s.shape == "plane")
        self._level_down_m = min((round(m, 5) for m in tops_m if m > -math.inf), default=math.inf)
        # Nothing new can be touched until the vehicle has used up the room that it last had: that
        # of its centre, which holds at any attitude, or near a solid that of its hull.
        self._checked: Sequence[float] = self.body.state
        self._free_radius_m = self._hull_room_m = 0.0
        self._touched: str | None = None

    def place(self, name: str, solid: Solid | None) -> None:
        self._placed.pop(name, None)
        if solid is not None:
            self._placed[name] = solid
            self._free_radius_m = self._hull_room_m = 0.0

    def film(self) -> None:
        """Does nothing: frames are always offered, since one costs nothing until it is read."""

    def step(self, outputs: Sequence[float]) -> Step:
        return self._arrive(self.body.fly(outputs, STEP_S), 1)

    def _leeway(self, most: int) -> tuple[int, Sequence[float], float]:
        """How many steps the body may take before `_arrive`, and the ball that it must stay in."""
        picture_us = 1e6 * self._pictures_taken / self._rate_hz
        steps = math.ceil((picture_us - self.time_us) / STEP_US - 1e-6)
        return min(most, steps), self._checked[:3], self._free_radius_m

    def _arrive(self, state: tuple[float, ...], steps: int) -> Step:
        self.time_us += steps * STEP_US
        time_s, picture, touching = self.time_us / 1e6, None, None
        if time_s * self._rate_hz >= self._pictures_taken:
            self._pictures_taken += 1
            picture = Picture(time_s, partial(self._ranges_m, state))
        if self.body.on_floor:
            touching = self._stands_on
        elif (moved_m := math.dist(state[:3], self._checked[:3])) >= self._free_radius_m:
            # A turn by an angle moves a unit quaternion by a little under half of it.
            turned_m = 2.3 * self._reach_m * math.dist(state[6:], self._checked[6:])
            if moved_m + turned_m >= self._hull_room_m:
                self._touched = self._touching(state)
            touching = self._touched
        return _to_step((time_s, state, picture, touching))

    def _ranges_m(self, state: tuple[float, ...]) -> Floats:
        return self._view.ranges_m(state, [*self._visuals, *self._placed.values()])

    def _touching(self, state: tuple[float, ...]) -> str | None:
        """The name of the solid that the hull touches, if any. Also measures the room anew, and
        gives the body the ground that is there to carry it."""
        centre_m, self._checked, self._hull_room_m = np.array([state[:3]]), state, 0.0
        surfaces: list[Site | Solid] = [self._site, *self._placed.values()]
        rooms_m = [float(surface.distance_m(centre_m)[0]) - self._reach_m for surface in surfaces]
        self._free_radius_m = max(min(rooms_m) - THICKEST_SKIN_M, 0.0)
        self.body.rest_down_m = self._level_down_m - self._vehicle.rest_height_m
        if self._free_radius_m:
            return None
        hull_m = pose_of(state).to_parent(self._vehicle.hull_frd_m)
        self._hull_room_m = _LOOK_AROUND_M - THICKEST_SKIN_M
        for solid, room_m in zip(self._placed.values(), rooms_m[1:], strict=True):
            if room_m < _LOOK_AROUND_M and self._touch_m(solid, hull_m) is not None:
                return solid.name
        near = self._site.around(hull_m, _LOOK_AROUND_M)
        touches_m = [m for piece in near if (m := self._touch_m(piece, hull_m)) is not None]
        if not touches_m:
            return None
        highest_m = min(touches_m, key=lambda point_m: point_m[2])
        name: str = self._site.solids[self._site.nearest(highest_m[None]).which[0]].name
        if (down_m := self._footing.ground_down_m(state)) is not None:
            self._stands_on, self._hull_room_m = name, _CREEP_M
            self.body.rest_down_m = down_m - self._vehicle.rest_height_m
        return name

    def _touch_m(self, solid: Solid, hull_m: Floats) -> Floats | None:
        """The point of the hull that touches the solid, if one does."""
        gaps_m = solid.distance_m(hull_m) - skin_m(solid)
        self._hull_room_m = min(self._hull_room_m, max(float(gaps_m.min()), 0.0))
        return hull_m[gaps_m.argmin()] if gaps_m.min() <= 0 else None
