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
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.rays import cast
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import Rotor, Vehicle
from cbfgate.world.view import View

_to_step = partial(tuple.__new__, Step)  # in a third of Step()'s time
_DOWN = np.array([[0], [0], [1]], dtype=np.float32)
_SOUNDING_STEP_M = 0.15
_TOUCH_M = 0.005
# A mesh has no inside, so the hull must not be able to step over its skin.
_TOUCH_MESH_M = 0.02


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
    """The ground carries the vehicle. Any other contact is reported, and ends the flight."""

    def __init__(self, setup: Setup, cleanup: ExitStack | None = None) -> None:
        self._vehicle = setup.vehicle
        self._floor, self._ground = setup.world.floor()[0], setup.world.ground
        self.body = body_at_rest(setup)
        self.body.wind_ned_m_s = setup.world.wind_ned_m_s
        self._is_level = self._floor.shape == "plane" and self._floor.bounds_ned_m()[0][2] > -np.inf
        self._sounded_at_m: Sequence[float] = (0.0, 0.0)
        self.start_ned_m = self.body.state[:3]
        self.time_us = 0
        self._solids = setup.world.solids
        self._visuals = [
            visual
            for visual in setup.world.visuals
            if setup.settings.camera.sees_floor or visual.link != self._floor.link
        ]
        self._placed: dict[str, Solid] = {}
        self._view = View(self._vehicle.sensor)
        self._pictures_taken, self._rate_hz = 0, self._vehicle.sensor.rate_hz
        self._checked_at_m: Sequence[float] = self.start_ned_m
        self._free_radius_m = 0.0

    def place(self, name: str, solid: Solid | None) -> None:
        self._placed.pop(name, None)
        if solid is not None:
            self._placed[name] = solid
            self._free_radius_m = 0.0

    def film(self) -> None:
        """A picture costs nothing until it is looked at, so there always are some."""

    def step(self, outputs: Sequence[float]) -> Step:
        return self._arrive(self.body.fly(outputs, STEP_S), 1)

    def _leeway(self, most: int) -> tuple[int, Sequence[float], float]:
        """How many steps the body may take before `_arrive`, and the ball that it must stay in."""
        picture_us = 1e6 * self._pictures_taken / self._rate_hz
        steps = math.ceil((picture_us - self.time_us) / STEP_US - 1e-6) if self._is_level else 1
        return min(most, steps), self._checked_at_m, self._free_radius_m

    def _arrive(self, state: tuple[float, ...], steps: int) -> Step:
        if not self._is_level and math.dist(state[:2], self._sounded_at_m) > _SOUNDING_STEP_M:
            self._find_the_ground(state)
        self.time_us += steps * STEP_US
        time_s, picture, touching = self.time_us / 1e6, None, None
        if time_s * self._rate_hz >= self._pictures_taken:
            self._pictures_taken += 1
            picture = Picture(time_s, partial(self._ranges_m, state))
        if self.body.on_floor:
            touching = self._floor.name
        # Nothing can be touched until the vehicle has used up the room that it last had.
        elif math.dist(state[:3], self._checked_at_m) >= self._free_radius_m:
            touching = self._touching(state)
        return _to_step((time_s, state, picture, touching))

    def _find_the_ground(self, state: tuple[float, ...]) -> None:
        """Beyond a pad or a roof, and over terrain, it is at another height."""
        self._sounded_at_m = state[:2]
        drop_m = float(cast(self._ground, Pose(np.array(state[:3])), _DOWN, np.inf, True)[0])
        self.body.rest_down_m = state[2] + drop_m - self._vehicle.rest_height_m

    def _ranges_m(self, state: tuple[float, ...]) -> Floats:
        return self._view.ranges_m(state, [*self._visuals, *self._placed.values()])

    def _touching(self, state: tuple[float, ...]) -> str | None:
        self._checked_at_m, self._free_radius_m = state[:3], math.inf
        centre, touched = np.array([state[:3]]), None
        for solid in (*self._solids, *self._placed.values()):
            skin_m = _TOUCH_MESH_M if solid.mesh else _TOUCH_M
            room_m = float(solid.distance_m(centre)[0]) - self._vehicle.reach_m - skin_m
            self._free_radius_m = min(self._free_radius_m, max(room_m, 0.0))
            if room_m <= 0:
                hull = _pose(state).to_parent(self._vehicle.hull_frd_m)
                if solid.distance_m(hull).min() <= skin_m:
                    if solid not in self._ground:
                        return solid.name
                    touched = self._floor.name
        return touched


def _pose(state: tuple[float, ...]) -> Pose:
    return Pose(np.array(state[:3]), from_quaternion(state[6:]))
