"""A paused Gazebo server that is stepped on request, and what it has published so far."""

import json
import os
import select
import socket
import time
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from cbfgate.base.errors import RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import Child
from cbfgate.link.sockets import LOOPBACK
from cbfgate.rigs.base import STEP_US, Setup
from cbfgate.rigs.gazebo import bridge
from cbfgate.rigs.gazebo.install import SIM_VERSION, system_python
from cbfgate.rigs.gazebo.world_file import VEHICLE, WORLD, write_world
from cbfgate.world.sdf_xml import model_folders
from cbfgate.world.sensor import Lidar

_WAIT_S = 60.0  # loading shaders in software takes long on a small machine
_LOOK_S = 0.25


class Server:
    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self.time_us = 0
        self.poses: deque[tuple[float, tuple[float, ...]]] = deque(maxlen=2)
        self.depth_frames: deque[tuple[float, bytes]] = deque()
        self.contacts: list[str] = []
        self.motor_commands = 0
        self._unread = bytearray()
        self._log = setup.folder / "gazebo.log"
        self._cleanup = cleanup
        self._children: dict[str, Child] = {}

        # Loopback and a partition of its own keep this flight from every other, and off the LAN.
        self.environment = {"GZ_IP": LOOPBACK, "GZ_PARTITION": f"cbfgate-{uuid.uuid4().hex}"}
        folders = (
            *model_folders(setup.world.path.parent),
            *model_folders(setup.vehicle.path.parent.parent),
        )
        resources = {"GZ_SIM_RESOURCE_PATH": os.pathsep.join(map(str, dict.fromkeys(folders)))}
        self._env = {**os.environ, **self.environment, **resources}

        world_file = (setup.folder / "world.sdf").resolve()
        gui = setup.options.gui
        write_world(setup.world, setup.vehicle, world_file, gui)
        sim = ["gz", "sim", "--force-version", SIM_VERSION]
        seed = ["--seed", str(1 + sum(setup.seed) % 2**30)]
        self._start(
            "Gazebo", [*sim, "-s", "--headless-rendering", "-v", "2", *seed, str(world_file)]
        )
        if gui:
            self._start("Gazebo's window", [*sim, "-g"])

        sensor = setup.vehicle.sensor
        prefix = "" if sensor.topic[0] == "/" else f"/world/{WORLD}/model/{VEHICLE}/"
        topics = {
            bridge.POSE_KIND: f"/model/{VEHICLE}/pose",
            bridge.SCAN_KIND if isinstance(sensor, Lidar) else bridge.DEPTH_KIND: prefix
            + sensor.topic,
            bridge.CONTACT_KIND: "/contacts",
            bridge.MOTORS_KIND: f"/{VEHICLE}/command/motor_speed",
        }
        self._news = self._start_bridge(
            "listen",
            WORLD,
            VEHICLE,
            json.dumps(setup.vehicle.base_flu_m.tolist()),
            *(f"{k.decode()}={t}" for k, t in topics.items()),
        )
        self._requests = self._start_bridge("request", WORLD)

    def request(self, service: str, fields: dict[str, Any]) -> None:
        """Served in order, so whatever is requested before a step is there in that step."""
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
        if not self.wait(done, _WAIT_S):
            raise self.failure(f"Gazebo did not send {what} within {_WAIT_S:.0f} s")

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

    def _start(self, name: str, command: list[str], pass_fds: tuple[int, ...] = ()) -> None:
        self._children[name] = Child(command, self._log, env=self._env, pass_fds=pass_fds)
        self._cleanup.callback(self._children[name].stop)

    def _start_bridge(self, role: str, *arguments: str) -> socket.socket:
        ours, theirs = socket.socketpair()
        self._cleanup.enter_context(ours)
        with theirs:
            command = [system_python(), bridge.__file__, str(theirs.fileno()), role, *arguments]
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
