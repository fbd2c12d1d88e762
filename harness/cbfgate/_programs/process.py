"""A stepped program as a process: its answers, the CPU time of each step, and how it ended."""

import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from cbfgate._programs import lines
from cbfgate.base.errors import FirmwareError, InputError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import Child

T = TypeVar("T")
_START_S, _STEP_S, _DYING_S = 60.0, 10.0, 1.0  # of wall-clock time
_MOST_JOURNAL_BYTES, _MOST_LINE_BYTES = 2**28, 2**20
_MOST_REPLAYS = 3  # for one step that stays slow


class ProgramError(FirmwareError):
    """A program of the team's crashed, hung or fell silent. That fails the flight."""


@dataclass(frozen=True)
class Command:
    title: str  # as in "the sender"
    words: Sequence[str]
    folder: Path

    @classmethod
    def of(cls, title: str, program: str | Sequence[str], folder: Path) -> "Command":
        """`program` is a Python class as FILE.py:CLASS, or the words of a command."""
        host = sys.executable, "-u", "-m", f"{__package__}.host"
        return cls(title, [*host, program] if isinstance(program, str) else program, folder)

    def start(self, log: Path, variables: dict[str, str], talk: int | None = None) -> Child:
        try:
            return Child(self.words, log, self.folder, os.environ | variables, talk=talk)
        except OSError as error:
            raise InputError(
                f"cannot start {self.title}, {self.words[0]}, in {self.folder}: {error.strerror}"
            ) from None

    def failure(self, what: str, log: Path) -> ProgramError:
        said = last_lines(log)
        ending = f"{log} ends:\n{said}" if said else "It printed nothing"
        return ProgramError(f"{self.title} {what}\n  {ending}")


class _Running:
    def __init__(self, command: Command, log: Path, cleanup: ExitStack) -> None:
        self._command, self._log = command, log
        self._socket, theirs = socket.socketpair()
        cleanup.enter_context(self._socket)
        with theirs:
            self._child = command.start(log, {"PYTHONHASHSEED": "0"}, theirs.fileno())
        cleanup.callback(self._child.stop)
        self._answers = cleanup.enter_context(self._socket.makefile("rb"))
        self._pids: list[int] = []

    def step(self, request: bytes) -> tuple[list[list[str]], float]:
        """Sends a request. Returns the words of each line of the answer, and the CPU time."""
        wait_s, before_s = _STEP_S if self._pids else _START_S, self._cpu_s()
        self._socket.settimeout(wait_s)
        try:
            self._socket.sendall(request)
            answer = self._answer(time.monotonic() + wait_s)
        except TimeoutError:
            what = f"hung: it did not finish a step within {wait_s:g} s of wall-clock time"
            raise self._command.failure(what, self._log) from None
        except ConnectionError:
            raise self._command.failure(self._ending(), self._log) from None
        took_s = self._cpu_s() - before_s
        self._pids = self._pids or _family(self._child.pid)  # a script may have started the program
        return answer, max(took_s, 1e-6)

    def _answer(self, deadline: float) -> list[list[str]]:
        answer: list[list[str]] = []
        while text := self._answers.readline(_MOST_LINE_BYTES):
            mark, *words = text.decode(errors="replace").split() or [""]
            if time.monotonic() > deadline:
                raise TimeoutError
            if mark != lines.ANSWER_MARK:
                with self._log.open("ab") as log:
                    log.write(text)
            elif words == [lines.DONE]:
                return answer
            else:
                answer.append(words)
        raise ConnectionError

    def _ending(self) -> str:
        deadline = time.monotonic() + _DYING_S
        while self._child.exit_code() is None and time.monotonic() < deadline:
            time.sleep(0.01)
        if self._child.exit_code() is None:
            return "closed its standard output"
        return self._child.describe_exit()

    def _cpu_s(self) -> float:
        total_s = 0.0
        for pid in self._pids:
            with suppress(OSError):
                total_s += time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid gives it
        return total_s


class Stepped:
    """A team's program, stepped one request at a time.

    A busy host can only add to a step's time. So a step that seemed over the budget is timed again,
    in a second process that is given a journal of the same requests.
    """

    def __init__(self, command: Command, log: Path, budget_s: float, cleanup: ExitStack) -> None:
        self._command, self._log, self.budget_s = command, log, budget_s
        log.unlink(missing_ok=True)
        self._running = _Running(command, log, cleanup)
        self._journal = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._sizes: list[int] = []
        self._may_replay = True

    def step(
        self, request: bytes, read: Callable[[list[str]], T], is_timed: bool
    ) -> tuple[list[T], float]:
        """Takes one step. Returns each line of the answer as `read` parses it, and the CPU time."""
        answer, took_s = self._running.step(request)
        self._may_replay &= self._journal.tell() < _MOST_JOURNAL_BYTES
        if self._may_replay:
            self._sizes.append(self._journal.write(request))
        if is_timed and took_s > self.budget_s and self._may_replay:
            for _ in range(_MOST_REPLAYS):
                if (took_s := min(took_s, self._replayed_s())) <= self.budget_s:
                    break
            self._may_replay = took_s <= self.budget_s  # or the flight has failed in any case
        return [self._read(read, words) for words in answer], took_s

    def failure(self, what: str) -> ProgramError:
        return self._command.failure(what, self._log)

    def _read(self, read: Callable[[list[str]], T], words: list[str]) -> T:
        try:
            return read(words or [""])
        except ValueError as error:
            raise self.failure(f"answered {' '.join(words)[:80]!r}, but {error}") from None

    def _replayed_s(self) -> float:
        end = self._journal.tell()
        self._journal.seek(0)
        try:
            with ExitStack() as cleanup, suppress(ProgramError):
                again = _Running(self._command, Path(os.devnull), cleanup)
                return [again.step(self._journal.read(size))[1] for size in self._sizes][-1]
            return float("inf")
        finally:
            self._journal.seek(end)


def _family(pid: int) -> list[int]:
    """That process, and all below it."""
    children = ""
    with suppress(OSError):
        children = " ".join(p.read_text() for p in Path(f"/proc/{pid}").glob("task/*/children"))
    return [pid, *(below for child in children.split() for below in _family(int(child)))]
