"""The folder of a run. Workers, the terminal and containers all meet through its files."""

import fcntl
import itertools
import json
import os
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfgate.checks.result import FlightResult
from cbfgate.errors import InputError
from cbfgate.files import read_text, write_atomically
from cbfgate.options import Options
from cbfgate.report import verdict
from cbfgate.report.junit import to_junit
from cbfgate.report.margins import to_markdown
from cbfgate.report.verdict import RunVerdict

RESULT_FILE = "result.json"
PROGRESS_FILE = "progress"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.options_file = path / "options.json"
        self.pytest_log = path / "pytest.log"
        self._flights = path / "flights"
        self._plan = path / "plan.json"
        self._refusal = path / "refusal.txt"

    @contextmanager
    def claimed(self, unflown: RunVerdict, options: Options | None = None) -> Iterator[None]:
        """Replaces an earlier run's files, its verdict first. No other file is touched."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"cannot write results to {self.path}: {error.strerror}") from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is using {self.path}; pass another --out") from None
            self._clear()
            self.publish(unflown)
            if options:
                write_atomically(self.options_file, options.model_dump_json(indent=1))
            yield
        finally:
            os.close(lock)

    def _clear(self) -> None:
        reports = [self.path / name for name in (verdict.FILE_NAME, "junit.xml", "summary.md")]
        ours = [*reports, self.options_file, self.pytest_log, self._plan, self._refusal]
        taken = [path.name for path in (*ours, self._flights) if path.exists()]
        if taken and not (reports[0].exists() or self.options_file.exists()):
            raise InputError(
                f"{self.path} has a {taken[0]} that is not cbfgate's; pass another --out"
            )
        for path in ours:
            path.unlink(missing_ok=True)
        if self._flights.exists():
            shutil.rmtree(self._flights)

    def adopt(self, run: RunVerdict, sources: list[Path]) -> None:
        """Takes a verdict made from other folders, with copies of their flights."""
        here = self.path.resolve()
        if any(
            here == s.resolve() or self._flights.resolve() in s.resolve().parents for s in sources
        ):
            raise InputError(f"--out {self.path} would overwrite the run that is being read")
        with self.claimed(run):
            names = [flight.name for flight in run.flights]
            self.set_plan(names, run.selected)
            for flight, source in itertools.product(run.flights, sources):
                is_run = (source / verdict.FILE_NAME).exists()
                origin = RunFolder(source).flight(flight.name) if is_run else source
                if origin.is_dir():
                    copy = shutil.copytree(origin, self.flight(flight.name))
                    write_atomically(copy / RESULT_FILE, flight.model_dump_json(indent=1))

    def publish(self, run: RunVerdict) -> None:
        write_atomically(self.path / verdict.FILE_NAME, run.model_dump_json(indent=1) + "\n")
        write_atomically(self.path / "junit.xml", to_junit(run))
        write_atomically(self.path / "summary.md", to_markdown(run))

    def flight(self, name: str) -> Path:
        """The checksum keeps apart names that differ only in what a file name cannot hold."""
        readable = re.sub(r"[^A-Za-z0-9_.]+", "-", name).strip("-.")[:80]
        checksum = f"-{zlib.crc32(name.encode(errors='replace')):08x}" * (readable != name)
        return self._flights / f"{readable}{checksum}"

    def set_plan(self, names: list[str], selected: list[str]) -> None:
        """`names` are to be flown here; `selected` are those of all shards."""
        write_atomically(self._plan, json.dumps({"flights": names, "selected": selected}))

    def planned(self, key: str = "flights") -> list[str]:
        return list(json.loads(read_text(self._plan))[key]) if self._plan.exists() else []

    def result(self, name: str) -> FlightResult | None:
        path = self.flight(name) / RESULT_FILE
        return FlightResult.model_validate_json(read_text(path)) if path.exists() else None

    def in_progress(self) -> list[str]:
        lines = []
        for path in sorted(self._flights.glob(f"*/{PROGRESS_FILE}")):
            with suppress(InputError):  # the flight has just ended
                lines.append(read_text(path))
        return lines

    def refuse(self, error: InputError) -> None:
        write_atomically(self._refusal, str(error))

    def refusal(self) -> str | None:
        return read_text(self._refusal) if self._refusal.exists() else None

    def conclude(self, unflown: RunVerdict, problems: list[str]) -> RunVerdict:
        """A flight that was planned and left no result is inconclusive, whatever stopped it."""
        reason = "not flown to its end: it was skipped, or the run was cut short"
        flights = [
            self.result(name) or FlightResult(name=name, verdict="inconclusive", reason=reason)
            for name in self.planned()
        ]
        run = unflown.with_flights(flights, problems)
        run.selected = self.planned("selected")
        self.publish(run)
        return run
