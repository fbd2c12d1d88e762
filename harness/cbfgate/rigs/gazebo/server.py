"""A stock Gazebo server, kept paused and stepped through its Python bindings.

It is flown when CBFGATE_GZ_PYTHON asks for it, or when the faster Stepper cannot be compiled.
"""

import json
import os
import re
import select
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbfgate.base.errors import RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import Child
from cbfgate.link.sockets import LOOPBACK
from cbfgate.rigs.base import STEP_US, Setup
from cbfgate.rigs.gazebo import bridge, install
from cbfgate.rigs.gazebo.world_file import (
    VEHICLE,
    VEHICLE_ENTITY,
    WORLD,
    add_bridge_systems,
    write_world,
)
from cbfgate.world import _sdf_writer as sdf_writer
from cbfgate.world.frames import from_quaternion, to_quaternion
from cbfgate.world.sdf_xml import model_folders
from cbfgate.world.sensor import Lidar
from cbfgate.world.solids import Solid

WAIT_S = 60.0  # loading shaders in software takes long on a small machine
_NOT_LOADED = re.compile(r"Requested plugin name: \[gz::sim::systems::(Physics|Sensors|Multi\w+)")
_LOOK_S = 0.25
_CONTACT_HELD_S = 0.025  # a contact sensor speaks at 50 Hz, and is silent without contact
_SIM = ["gz", "sim", "--force-version", install.SIM_VERSION]


class Reading(NamedTuple):
    """The state of base_link after a step, in Gazebo's ENU frame and on its clock."""

    time_s: float
    pose: Sequence[float]  # position, then attitude (w, x, y, z)
    velocity_m_s: Sequence[float]
    rate_rad_s: Sequence[float]
    touched: list[str]
    frame: tuple[float, bytes] | None


class Server:
    contacts: list[str]
    _touched: tuple[float, list[str]]

    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self._setup, self._cleanup, self._gazebo = setup, cleanup, install.ensure()
        self._log = setup.folder / "gazebo.log"
        self._children: dict[str, Child] = {}

        # Loopback and a partition of its own keep this flight from every other, and off the LAN.
        self.environment = {"GZ_IP": LOOPBACK, "GZ_PARTITION": f"cbfgate-{uuid.uuid4().hex}"}
        folders = (
            *model_folders(setup.world.path.parent),
            *model_folders(setup.vehicle.path.parent.parent),
        )
        resources = {"GZ_SIM_RESOURCE_PATH": os.pathsep.join(map(str, dict.fromkeys(folders)))}
        self._env = {**self._gazebo.environment(), **self.environment, **resources}

        world_file = (setup.folder / "world.sdf").resolve()
        write_world(setup.world, setup.vehicle, world_file, setup.options.gui)
        topic = setup.vehicle.sensor.topic
        prefix = "" if topic[0] == "/" else f"/world/{WORLD}/model/{VEHICLE}/"
        self.depth_topic = prefix + topic
        self._launch(world_file, self.depth_topic, str(1 + sum(setup.seed) % 2**30))
        if setup.options.gui:
            self._start("Gazebo's window", [*_SIM, "-g"])

    def advance(
        self, speeds_rad_s: Sequence[float], force_enu_n: Sequence[float], frame_wait_s: float
    ) -> Reading:
        """Takes one step. Unless `frame_wait_s` is negative, it then waits up to that long for a
        depth frame, and the reading has the oldest."""
        self.request("motors", {"velocity": list(speeds_rad_s)})
        if any(force_enu_n):
            force = dict(zip("xyz", force_enu_n, strict=True))
            entity = {"name": VEHICLE_ENTITY, "type": "MODEL"}
            self.request("wrench", {"entity": entity, "wrench": {"force": force}})
        self.step(1)
        self.expect(self.has_stepped, "the vehicle's pose")
        has_frame = frame_wait_s >= 0 and self.wait(lambda: self.depth_frames, frame_wait_s)

        (_, before), (time_s, now) = self.poses[0], self.poses[-1]
        turn = from_quaternion(now[3:]) @ from_quaternion(before[3:]).T
        changes = np.subtract(now[:3], before[:3]), (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
        velocity, rate = (np.array(changes) * 1e6 / STEP_US).tolist()
        if self.contacts:
            others = [name for name in self.contacts if not name.startswith(VEHICLE_ENTITY)]
            self._touched, self.contacts = (time_s, others), []
        touched = self._touched[1] if time_s - self._touched[0] < _CONTACT_HELD_S else []
        frame = self.depth_frames.popleft() if has_frame else None
        return Reading(time_s, now, velocity, rate, touched, frame)

    def require_systems(self) -> None:
        """Raises if Gazebo could not load a needed system, since Gazebo itself just runs on."""
        if found := _NOT_LOADED.search(self._log.read_text(errors="replace")):
            raise self.failure(f"Gazebo cannot load its {found[1]} system")

    def watch(self, is_wanted: bool) -> None:
        """Drops the depth frames that have piled up. The bridge stays subscribed in either case."""
        self.depth_frames.clear()

    def create(self, solid: Solid) -> None:
        self.request("create", {"sdf": sdf_writer.obstacle_sdf(solid)})

    def move(self, solid: Solid) -> None:
        pose = sdf_writer.in_enu(solid.pose_ned)
        place = dict(zip("xyz", pose.position_m.tolist(), strict=True))
        turn = dict(zip("wxyz", to_quaternion(pose.rotation), strict=True))
        self.request("set_pose", {"name": solid.name, "position": place, "orientation": turn})

    def remove(self, name: str) -> None:
        self.request("remove", {"name": name, "type": "MODEL"})

    def request(self, service: str, fields: dict[str, Any]) -> None:
        """Sends a request to Gazebo. Requests are served in order, so one that is made before a
        step takes effect in that step."""
        try:
            self._requests.sendall(json.dumps([service, fields]).encode() + b"\n")
        except ConnectionError:
            raise self.failure("the bridge to Gazebo has ended") from None

    def step(self, count: int) -> None:
        self.request("control", {"pause": True, "multi_step": count})
        self.time_us += count * STEP_US

    def has_stepped(self) -> bool:
        return bool(self.poses) and round(self.poses[-1][0] * 1e6) >= self.time_us

    def expect(self, done: Callable[[], object], what: str) -> None:
        if not self.wait(done, WAIT_S):
            raise self.failure(f"Gazebo did not send {what} within {WAIT_S:.0f} s")

    def wait(self, done: Callable[[], object], wait_s: float) -> bool:
        deadline = time.monotonic() + wait_s
        while not done():
            left_s = deadline - time.monotonic()
            if select.select([self._news], [], [], max(0.0, min(left_s, _LOOK_S)))[0]:
                self._read()
                continue
            for name, child in self._children.items():
                if child.exit_code() is not None:
                    raise self.failure(f"{name} {child.describe_exit()}")
            if left_s <= _LOOK_S:
                return False
        return True

    def failure(self, what: str) -> RigError:
        return RigError(f"{what}. {self._log} ends:\n{last_lines(self._log)}")

    def _launch(self, world_file: Path, topic: str, seed: str) -> None:
        self.time_us = self.motor_commands = 0
        self.poses: deque[tuple[float, tuple[float, ...]]] = deque(maxlen=2)
        self.depth_frames: deque[tuple[float, bytes]] = deque()
        self.contacts, self._touched = [], (0.0, [])
        self._unread = bytearray()

        add_bridge_systems(world_file)
        options = ["-s", "--headless-rendering", "-v", "2", "--seed", seed]
        self._start("Gazebo", [*_SIM, *options, str(world_file)])
        vehicle = self._setup.vehicle
        topics = {
            bridge.POSE_KIND: f"/model/{VEHICLE}/pose",
            bridge.SCAN_KIND if isinstance(vehicle.sensor, Lidar) else bridge.DEPTH_KIND: topic,
            bridge.CONTACT_KIND: "/contacts",
        }
        listed = [f"{kind.decode()}={name}" for kind, name in topics.items()]
        base = json.dumps(vehicle.base_flu_m.tolist())
        self._news = self._start_bridge("listen", WORLD, VEHICLE, base, *listed)
        self._requests = self._start_bridge("request", WORLD)
        deadline = time.monotonic() + WAIT_S
        while not self.has_stepped():  # what is published before we are discovered is lost
            if time.monotonic() > deadline:
                raise self.failure(f"Gazebo gave no clock within {WAIT_S:.0f} s")
            self.step(1)
            self.wait(self.has_stepped, 1.0)

    def _start(self, name: str, command: list[str], pass_fds: tuple[int, ...] = ()) -> None:
        is_bridge = command[0] == self._gazebo.python
        env = self._gazebo.python_environment() | self.environment if is_bridge else self._env
        self._children[name] = Child(command, self._log, env=env, pass_fds=pass_fds)
        self._cleanup.callback(self._children[name].stop)

    def _start_bridge(self, role: str, *arguments: str) -> socket.socket:
        ours, theirs = socket.socketpair()
        self._cleanup.enter_context(ours)
        with theirs:
            command = [self._gazebo.python, bridge.__file__, str(theirs.fileno()), role, *arguments]
            self._start(f"the {role} bridge", command, (theirs.fileno(),))
        return ours

    def _read(self) -> None:
        data = self._news.recv(1 << 18)
        if not data:
            raise self.failure("the bridge to Gazebo has ended")
        self._unread += data
        while len(self._unread) >= bridge.HEADER.size:
            kind, time_s, size = bridge.HEADER.unpack_from(self._unread)
            end = bridge.HEADER.size + size
            if len(self._unread) < end:
                return
            body = bytes(self._unread[bridge.HEADER.size : end])
            del self._unread[:end]
            if kind == bridge.POSE_KIND:
                self.poses.append((time_s, bridge.POSE.unpack(body)))
            elif kind == bridge.MOTORS_KIND:
                self.motor_commands += 1
            elif kind in (bridge.DEPTH_KIND, bridge.SCAN_KIND):
                self.depth_frames.append((time_s, body))
            elif kind == bridge.CONTACT_KIND:
                self.contacts += body.decode().splitlines()
            else:
                raise self.failure(f"the bridge could not read a message: {body.decode()}")
