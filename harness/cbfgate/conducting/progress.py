"""Shows how far a run has come, from the files that the workers leave in the run's folder."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.report._brief import FEW_FLIGHTS
from cbfgate.report.terminal import STYLES, is_verbose, say
from cbfgate.verdict.explain import status

_POLL_S = 0.25
_LINES_IN_A_LOG, _MISSES_NAMED = 5, 3


@contextmanager
def showing_progress(console: Console, folder: RunFolder) -> Iterator[None]:
    """Shows progress as a bar on a terminal, and as a few plain lines elsewhere. The first misses
    are named at once."""
    done = threading.Event()

    def watch() -> None:
        columns = (
            BarColumn(30),
            MofNCompleteColumn(),
            TextColumn("{task.description}", markup=False),
        )
        is_log = not console.is_terminal
        with Progress(*columns, console=console, transient=True, disable=is_log) as bar:
            tracker, task = _Tracker(console, folder), bar.add_task("starting", total=None)
            is_last_look = False
            while not is_last_look:
                is_last_look = done.wait(_POLL_S)
                tracker.look()
                if tracker.total:
                    told = tracker.state() if tracker.total > 1 else "".join(folder.in_progress())
                    bar.update(
                        task, total=tracker.total, completed=len(tracker.ended), description=told
                    )

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class _Tracker:
    """Counts the flights that have ended, and prints the lines that stay on the screen."""

    def __init__(self, console: Console, folder: RunFolder) -> None:
        self._console, self._folder, self._started = console, folder, time.monotonic()
        self.total, self._misses = 0, 0
        self.ended: set[str] = set()

    def look(self) -> None:
        names = self._folder.planned()
        self.total = len(names)
        for name in names:
            if name not in self.ended and (result := self._folder.result(name)):
                self.ended.add(name)
                self._tell(result)

    def state(self) -> str:
        misses = f"{self._misses} did not pass" if self._misses else "none has failed"
        return misses + self._time_left()

    def _tell(self, result: FlightResult) -> None:
        is_miss = result.counts_as != "pass" and not result.not_flown
        self._misses += is_miss
        ended, is_log = len(self.ended), not self._console.is_terminal
        count = f"[{ended:>{len(str(self.total))}}/{self.total}]"
        names_all = is_verbose(self._console) or (is_log and self.total <= FEW_FLIGHTS)
        if names_all or (is_miss and self._misses <= _MISSES_NAMED):
            speed = result.sim_seconds / max(result.wall_seconds, 1e-3)
            line = f"{count} {status(result):13} {result.name} ({speed:.1f}x real time)"
            line = f"{count} {'not flown':13} {result.name}" if result.not_flown else line
            say(self._console, line + self._time_left(), STYLES[result.counts_as])
        elif is_log and ended * _LINES_IN_A_LOG % self.total < _LINES_IN_A_LOG:
            say(self._console, f"{count} {self.state()}")

    def _time_left(self) -> str:
        expected_s = self._folder.expected_seconds()
        done_s = sum(expected_s.get(name, 0) for name in self.ended)
        if not done_s or not expected_s.keys() - self.ended:
            return ""
        left_s = (time.monotonic() - self._started) * (sum(expected_s.values()) - done_s) / done_s
        left = f"{left_s / 60:.0f} min" if left_s > 100 else f"{left_s:.0f} s"
        return f", about {left} left"
