"""Real PX4 as one side of a rig: each step's sensors are answered before the next is taken."""

import select
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.base.errors import FirmwareError, InputError, RigError
from cbfgate.config.releases import former_name
from cbfgate.firmware.build import Build
from cbfgate.link.messages import Frame
from cbfgate.link.sockets import LOOPBACK
from cbfgate.rigs.base import STEP_US, Setup, Step
from cbfgate.rigs.px4 import _boot as boot
from cbfgate.rigs.px4 import hil
from cbfgate.rigs.px4.process import Px4Process, why_unscheduled

BOOT_WAIT_S = 90.0  # it takes a second, but over 30 on a badly overloaded machine
# In v1.14, a module that starts in the clock's first second never sees a parameter change.
FIRST_READING_US = 1_100_000
_BOOT_STEP_S = 0.001
_ANSWER_WAIT_S = 0.5
_HUNG_AFTER_STEPS = 8


class Px4Side:
    """The base of both PX4 controllers: the simulated sensors, and the count of missed steps."""

    def __init__(self, setup: Setup) -> None:
        self._sensors = hil.Sensors(setup.seed, setup.settings.sensors.noise == "real")
        told = hil.PARAMETERS | {former_name(k): v for k, v in setup.parameters.items()}
        self._sensors.gps.receiver.delay_s = self._told_delay_s = told["EKF2_GPS_DELAY"] / 1000
        self._uptime_us = setup.uptime_s * 1_000_000
        self._unanswered_steps = self.lost_steps = 0

    def drift_gps(self, bias_ned_m_s: Floats) -> None:
        self._sensors.gps.drift(bias_ned_m_s, STEP_US / 1e6)

    def delay_gps(self, extra_s: float) -> None:
        if self._told_delay_s + extra_s < -1e-9:
            raise InputError(
                f"a fix cannot come {-extra_s:g} s early: EKF2_GPS_DELAY is only "
                f"{self._told_delay_s * 1000:g} ms, so raise that too"
            )
        self._sensors.gps.receiver.delay_s = self._told_delay_s + extra_s

    def steady_gps(self, is_steady: bool, down_error_m: float | None) -> None:
        self._sensors.gps.receiver.is_steady = is_steady
        if down_error_m is not None:
            self._sensors.gps.receiver.set_down_error(down_error_m)

    def _count_a_miss(self) -> None:
        self._unanswered_steps += 1
        if self._unanswered_steps >= _HUNG_AFTER_STEPS:
            raise FirmwareError(
                f"PX4 hung, or terminated the flight: no motor output for {_HUNG_AFTER_STEPS} steps"
            )

    def _count_an_answer(self) -> None:
        """Counts the misses before this answer as lost steps, now that they were not a hang."""
        self.lost_steps += self._unanswered_steps
        self._unanswered_steps = 0


class Px4Controller(Px4Side):
    """PX4 with its threads scheduled by the host, for a build that cannot take our scheduler."""

    def __init__(self, setup: Setup, body: _native.RigidBody, cleanup: ExitStack) -> None:
        super().__init__(setup)
        self._is_booting = True
        self.unrepeatable = why_unscheduled(Build.at(setup.options.px4).binary)

        # They are closed after PX4 is stopped, since it spins on a link that has closed.
        sockets = cleanup.enter_context(ExitStack())
        server = sockets.enter_context(socket.create_server((LOOPBACK, 0)))
        start = f"simulator_mavlink start -t {LOOPBACK} {server.getsockname()[1]}"
        parameters = hil.PARAMETERS | boot.motor_functions(setup.vehicle, "PWM_MAIN")
        self._px4 = Px4Process(setup, cleanup, start, parameters, {})
        self.system_id = self._px4.system_id
        self._deadline = time.monotonic() + BOOT_WAIT_S
        while not select.select([server], [], [], 0.05)[0]:
            self._script_has_ended("connect to the simulator")
        link = sockets.enter_context(server.accept()[0])
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._lockstep = _native.Lockstep(link.fileno(), len(setup.vehicle.rotors))
        parts = self._sensors.compiled, body, self._px4.link.compiled
        self._answer = partial(self._lockstep.step, *parts)

    def has_booted(self) -> bool:
        if self._is_booting and self._script_has_ended("finish booting"):
            self._is_booting = not self._lockstep.answered_us
        if not self._is_booting:
            self._px4.require_parameters()
        return not self._is_booting

    def control(self, step: Step) -> Sequence[float]:
        time_us = round(step.time_s * 1e6) + self._uptime_us
        if time_us < FIRST_READING_US:
            return ()
        if self._is_booting:  # it cannot answer yet, and its script needs the core
            time.sleep(_BOOT_STEP_S)
            return self._answer(time_us, STEP_US, 0.0) or ()
        if (outputs := self._answer(time_us, STEP_US, _ANSWER_WAIT_S)) is None:
            self._miss_a_step()
            return self._lockstep.outputs
        self._count_an_answer()
        return outputs

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._px4.link.exchange(frames)

    def _miss_a_step(self) -> None:
        if self._lockstep.closed:
            raise FirmwareError(self._px4.await_death())
        self._count_a_miss()

    def _script_has_ended(self, expected: str) -> bool:
        if time.monotonic() > self._deadline:
            raise RigError(f"PX4 did not {expected} within {BOOT_WAIT_S:.0f} s")
        return self._px4.has_booted()
