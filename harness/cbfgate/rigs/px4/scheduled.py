"""Real PX4 under our scheduler (native/px4_scheduler), which makes its flights repeat exactly.

All that PX4 is given goes into a journal. A second PX4 that is given the journal makes the very
same filter calls, so a call that seemed slow can be timed again, and a flight that went wrong can
be logged in full.
"""

import shutil
import socket
import struct
import tempfile
import time
import weakref
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from cbfgate import _native
from cbfgate.base._scratch import scratch_folder
from cbfgate.base.errors import FirmwareError, RigError
from cbfgate.filters import registry
from cbfgate.link.messages import Frame, as_frames
from cbfgate.link.sockets import LOOPBACK
from cbfgate.rigs.base import STEP_US, ULOG, Setup, Step
from cbfgate.rigs.claims import keep_to_one_core
from cbfgate.rigs.px4 import _boot as boot
from cbfgate.rigs.px4 import hil
from cbfgate.rigs.px4.controller import BOOT_WAIT_S, FIRST_READING_US, Px4Side
from cbfgate.rigs.px4.process import Px4Process

_LOOK_INTERVAL_US = 250_000
_HUNG_AFTER_CPU_S = 2.0  # in one step, which takes some 50 us
_HUNG_AFTER_LOOKS_ASLEEP = 20


class _ScheduledPx4:
    def __init__(self, setup: Setup, cleanup: ExitStack, journal: int = -1) -> None:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        cleanup.enter_context(ours)
        timeout = struct.pack("ll", 0, _LOOK_INTERVAL_US)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, timeout)
        start = f"simulator_mavlink start -t {LOOPBACK} {_native.SIMULATOR_PORT}"
        parameters = hil.PARAMETERS | boot.motor_functions(setup.vehicle, "PWM_MAIN")
        with theirs:
            self.process = Px4Process(setup, cleanup, start, parameters, {}, theirs.fileno())
        self.turns = _native.Turns(ours.fileno(), len(setup.vehicle.rotors), journal)
        self.await_rest()

    def await_rest(self) -> None:
        """Waits until none of PX4's threads can run, and raises if PX4 dies or hangs. A hang is
        told by PX4's own CPU time and state, so a busy host is not taken for one."""
        turns, process = self.turns, self.process
        deadline, first_cpu_s, looks_asleep = time.monotonic() + BOOT_WAIT_S, None, 0
        while not turns.finish():
            if turns.closed:
                death = process.await_death()
                if not turns.has_booted:
                    process.has_booted()  # raises, and quotes the log
                raise FirmwareError(death)
            cpu_s, is_asleep = process.activity()
            first_cpu_s = cpu_s if first_cpu_s is None else first_cpu_s
            looks_asleep = (looks_asleep + 1) * is_asleep
            if cpu_s - first_cpu_s > _HUNG_AFTER_CPU_S * (1 if turns.has_booted else 10):
                process.name_the_busy_thread()
                raise FirmwareError("PX4 hung: one of its threads runs on and never waits")
            if turns.has_booted and looks_asleep > _HUNG_AFTER_LOOKS_ASLEEP:
                raise FirmwareError("PX4 hung: it waits for something that the rig cannot give")
            if not turns.has_booted and time.monotonic() > deadline:
                raise RigError(f"PX4's start-up script stood still for {BOOT_WAIT_S:.0f} s")


class ScheduledController(Px4Side):
    def __init__(self, setup: Setup, body: _native.RigidBody, cleanup: ExitStack) -> None:
        super().__init__(setup)
        self._setup, self._body = setup, body
        self._journal = tempfile.TemporaryFile()  # noqa: SIM115 - it is read after the flight
        weakref.finalize(self, self._journal.close)
        self._px4 = _ScheduledPx4(setup, cleanup, self._journal.fileno())
        self._turns, self.system_id = self._px4.turns, self._px4.process.system_id
        self._answer = partial(self._turns.step, self._sensors.compiled, body)
        self._is_booting = True

    def has_booted(self) -> bool:
        turns = self._turns
        self._is_booting = not (turns.has_booted and turns.answered_us)
        if self._is_booting and turns.time_us > self._uptime_us + BOOT_WAIT_S * 1e6:
            raise RigError(f"PX4 did not finish booting within {BOOT_WAIT_S:.0f} simulated s")
        if not self._is_booting:
            self._px4.process.require_parameters()
        return not self._is_booting

    def control(self, step: Step) -> Sequence[float]:
        time_us = round(step.time_s * 1e6) + self._uptime_us
        if time_us < FIRST_READING_US:
            return ()
        return self._settled(self._answer(time_us), time_us)

    def _fly(
        self,
        outputs: Sequence[float],
        from_us: int,
        leeway: tuple[int, Sequence[float], float],
        rows: list[tuple[float, ...]],
    ) -> tuple[int, Sequence[float]]:
        """Steps PX4 and the body in compiled code. Returns the number of steps, and the outputs."""
        turns, clock = self._turns, (from_us, self._uptime_us, STEP_US)
        most, centre_m, room_m = leeway
        most = 1 if self._unanswered_steps else most  # or an answer between two misses is lost
        parts = self._sensors.compiled, self._body, outputs
        steps, is_answered = turns._fly(*parts, *clock, most, centre_m, room_m, rows)
        time_us = from_us + self._uptime_us + steps * STEP_US
        return steps, self._settled(turns.outputs if is_answered else None, time_us)

    def _settled(self, outputs: Sequence[float] | None, time_us: int) -> Sequence[float]:
        """The motor outputs for the step at `time_us`. If `outputs` is None, this waits for PX4,
        and counts a miss if there is still no answer."""
        if outputs is None:
            if self._turns.time_us != time_us:
                self._px4.await_rest()
            outputs = self._turns.outputs
            if self._turns.answered_us < time_us and not self._is_booting:
                self._count_a_miss()
                return outputs
        if self._unanswered_steps:
            self._count_an_answer()
        return outputs

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        """Queues frames for the start of PX4's next step, and returns what PX4 has sent."""
        return as_frames(self._turns.exchange(b"".join([frame.data for frame in frames])))

    def repeat_debug(self, times_us: Collection[int]) -> list[Frame]:
        """The debug messages of those times on PX4's clock, from a PX4 that flies it again."""
        found: dict[int, Frame] = {}
        debug = registry.of(self._setup.options).debug
        with scratch_folder() as scratch, ExitStack() as cleanup:
            for frame in self._replay(replace(self._setup, folder=scratch), cleanup):
                if (
                    debug
                    and frame.message_id == debug.id
                    and (time_us := debug.time_us(frame)) in times_us
                ):
                    found[time_us] = frame
                    if len(found) == len(times_us):
                        break
        return list(found.values())

    def log_in_full(self) -> None:
        """Replaces the flight's brief ULog with that of a PX4 which flies it all again."""
        with scratch_folder() as scratch:
            setup = replace(self._setup, folder=scratch, logs_in_full=True)
            with suppress(FirmwareError, RigError), ExitStack() as cleanup:  # as it did before
                deque(self._replay(setup, cleanup), maxlen=0)
            with suppress(FileNotFoundError):
                shutil.move(setup.folder / ULOG, self._setup.folder / ULOG)

    def _replay(self, setup: Setup, cleanup: ExitStack) -> Iterator[Frame]:
        self._turns.flush_journal()
        keep_to_one_core(cleanup)
        px4 = _ScheduledPx4(setup, cleanup)
        while px4.turns.begin_from(self._journal.fileno()):
            px4.await_rest()
            yield from as_frames(px4.turns.exchange(b""))
