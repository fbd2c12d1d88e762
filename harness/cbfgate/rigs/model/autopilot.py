"""The model autopilot's commander: arming, modes, setpoints and their time-outs."""

import math
from typing import Any

from cbfgate import _native
from cbfgate.filters import registry
from cbfgate.link.monitor import Mode
from cbfgate.rigs.base import STEP_US, Setup
from cbfgate.rigs.model import defaults
from cbfgate.rigs.model.sticks import StickFlight, Target
from cbfgate.rigs.simulation import native_rotors
from cbfgate.world.frames import heading_rad

_INPUT_TIMEOUT_US = 1_000_000
_FREE = (math.nan,) * 3


class Autopilot:
    """The model autopilot's state: armed or not, its mode and its latest commands. Its local frame
    is the world's."""

    def __init__(self, setup: Setup, body: _native.RigidBody) -> None:
        self.body = body
        self.time_us = setup.uptime_s * 1_000_000
        self.armed = False
        self.mode = Mode.AUTO
        self.parameters = defaults.parameters(setup.options.filter)
        # PX4 learns this value during the take-off.
        self.parameters["MPC_THR_HOVER"] = setup.vehicle.hover_output
        self.controller = _native.Controller(
            native_rotors(setup.vehicle), registry.of(setup.options).is_ours
        )
        self.controller.configure(self.parameters)
        self._heard_us: dict[Mode, int] = {}
        self._offboard_target: Target = (_FREE, (0, 0, 0), _FREE, math.nan, math.nan)
        self._sticks = (0.0, 0.0, 0.0, 0.0)
        self._stick_flight = StickFlight(self.parameters, body.state)

    def set_parameter(self, name: str, value: float) -> None:
        self.parameters[name] = value
        self.controller.configure(self.parameters)

    def set_mode(self, mode: Mode) -> bool:
        """Enters the mode, and returns whether it could. AUTO holds the position. The other two
        modes need their input to be arriving."""
        state = self.controller.estimate
        if mode == Mode.AUTO:
            self.controller.command(state[:3], _FREE, _FREE, heading_rad(state[6:]), math.nan)
        elif not self._has_input(mode):
            return False
        elif mode == Mode.OFFBOARD:
            self.controller.command(*self._offboard_target)
        elif mode != self.mode:
            self._stick_flight = StickFlight(self.parameters, state)
        self.mode = mode
        return True

    def take_setpoint(self, message: Any) -> None:
        """Takes a SET_POSITION_TARGET_LOCAL_NED in the local frame as the offboard target."""
        names = ("x", "y", "z", "vx", "vy", "vz", "afx", "afy", "afz", "", "yaw", "yaw_rate")
        v = [
            math.nan if message.type_mask >> bit & 1 else getattr(message, name, math.nan)
            for bit, name in enumerate(names)
        ]
        self._offboard_target = (
            (v[0], v[1], v[2]),
            (v[3], v[4], v[5]),
            (v[6], v[7], v[8]),
            v[10],
            v[11],
        )
        self._heard_us[Mode.OFFBOARD] = self.time_us
        if self.mode == Mode.OFFBOARD:
            self.controller.command(*self._offboard_target)

    def take_sticks(self, message: Any) -> None:
        self._sticks = (message.x / 1000, message.y / 1000, message.z / 500 - 1, message.r / 1000)
        self._heard_us[Mode.POSITION] = self.time_us

    def step(self) -> list[float]:
        """Runs one control step, and returns the motor outputs. There are none while disarmed."""
        self.time_us += STEP_US
        if self.armed and self.mode != Mode.AUTO and not self._has_input(self.mode):
            self.set_mode(Mode.AUTO)
        if self.mode == Mode.POSITION:
            target = self._stick_flight.target(
                self._sticks, self.controller.estimate, STEP_US / 1e6
            )
            self.controller.command(*target)
            self.controller.set_sticks(self._sticks[:3])
        return self.controller.step(self.time_us, self.body, self.armed)

    def _has_input(self, mode: Mode) -> bool:
        return mode in self._heard_us and self.time_us - self._heard_us[mode] < _INPUT_TIMEOUT_US
