"""Gazebo in lockstep: our own server, stepper.cpp, which steps when it is told to."""

import socket
import struct
from collections.abc import Sequence
from pathlib import Path

from cbfgate.rigs.gazebo.server import WAIT_S, Reading, Server
from cbfgate.rigs.gazebo.world_file import VEHICLE_ENTITY, remove_sensors_system
from cbfgate.world import _sdf_writer as sdf_writer
from cbfgate.world.solids import Solid

_STEP, _CREATE, _REMOVE, _MOVE, _WATCH, _STOP_WATCHING = range(6)
_ORDER = struct.Struct("<II")
_REPORT = struct.Struct("<15dII")


class Stepper(Server):
    def advance(
        self, speeds_rad_s: Sequence[float], force_enu_n: Sequence[float], frame_wait_s: float
    ) -> Reading:
        self._order(_STEP, self._step_layout.pack(*force_enu_n, frame_wait_s, *speeds_rad_s))
        return self._report()

    def watch(self, is_wanted: bool) -> None:
        self._order(_WATCH if is_wanted else _STOP_WATCHING, b"")

    def create(self, solid: Solid) -> None:
        self._order(_CREATE, sdf_writer.obstacle_sdf(solid).encode())

    def move(self, solid: Solid) -> None:
        self._order(_MOVE, f"{solid.name} {sdf_writer.pose_text(solid.pose_ned)}".encode())

    def remove(self, name: str) -> None:
        self._order(_REMOVE, name.encode())

    def _launch(self, world_file: Path, topic: str, seed: str) -> None:
        remove_sensors_system(world_file)
        self._step_layout = struct.Struct(f"<{4 + len(self._setup.vehicle.rotors)}d")
        self._socket, theirs = socket.socketpair()
        self._cleanup.enter_context(self._socket)
        with theirs:
            command = [str(self._gazebo.stepper), str(theirs.fileno()), str(world_file)]
            topics = [sensor.topic for sensor in self._setup.vehicle.sensor.all]
            self._start("Gazebo", [*command, VEHICLE_ENTITY, seed, *topics], (theirs.fileno(),))
        timeout = struct.pack("ll", round(2 * WAIT_S), 0)  # settimeout() costs a call for each read
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeout)
        self._report()

    def _order(self, kind: int, body: bytes) -> None:
        try:
            self._socket.sendall(_ORDER.pack(kind, len(body)) + body)
        except ConnectionError:
            raise self.failure("Gazebo has ended") from None

    def _report(self) -> Reading:
        *v, names_size, frame_size = _REPORT.unpack(self._receive(_REPORT.size))
        touched = self._receive(names_size).decode().splitlines() if names_size else []
        frame = (v[14], self._receive(frame_size)) if frame_size else None
        return Reading(v[0], v[1:8], v[8:11], v[11:14], touched, frame)

    def _receive(self, size: int) -> bytes:
        data = b""
        try:
            while len(data) < size and (part := self._socket.recv(size - len(data))):
                data += part
        except BlockingIOError:
            raise self.failure(f"Gazebo did not answer within {2 * WAIT_S:.0f} s") from None
        except ConnectionError:
            pass
        if len(data) < size:
            raise self.failure("Gazebo has ended")
        return data
