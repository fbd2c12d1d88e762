"""Writes an incident in a few ways, flies them, and keeps the one that is closest to the log."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

from rich.console import Console

from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.runner import Selection, run_scenarios
from cbfgate.config.options import Options
from cbfgate.config.settings import Settings
from cbfgate.gate._incident.comparison import SAME_DISTANCE_M, Comparison
from cbfgate.gate._incident.files import Writer
from cbfgate.gate._incident.log import FlightLog
from cbfgate.gate._incident.scene import Scene
from cbfgate.report import terminal
from cbfgate.verdict.run import RunVerdict

_UNSTEERED_S = (3.0, 1.5, 0.0)  # before the incident


class Attempts:
    """The first is written at once, so that it is there wherever the flight takes place."""

    def __init__(
        self,
        flight: FlightLog,
        scenes: Iterator[Scene],
        scenario: Path,
        settings: Settings,
        known: Mapping[str, float],
        may_replace: bool,
    ) -> None:
        self._flight, self._settings = flight, settings
        self._writers = (
            Writer(flight, scene, scenario, settings, known, unsteered_s)
            for scene in scenes
            for unsteered_s in _UNSTEERED_S
        )
        self.kept = next(self._writers)
        self.kept.write(may_replace)
        self.selection = Selection([str(scenario)])

    def fly(self, options: Options, console: Console, out: Path, most: int) -> RunVerdict:
        tried: list[tuple[float, Writer]] = []
        for writer in itertools.chain([self.kept], itertools.islice(self._writers, most - 1)):
            if tried:
                terminal.say(console, f"Try {len(tried) + 1} of {most}, to come closer to the log")
            run = self._fly(writer, options, Console(quiet=True) if tried else console, out)
            tried.append((self._miss_m(run, out), writer))
            if tried[-1][0] <= SAME_DISTANCE_M / 2 or run.problems:
                return run
        best = min(tried, key=lambda attempt: attempt[0])[1]
        return run if best is self.kept else self._fly(best, options, Console(quiet=True), out)

    def comparison(self, out: Path) -> Comparison | None:
        folder = RunFolder(out)
        record = next(map(folder.record, folder.planned()), None)
        return Comparison.of(self._flight, self.kept.scene, record) if record else None

    def _fly(self, writer: Writer, options: Options, console: Console, out: Path) -> RunVerdict:
        self.kept = writer
        writer.write(may_replace=True)
        return run_scenarios(options, self.selection, out, console)

    def _miss_m(self, run: RunVerdict, out: Path) -> float:
        """A breach of the clearance that does not fail again counts as a wide miss."""
        if not (found := self.comparison(out)):
            return float("inf")
        is_lost = found.logged_least_m < self._settings.limits.clearance_m and run.verdict != "fail"
        return abs(found.flown_least_m - found.logged_least_m) + (SAME_DISTANCE_M if is_lost else 0)
