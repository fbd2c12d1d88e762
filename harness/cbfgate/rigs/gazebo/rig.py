"""The gazebo rig: real PX4 in Gazebo Harmonic.

Gazebo never waits for PX4, so the world is kept paused and stepped from here, and each request
waits for PX4's motor command and for any camera frame that is due.
"""

import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import FirmwareError, RigError
from cbfgate.link.messages import Codec, Frame
from cbfgate.rigs.base import STEP_US, Picture, Setup, Step
from cbfgate.rigs.gazebo import world_file
from cbfgate.rigs.gazebo.server import Server
from cbfgate.rigs.gazebo.world_file import VEHICLE, WORLD
from cbfgate.rigs.px4 import boot, hil
from cbfgate.rigs.px4.process import Px4Process
from cbfgate.world import sdf_writer
from cbfgate.world.frames import NED_FROM_ENU, Pose, from_quaternion, ned_attitude, to_quaternion
from cbfgate.world.rays import cast
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import IDLE_RAD_S

_STEPS_AT_ONCE = 2  # one period of the filter
_START_BRIDGE = f"""gz_bridge start -n {VEHICLE} -w {WORLD} || exit 1
sensor_mag_sim start"""
_BOOT_WAIT_S = 60.0
_BOOT_STEP_WAIT_S = 0.004
_ANSWER_WAIT_S = 0.5
_SECOND_ANSWER_WAIT_S = 0.001
_HUNG_AFTER_REQUESTS = 8
_RENDER_LAG_S = 0.016  # the world may run this far past a frame that is still being rendered
_CAMERA_TOLERANCE_M = 0.05


class GazeboRig:
    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self._setup = setup
        self._server = server = Server(setup, cleanup)
        self._placed: dict[str, Solid] = {}
        self._last_picture_s = 0.0
        self._unanswered = 0
        self.lost_steps = 0

        self._warm_up()
        parameters = boot.motor_functions(setup.vehicle, "SIM_GZ_EC")
        parameters["MAV_USEHILGPS"] = 1
        parameters |= dict.fromkeys(boot.motor_functions(setup.vehicle, "PWM_MAIN"), 0)
        for number, rotor in enumerate(setup.vehicle.rotors, start=1):
            parameters[f"SIM_GZ_EC_MIN{number}"] = round(IDLE_RAD_S)
            parameters[f"SIM_GZ_EC_MAX{number}"] = round(rotor.max_rad_s)
        self._px4 = Px4Process(setup, cleanup, _START_BRIDGE, parameters, server.environment)
        self.system_id = self._px4.system_id
        # PX4's own simulated GPS is so noisy that a hover wanders by 0.2 m.
        self._gps = hil.Gps(Codec(self.system_id, mavlink.MAV_COMP_ID_GPS))

        deadline = time.monotonic() + _BOOT_WAIT_S
        while not (self._px4.has_booted() and server.motor_commands):
            if time.monotonic() > deadline:
                raise RigError(f"PX4 did not boot and join Gazebo within {_BOOT_WAIT_S:.0f} s")
            self._advance()
            time.sleep(_BOOT_STEP_WAIT_S * _STEPS_AT_ONCE)

    def step(self) -> Step:
        server = self._server
        before = server.motor_commands
        step = self._advance()
        if server.wait(lambda: server.motor_commands > before, _ANSWER_WAIT_S):
            # PX4 answers two steps with one command if it gets them together.
            server.wait(
                lambda: server.motor_commands >= before + _STEPS_AT_ONCE, _SECOND_ANSWER_WAIT_S
            )
            self.lost_steps += self._unanswered * _STEPS_AT_ONCE
            self._unanswered = 0
            # Two steps can reach PX4 as one, and then its sample leaves a step later.
            self._px4.link.catch_up(server.time_us - STEP_US, _STEPS_AT_ONCE * STEP_US)
            if fixes := self._gps.due(server.time_us, step.state):
                self._px4.link.deliver(fixes)
            return step
        self._unanswered += 1
        if death := self._px4.death():
            raise FirmwareError(death)
        if self._unanswered >= _HUNG_AFTER_REQUESTS:
            raise FirmwareError(f"PX4 hung: no motor output for {_HUNG_AFTER_REQUESTS} steps")
        return step

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._px4.link.exchange(frames)

    def place(self, name: str, solid: Solid | None) -> None:
        old = self._placed.pop(name, None)
        if (
            old
            and solid
            and old.shape == solid.shape
            and (old.half_size_m == solid.half_size_m).all()
        ):
            pose = sdf_writer.in_enu(solid.pose_ned)
            place = dict(zip("xyz", pose.position_m.tolist(), strict=True))
            turn = dict(zip("wxyz", to_quaternion(pose.rotation), strict=True))
            self._server.request("set_pose", {"name": name, "position": place, "orientation": turn})
        else:
            if old:
                self._server.request("remove", {"name": name, "type": "MODEL"})
            if solid:
                self._server.request("create", {"sdf": sdf_writer.obstacle_sdf(solid)})
        if solid:
            self._placed[name] = solid

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        self._gps.drift(bias_ned_m_s, _STEPS_AT_ONCE * STEP_US / 1e6)
        if force_ned_n.any():  # it acts for one of the steps only
            force = dict(zip("xyz", NED_FROM_ENU @ force_ned_n * _STEPS_AT_ONCE, strict=True))
            entity = {"name": world_file.VEHICLE_ENTITY, "type": "MODEL"}
            self._server.request("wrench", {"entity": entity, "wrench": {"force": force}})

    def _warm_up(self) -> None:
        """Runs until the clock advances and the camera shows the world at the right range."""
        server = self._server
        deadline = time.monotonic() + _BOOT_WAIT_S
        # What is published before our subscriptions are discovered is lost.
        while not (server.has_stepped() and server.depth_frames):
            if time.monotonic() > deadline:
                what = (
                    "no depth image (is ogre2 with EGL installed?)" if server.poses else "no clock"
                )
                raise server.failure(f"Gazebo gave {what} within {_BOOT_WAIT_S:.0f} s")
            server.step(_STEPS_AT_ONCE)
            server.wait(server.has_stepped, 1.0)
        step = self._advance()
        while step.picture is None:
            step = self._advance()

        sensor = self._setup.vehicle.sensor
        eye = Pose(np.array(step.state[:3]), from_quaternion(step.state[6:])) @ sensor.mount_frd
        expected_m = cast(self._setup.world.visuals, eye, sensor.rays, sensor.max_range_m)
        known = np.isfinite(expected_m)
        error_m = np.abs(step.picture.ranges_m()[known] - expected_m[known])
        if known.any() and not np.median(error_m) < _CAMERA_TOLERANCE_M:
            raise server.failure("the depth camera does not show the floor at its known range")

    def _advance(self) -> Step:
        server, sensor = self._server, self._setup.vehicle.sensor
        server.step(_STEPS_AT_ONCE)
        server.expect(server.has_stepped, "the vehicle's pose")
        time_s = server.time_us / 1e6
        if time_s - self._last_picture_s > 1 / sensor.rate_hz + _RENDER_LAG_S:
            server.expect(lambda: server.depth_frames, "a depth image")
        picture = None
        if server.depth_frames:
            self._last_picture_s, pixels = server.depth_frames.popleft()
            picture = Picture(self._last_picture_s, partial(self._ranges_m, pixels))

        others = [
            name
            for name in server.contacts
            if not name.startswith(f"{world_file.VEHICLE_ENTITY}::")
        ]
        server.contacts.clear()
        return Step(time_s, self._state(), picture, others[0] if others else None)

    def _ranges_m(self, pixels: bytes) -> Floats:
        sensor = self._setup.vehicle.sensor
        if len(pixels) != 4 * sensor.width * sensor.height:
            raise RigError(f"the depth image is not {sensor.width} x {sensor.height} floats")
        return sensor.ranges_from_depth(np.frombuffer(pixels, dtype="<f4"))

    def _state(self) -> tuple[float, ...]:
        (before_s, before), (now_s, now) = self._server.poses[0], self._server.poses[-1]
        east, north, up = now[:3]
        velocity = [
            (b - a) / (now_s - before_s or 1) for a, b in zip(before[:3], now[:3], strict=True)
        ]
        return (north, east, -up, velocity[1], velocity[0], -velocity[2], *ned_attitude(now[3:]))
