"""The px4 rig: real PX4 in lockstep with the built-in simulation."""

import select
import socket
import struct
import time
from contextlib import ExitStack

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import FirmwareError, RigError
from cbfgate.link.messages import Frame, split_frames
from cbfgate.link.sockets import LOOPBACK
from cbfgate.rigs.base import STEP_US, Setup, Step
from cbfgate.rigs.claims import keep_to_one_core
from cbfgate.rigs.px4 import boot, hil
from cbfgate.rigs.px4.process import Px4Process
from cbfgate.rigs.simulation import Simulation
from cbfgate.world.solids import Solid

_BOOT_WAIT_S = 90.0  # it takes seconds, but over 30 on a badly overloaded machine
_BOOT_STEP_WAIT_S = 0.002
_ANSWER_WAIT_S = 0.5
_HUNG_AFTER_STEPS = 8
_ACTUATOR_CONTROLS = struct.Struct("<QQ16fB")  # time, flags, outputs, mode


class Px4Rig:
    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self._simulation = Simulation(setup)
        self._sensors = hil.Sensors(setup.seed)
        self._outputs: list[float] = []
        self._answered_us = 0
        self._unread = b""
        self._unanswered_steps = 0
        self.lost_steps = 0

        keep_to_one_core(cleanup)
        server = cleanup.enter_context(socket.create_server((LOOPBACK, 0)))
        start = f"simulator_mavlink start -t {LOOPBACK} {server.getsockname()[1]}"
        parameters = hil.PARAMETERS | boot.motor_functions(setup.vehicle, "PWM_MAIN")
        self._px4 = Px4Process(setup, cleanup, start, parameters, {})
        self.system_id = self._px4.system_id

        deadline = time.monotonic() + _BOOT_WAIT_S
        while not select.select([server], [], [], 0.05)[0]:
            self._has_booted(deadline, "connect to the simulator")
        self._socket = cleanup.enter_context(server.accept()[0])
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # PX4 needs time to pass while it boots, but cannot answer yet.
        while not (self._has_booted(deadline, "finish booting") and self._answered_us):
            self._advance(_BOOT_STEP_WAIT_S)
            time.sleep(_BOOT_STEP_WAIT_S)

    def step(self) -> Step:
        step = self._advance(_ANSWER_WAIT_S)
        if self._answered_us >= self._simulation.time_us:
            self.lost_steps += self._unanswered_steps  # only now is it known not to be a hang
            self._unanswered_steps = 0
            self._px4.link.catch_up(self._simulation.time_us, STEP_US)
            return step
        self._unanswered_steps += 1
        if death := self._px4.death():
            raise FirmwareError(death)
        if self._unanswered_steps >= _HUNG_AFTER_STEPS:
            raise FirmwareError(f"PX4 hung: no motor output for {_HUNG_AFTER_STEPS} steps")
        return step

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._px4.link.exchange(frames)

    def place(self, name: str, solid: Solid | None) -> None:
        self._simulation.place(name, solid)

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        self._simulation.body.outside_force_ned_n = force_ned_n.tolist()
        self._sensors.gps.drift(bias_ned_m_s, STEP_US / 1e6)

    def _has_booted(self, deadline: float, expected: str) -> bool:
        if time.monotonic() > deadline:
            raise RigError(f"PX4 did not {expected} within {_BOOT_WAIT_S:.0f} s")
        return self._px4.has_booted()

    def _advance(self, wait_s: float) -> Step:
        step = self._simulation.step(self._outputs)
        time_us = self._simulation.time_us
        deadline = time.monotonic() + wait_s
        try:
            self._socket.settimeout(wait_s)
            self._socket.sendall(self._sensors.readings(time_us, self._simulation.body))
            while self._answered_us < time_us and time.monotonic() < deadline:
                self._read_answers()
        except TimeoutError:
            pass
        except ConnectionError:
            time.sleep(wait_s)  # lets the process finish dying, so that its exit code is known
        return step

    def _read_answers(self) -> None:
        data = self._socket.recv(65536)
        if not data:
            raise ConnectionResetError
        self._unread += data
        for frame in split_frames(self._unread):
            self._unread = self._unread[len(frame.data) :]
            if frame.message_id == mavlink.MAVLINK_MSG_ID_HIL_ACTUATOR_CONTROLS:
                payload = frame.payload(_ACTUATOR_CONTROLS.size)
                self._answered_us, _, *outputs, mode = _ACTUATOR_CONTROLS.unpack(payload)
                self._outputs = outputs if mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED else []
