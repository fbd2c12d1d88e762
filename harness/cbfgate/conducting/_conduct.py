"""One flight from its boot to its verdict, over however many coroutines it is flown in."""

import os
import sysconfig
import traceback
from collections.abc import Awaitable, Callable
from typing import TypeVar

import pytest

from cbfgate._programs.process import ProgramError
from cbfgate.base.errors import FirmwareError, InputError, NeedsFirmware, NotClaimed, RigError
from cbfgate.base.files import last_lines, write_atomically
from cbfgate.checks import _acceptance
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RESULT_FILE
from cbfgate.config import _measures
from cbfgate.firmware import marks
from cbfgate.flight._aircraft import margin_advice
from cbfgate.flight.recorder import PROGRESS_FILE
from cbfgate.record import storage
from cbfgate.record.data import EventKind
from cbfgate.rigs.base import CONSOLE_LOG
from cbfgate.rigs.px4.memory_errors import memory_errors
from cbfgate.scenario._errors import NotObeyed, Stalled
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.leg import NotPassed
from cbfgate.verdict._skips import SKIPPED

T = TypeVar("T")
# All that can end a flight, which is then still judged. Of these, only bad input is raised.
ENDINGS = (Exception, Stalled, pytest.fail.Exception, pytest.skip.Exception)
_LIBRARIES = ("<", *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_OURS = (NotPassed, FirmwareError, RigError, InputError)


class Conduct:
    def __init__(self, drone: Drone, stall_s: float) -> None:
        self.drone, self._stall_s = drone, stall_s
        self.error: BaseException | None = None  # the first, which ended the flight
        self.has_begun = self.is_over = False

    async def fly(self, work: Callable[[], Awaitable[T]]) -> T:
        """Runs the scenario, or a fixture of it, on simulated time."""
        __tracebackhide__ = True
        self.drone.plan.setup.folder.mkdir(parents=True, exist_ok=True)
        self.has_begun = True
        try:
            return await self.drone.fly_on_the_clock(work, self._stall_s)
        except ENDINGS as error:
            self.error = self.error or error
            raise

    def close(self) -> None:
        """Ends the rig, and all that the scenario has started."""
        self.is_over = True
        self.error = self.error or self.drone.idle_error()
        self.drone.close()
        (self.drone.plan.setup.folder / PROGRESS_FILE).unlink(missing_ok=True)

    @property
    def scenarios_error(self) -> BaseException | None:
        """The error that ended the flight, if the scenario's own code raised it."""
        return None if isinstance(self.error, _OURS) else self.error

    def judged(self, note: str = "", logs_misses: bool = True) -> FlightResult:
        """Stores the record of the closed flight, and judges it. Bad input is raised instead."""
        drone, error = self.drone, self.error
        parts, folder, not_flown = drone.recorder.parts, drone.plan.setup.folder, why_unflown(error)
        if isinstance(error, InputError) and not not_flown:
            raise error
        if error:
            parts.account.log(*self._ending(error))
        for found in memory_errors(folder):
            parts.account.log("memory", found)
        storage.save(record := drone.recorder.record(), folder)
        result = judge(record)
        if not_flown and result.verdict != "fail":
            result = FlightResult(name=result.name, verdict="inconclusive", not_flown=not_flown)
        result.reason = "; ".join(filter(None, (result.reason, self._advice(result), note)))
        is_a_miss = result.counts_as != "pass" and not result.not_flown
        if logs_misses and is_a_miss and marks.MUTANT_VARIABLE not in os.environ:
            parts.log_in_full()
        return result

    def keep(self, result: FlightResult) -> None:
        write_atomically(self.drone.plan.setup.folder / RESULT_FILE, result.model_dump_json())

    def _ending(self, error: BaseException) -> tuple[EventKind, str]:
        folder, said = self.drone.plan.setup.folder, str(error).strip()
        if isinstance(error, NotPassed):
            return "note", "the scenario was stopped, since a check had failed"
        if why_unflown(error):
            return "note", said
        if isinstance(error, AssertionError | pytest.fail.Exception):
            return "assertion", f"{_origin(error)}: {said or 'assertion failed'}"
        if isinstance(error, NotObeyed):
            return "pilot", f"{error}{self.drone.recorder.parts.monitor.said_lately()}"
        if isinstance(error, ProgramError):
            return "program", said
        if isinstance(error, FirmwareError | RigError):
            log = folder / CONSOLE_LOG
            text = f"{error}\n  {log} ends:\n{last_lines(log)}"
            return "firmware" if isinstance(error, FirmwareError) else "rig", text
        (folder / "traceback.log").write_text("".join(traceback.format_exception(error)), "utf-8")
        return "scenario", f"{_origin(error)} raised {type(error).__name__}: {error}"

    def _advice(self, result: FlightResult) -> str:
        missed = {id_ for id_, _ in _acceptance.misses(result)}
        if result.counts_as != "fail" or not missed & {_measures.DISTANCE, _measures.NU1}:
            return ""
        setup = self.drone.plan.setup
        return margin_advice(self.drone.filter, setup.parameters, setup.limits.clearance_m)


def why_unflown(error: BaseException | None) -> str:
    """Why a flight that this error ended is listed as not flown, or nothing if it is judged."""
    if isinstance(error, NeedsFirmware):
        return f"{error}, which needs firmware"
    if isinstance(error, pytest.skip.Exception | pytest.xfail.Exception):
        return skipped(error.msg or "")
    return str(error) if isinstance(error, NotClaimed) else ""


def skipped(reason: str) -> str:
    return f"{SKIPPED}: {reason}" if reason else SKIPPED


def _origin(error: BaseException) -> str:
    """The file and line of the error's innermost frame outside a library."""
    frames = traceback.extract_tb(error.__traceback__)
    frames = [f for f in frames if f.name != "_interrupt"]  # type: ignore[assignment]
    frame = next((f for f in frames[::-1] if not f.filename.startswith(_LIBRARIES)), frames[-1])
    return f"{frame.filename}:{frame.lineno}"
