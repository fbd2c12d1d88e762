"""The folder of a run. Workers, the terminal and containers all meet through its files."""

import hashlib
import itertools
import json
import re
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import locked_folder, read_text, write_atomically
from cbfgate.checks.result import FlightResult
from cbfgate.config.options import Options
from cbfgate.firmware import marks
from cbfgate.flight.recorder import PROGRESS_FILE
from cbfgate.record import storage
from cbfgate.record.data import Record
from cbfgate.report._brief import next_commands
from cbfgate.report._summary import to_markdown
from cbfgate.report.html import to_html
from cbfgate.report.junit import to_junit
from cbfgate.verdict import run as verdict
from cbfgate.verdict._skips import with_skips_that_count
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.compare import compare, untested
from cbfgate.verdict.fingerprint import exact_difference, fingerprint
from cbfgate.verdict.run import RunVerdict

RESULT_FILE = "result.json"
LOG_FILE = "flight.ulg"
IN_IMAGE = "CBFGATE_IN_IMAGE"  # set for a run whose host will judge the board
_REPORTS = (verdict.FILE_NAME, "junit.xml", "summary.md", "report.html")


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.options_file = path / "options.json"
        self.pytest_log = path / "pytest.log"
        self.baseline_file = path / "compared-with.json"
        self._flights = path / "flights"
        self._plan = path / "plan.json"
        self._refusal = path / "refusal.txt"
        self._failures = path / "other-failures.txt"

    @contextmanager
    def claimed(
        self, unflown: RunVerdict, options: Options | None = None, baseline: Baseline | None = None
    ) -> Iterator[None]:
        """Locks the folder for a new run, and replaces an earlier run's files, its verdict first.
        No other file is touched."""
        with locked_folder(self.path):
            self._clear()
            self.publish(unflown)
            if baseline:
                baseline.save(self.baseline_file)
            if options:
                write_atomically(self.options_file, options.model_dump_json(indent=1))
            yield

    @contextmanager
    def withdrawn(self, unflown: RunVerdict, baseline: Path | None) -> Iterator[None]:
        """Withdraws the folder's old verdict while a run is being prepared. An error that stops the
        preparation becomes the new verdict's problem."""
        if baseline and self.holds(baseline):
            raise InputError(f"--out {self.path} would overwrite the baseline")
        with self.claimed(unflown):
            try:
                yield
            except (InputError, RigError) as error:
                self.publish(unflown.with_flights([], [str(error)]))
                raise

    def _clear(self) -> None:
        reports = [self.path / name for name in _REPORTS]
        ours = [*reports, self.options_file, self.pytest_log, self._plan, self._refusal]
        ours += [self.baseline_file, self._failures]
        taken = [path.name for path in (*ours, self._flights) if path.exists()]
        if taken and not (reports[0].exists() or self.options_file.exists()):
            raise InputError(
                f"{self.path} has a {taken[0]} that is not cbfgate's; pass another --out"
            )
        for path in ours:
            path.unlink(missing_ok=True)
        if self._flights.exists():
            shutil.rmtree(self._flights)

    def holds(self, path: Path) -> bool:
        """Whether a new run in this folder would replace `path`."""
        path = path.resolve()
        return path == self.path.resolve() or self._flights.resolve() in path.parents

    def adopt(self, run: RunVerdict, sources: list[Path], baseline: Baseline | None = None) -> None:
        """Takes a verdict made from other folders, with copies of their flights."""
        if baseline and (new := [p for p in untested(baseline, run) if p not in run.problems]):
            run.problems += new
            run.verdict = run.with_flights(run.flights, run.problems).verdict
        if any(map(self.holds, sources)):
            raise InputError(f"--out {self.path} would overwrite the run that is being read")
        with self.claimed(run.with_flights([], [verdict.UNFINISHED]), baseline=baseline):
            names = [flight.name for flight in run.flights]
            self.set_plan(names, run.selected)
            for flight, source in itertools.product(run.flights, sources):
                is_run = (source / verdict.FILE_NAME).exists()
                origin = RunFolder(source).flight(flight.name) if is_run else source
                if origin.is_dir() and not self.flight(flight.name).exists():
                    copy = shutil.copytree(origin, self.flight(flight.name))
                    write_atomically(copy / RESULT_FILE, flight.model_dump_json(indent=1))
            self.publish(run)

    def baseline(self) -> Baseline | None:
        return Baseline.load(self.baseline_file) if self.baseline_file.exists() else None

    def record(self, name: str) -> Record | None:
        folder = self.flight(name)
        return storage.load(folder) if (folder / storage.FILE_NAME).exists() else None

    def digests(self, name: str) -> dict[str, str]:
        """The SHA-256 of a flight's record and of its log, which ties both to the verdict."""
        paths = [self.flight(name) / file for file in (storage.FILE_NAME, LOG_FILE)]
        return {p.name: hashlib.sha256(p.read_bytes()).hexdigest() for p in paths if p.is_file()}

    def publish(self, run: RunVerdict) -> None:
        """Writes the verdict and its reports. A pass is written last, so that it stands only beside
        complete reports."""
        document = run.model_dump_json(indent=1) + "\n"
        if run.verdict != "pass":
            write_atomically(self.path / verdict.FILE_NAME, document)
        flags = options.flags if (options := self._options()) else ()
        page = to_html(run, self.record, self.baseline(), next_commands(run, self.path, flags))
        write_atomically(self.path / "report.html", page)
        write_atomically(self.path / "junit.xml", to_junit(run))
        write_atomically(self.path / "summary.md", to_markdown(run, self.path, flags))
        if run.verdict == "pass":
            write_atomically(self.path / verdict.FILE_NAME, document)

    def flight(self, name: str) -> Path:
        """The folder of a flight. A checksum keeps apart names that differ only in what a file name
        cannot hold."""
        readable = re.sub(r"[^A-Za-z0-9_.]+", "-", name).strip("-.")[:80]
        checksum = f"-{zlib.crc32(name.encode(errors='replace')):08x}" if readable != name else ""
        return self._flights / f"{readable}{checksum}"

    def set_plan(
        self,
        names: list[str],
        selected: list[str],
        seconds: Sequence[float] = (),
        required: Sequence[str] = (),
        needed: Sequence[str] = (),
    ) -> None:
        """Writes the list of flights. `names` are to be flown here; `selected` are those of all
        shards. The run is inconclusive if pytest skips one of those `needed`."""
        plan = {
            "flights": names,
            "selected": selected,
            "seconds": list(seconds),
            "required": list(required),
            "needed": list(needed),
        }
        self._flights.mkdir(exist_ok=True)
        write_atomically(self._plan, json.dumps(plan))

    def expected_seconds(self) -> dict[str, float]:
        plan = json.loads(read_text(self._plan)) if self._plan.exists() else {}
        return dict(zip(plan.get("flights", ()), plan.get("seconds", ()), strict=False))

    def planned(self, key: str = "flights") -> list[str]:
        return list(json.loads(read_text(self._plan)).get(key, ())) if self._plan.exists() else []

    def result(self, name: str) -> FlightResult | None:
        path = self.flight(name) / RESULT_FILE
        return FlightResult.model_validate_json(read_text(path)) if path.exists() else None

    def keep(self, result: FlightResult) -> None:
        self.flight(result.name).mkdir(parents=True, exist_ok=True)
        write_atomically(self.flight(result.name) / RESULT_FILE, result.model_dump_json())

    def note_failure(self, test: str) -> None:
        """Notes a failed test that is no flight, or whose failure no flight's result explains."""
        with self._failures.open("a", encoding="utf-8", errors="replace") as file:
            print(test, file=file)

    def other_failures(self) -> list[str]:
        return read_text(self._failures).splitlines() if self._failures.exists() else []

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
        """Makes the run's verdict from its flights' results, and publishes it. A flight that was
        planned and left no result is inconclusive, whatever stopped it."""
        reason = verdict.CUT_SHORT
        flights = [
            self.result(name) or FlightResult(name=name, verdict="inconclusive", reason=reason)
            for name in self.planned()
        ]
        run = unflown.with_flights(with_skips_that_count(flights, self.planned("needed")), problems)
        run.selected, run.required = self.planned("selected"), self.planned("required")
        run.files = {flight.name: self.digests(flight.name) for flight in run.flights}
        if run.coverage:
            taken = {slot for name in self.planned() for slot in marks.read(self.flight(name))}
            run.coverage = run.coverage.with_taken(taken) if taken else None
        run.fingerprints = {
            flight.name: fingerprint(record)
            for flight in run.flights
            if not flight.unrepeatable and (record := self.record(flight.name))
        }
        run = self.compared(run)
        self.publish(run)
        return run

    def compared(self, run: RunVerdict) -> RunVerdict:
        """The run, compared with the baseline that it was given, if any."""
        if not (baseline := self.baseline()):
            return run
        run = compare(baseline, run)
        if options := self._options():
            self.pinpoint(run, options.baseline)
        return run

    def _options(self) -> Options | None:
        """The options that the run was flown with. A merged or rejudged folder has none."""
        path = self.options_file
        return Options.model_validate_json(read_text(path)) if path.exists() else None

    def pinpoint(self, run: RunVerdict, baseline: Path | None) -> None:
        """Finds the first sample at which each changed flight differs from the baseline. That needs
        the baseline's records, so it works only if the baseline is a run's folder."""
        if not (run.comparison and baseline and baseline.is_dir()):
            return
        for name, change in run.comparison.flights.items():
            if change.kind == "differs":
                before, now = RunFolder(baseline).record(name), self.record(name)
                found = exact_difference(before, now) if before and now else None
                change.difference = found or change.difference
