"""Gazebo Harmonic as one side of a rig: its physics, its contacts and its camera."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError, RigError
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import STEP_US, Picture, Setup, Step
from cbfgate.rigs.gazebo import install
from cbfgate.rigs.gazebo.server import WAIT_S, Reading, Server
from cbfgate.rigs.gazebo.stepper import Stepper
from cbfgate.rigs.gazebo.vehicle_file import pixels_of
from cbfgate.rigs.gazebo.world_file import WORLD, solid_index
from cbfgate.rigs.simulation import body_at_rest
from cbfgate.world.frames import from_quaternion, ned_attitude
from cbfgate.world.solids import Solid
from cbfgate.world.view import View

_NO_FRAME = -1.0
# The renderer starts in the host's time. All these steps are taken, however soon it is ready.
_WARM_UP_WAITS_S = (0.05,) * 40 + (0.5,) * 120
_THROUGH_BINDINGS = "Gazebo was stepped through its Python bindings, which do not keep the order"
_SETTLING_STEPS = 25
_CAMERA_TOLERANCE_M = 0.05


class GazeboSimulator:
    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self._setup, self._is_off_centre = setup, bool(setup.vehicle.centre_flu_m.any())
        if setup.vehicle.sensor.others and not install.ensure().stepper:
            raise InputError("a Gazebo that is flown through its Python bindings takes one sensor")
        self._pixels = [pixels_of(sensor) for sensor in setup.vehicle.sensor.all]
        self._server = (Stepper if install.ensure().stepper else Server)(setup, cleanup)
        self.unrepeatable = "" if install.ensure().stepper else _THROUGH_BINDINGS
        self.body = body_at_rest(setup)
        self._ground = {solid.name for solid in setup.world.ground}
        # Each under a plain name of its own, since Gazebo takes neither every name nor one twice.
        self._placed: dict[str, Solid] = {}
        self._spawned = self._steps = 0
        self._gazebo_time_s = self._start_s = self._filmed_from_s = 0.0
        self._frame_due_s = math.inf
        self._check_camera()
        self._steps, self._start_s = 0, self._gazebo_time_s

    def film(self) -> None:
        if self._frame_due_s == math.inf:
            self._server.watch(True)
            self._filmed_from_s = self._gazebo_time_s
            self._expect_frame_after(self._gazebo_time_s + STEP_S)

    def offer_topics(self) -> dict[str, str]:
        self.film()
        topics = {"DEPTH": self._server.depth_topic, "CLOCK": f"/world/{WORLD}/clock"}
        return self._server.environment | {f"CBFGATE_{k}_TOPIC": v for k, v in topics.items()}

    def step(self, outputs: Sequence[float]) -> Step:
        is_due = self._gazebo_time_s > self._frame_due_s
        return self._advance(outputs, WAIT_S if is_due else _NO_FRAME)

    def place(self, name: str, solid: Solid | None) -> None:
        old = self._placed.pop(name, None)
        if old and solid and _is_same_shape(old, solid):
            self._placed[name] = replace(solid, name=old.name)
            self._server.move(self._placed[name])
            return
        if old:
            self._server.remove(old.name)
        if solid:
            self._spawned += 1
            self._placed[name] = replace(solid, name=f"cbfgate_obstacle_{self._spawned}")
            self._server.create(self._placed[name])

    def _advance(self, outputs: Sequence[float], frame_wait_s: float) -> Step:
        north_n, east_n, down_n = self.body.outside_force_ned_n
        speeds_rad_s = self.body.speeds_for(outputs)
        reading = self._server.advance(speeds_rad_s, (east_n, north_n, -down_n), frame_wait_s)
        if self._is_off_centre:
            reading = _at_the_centre(reading, self._setup.vehicle.centre_flu_m)
        self._gazebo_time_s = reading.time_s
        self._steps += 1

        pose, (east, north, up), rate = reading.pose, reading.velocity_m_s, reading.rate_rad_s
        state = (pose[1], pose[0], -pose[2], north, east, -up, *ned_attitude(pose[3:]))
        self.body.follow(state, (rate[1], rate[0], -rate[2]), STEP_S)
        touched = [self._name_of(name) for name in reading.touched]
        self.body.on_floor = bool(touched)

        picture = None
        if frame_wait_s == WAIT_S and not reading.frame:
            raise self._server.failure(f"Gazebo sent no depth image within {WAIT_S:.0f} s")
        if reading.frame and reading.frame[0] >= self._filmed_from_s:  # not one of the warm-up
            taken_s, pixels = reading.frame
            picture = Picture(taken_s - self._start_s, partial(self._ranges_m, pixels))
            self._expect_frame_after(taken_s)
        worst = min(touched, key=self._ground.__contains__, default=None)
        return Step(self._steps * STEP_US / 1e6, state, picture, worst)

    def _expect_frame_after(self, time_s: float) -> None:
        """Notes when the next frame is due: Gazebo renders it, at the latest, after the first step
        that ends one period after `time_s`."""
        self._frame_due_s = time_s + 1 / self._setup.vehicle.sensor.rate_hz - 1e-6

    def _name_of(self, collision: str) -> str:
        if (index := solid_index(collision)) is not None:
            return self._setup.world.solids[index].name
        model = collision.partition("::")[0]
        return next((name for name, s in self._placed.items() if s.name == model), collision)

    def _check_camera(self) -> None:
        """Runs until the vehicle has settled and the camera shows the world at the right range."""
        for _ in range(_SETTLING_STEPS):
            self._advance((), _NO_FRAME)
        self._server.require_systems()
        self._server.watch(True)
        waits_s = iter(_WARM_UP_WAITS_S)
        step = next((s for wait_s in waits_s if (s := self._advance((), wait_s)).picture), None)
        if not (step and step.picture):
            cause = "is ogre2 with EGL installed?"
            raise self._server.failure(f"Gazebo gave no depth image in {WAIT_S:.0f} s ({cause})")
        self._server.watch(False)
        for _ in () if self.unrepeatable else waits_s:
            self._advance((), _NO_FRAME)
        self._frame_due_s = math.inf

        view = View(self._setup.vehicle.sensor)
        expected_m = view.ranges_m(step.state, list(self._setup.world.visuals))
        known = np.isfinite(expected_m)
        error_m = np.abs(step.picture.ranges_m()[known] - expected_m[known])
        if known.any() and not np.median(error_m) < _CAMERA_TOLERANCE_M:
            raise self._server.failure(
                "the depth camera does not show the floor at its known range"
            )

    def _ranges_m(self, pixels: bytes) -> Floats:
        counts = [count for count, _ in self._pixels]
        if len(pixels) != 4 * sum(counts):
            raise RigError(f"the depth frame has {len(pixels) // 4} floats, not {sum(counts)}")
        frames = np.split(np.frombuffer(pixels, dtype="<f4"), np.cumsum(counts)[:-1])
        parts = zip(self._setup.vehicle.sensor.all, frames, self._pixels, strict=True)
        return np.concatenate([s.ranges_from_depth(frame[own]) for s, frame, (_, own) in parts])


def _at_the_centre(reading: Reading, centre_flu_m: Floats) -> Reading:
    """The reading, moved from the body link's origin to the centre of mass, which the rigs use."""
    arm_m = from_quaternion(reading.pose[3:]) @ centre_flu_m
    place_m = (arm_m + reading.pose[:3]).tolist()
    velocity_m_s = (np.cross(reading.rate_rad_s, arm_m) + reading.velocity_m_s).tolist()
    return reading._replace(pose=[*place_m, *reading.pose[3:]], velocity_m_s=velocity_m_s)


def _is_same_shape(one: Solid, other: Solid) -> bool:
    return one.shape == other.shape and bool((one.half_size_m == other.half_size_m).all())
