"""Makes a baseline from finished runs."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from cbfgate.base.errors import InputError, suggestion
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.record.data import Record
from cbfgate.verdict.baseline import (
    AcceptedFlight,
    Baseline,
    Exact,
    Span,
    measures_of,
    relative_cost,
    worst_measures,
)
from cbfgate.verdict.board import AcceptedBoard
from cbfgate.verdict.outline import outline
from cbfgate.verdict.run import RunVerdict

_SEEDS_IN_DETAIL = 2  # the lowest. Each adds some 60 kB to a baseline of the core suite


def from_runs(folders: Sequence[Path], known: Mapping[str, str] | None = None) -> Baseline:
    """A baseline from finished runs. Several of one firmware give each measure a range."""
    runs = [RunVerdict.load(folder) for folder in folders]
    flown: dict[str, list[tuple[Path, RunVerdict, FlightResult]]] = {}
    for folder, run in zip(folders, runs, strict=True):
        if run.problems:
            raise InputError(f"{folder} cannot be a baseline: {run.problems[0]}")
        if run.rig != runs[0].rig:
            raise InputError(f"{folder} was flown on another rig than {folders[0]}")
        for flight in run.flights:
            flown.setdefault(flight.name, []).append((folder, run, flight))
    flights = {
        name: _accepted(
            [flight for _, _, flight in tries],
            (known or {}).get(name) or max(flight.known_failure for _, _, flight in tries),
            RunFolder(tries[0][0]).record(name),
        ).model_copy(update=_exactly([(run, flight) for _, run, flight in tries]))
        for name, tries in flown.items()
    }
    probes = runs[0].coverage.keys if runs[0].coverage else None
    seeds = sorted({run.seed for run in runs})
    return Baseline(
        rig=runs[0].rig,
        runs=len(runs),
        seeds=seeds,
        probes=probes,
        firmware=runs[0].firmware,
        gazebo=runs[0].gazebo,
        scenarios_sha256=runs[0].scope.shipped_sha256 if runs[0].scope else "",
        sensor_noise=runs[0].sensor_noise,
        flights=flights,
        board=AcceptedBoard.of(runs[0].board),
    )


def read(path: Path) -> Baseline:
    """The baseline in a file, or one made from the folder of a run."""
    return from_runs([path]) if path.is_dir() else Baseline.load(path)


def update(path: Path, folders: Sequence[Path], reasons: Sequence[str]) -> Baseline:
    """Writes a baseline file from the runs. Every failure needs a reason, given as NAME=REASON or
    kept from the file that is replaced."""
    for folder in folders:
        for flight in RunVerdict.load(folder).flights:
            if flight.verdict == "inconclusive":
                raise InputError(f"{folder} cannot be a baseline: {flight.name} is inconclusive")
    old = Baseline.load(path).flights if path.exists() else {}
    given = {name: reason.strip() for name, _, reason in (r.partition("=") for r in reasons)}
    kept = {name: flight.known_failure for name, flight in old.items()}
    baseline = from_runs(folders, kept | given)
    for name in given.keys() - baseline.flights.keys():
        raise InputError(
            f"--known: no flight is named {name}." + suggestion(name, baseline.flights)
        )
    if bare := [n for n, f in baseline.flights.items() if f.failing and not f.known_failure]:
        raise InputError("give each failure a reason, as --known 'NAME=REASON': " + ", ".join(bare))
    baseline.save(path)
    return baseline


def _exactly(tries: list[tuple[RunVerdict, FlightResult]]) -> dict[str, object]:
    """The baseline's fields for an exact comparison: the flight's fingerprint and measures under
    each seed, or else why the flight does not repeat."""
    exact: dict[int, Exact] = {}
    for run, flight in sorted(tries, key=lambda item: item[0].seed):
        if not (found := run.fingerprints.get(flight.name)):
            return {"unrepeatable": f"in the baseline, {flight.unrepeatable or 'no fingerprint'}"}
        if len(exact) >= _SEEDS_IN_DETAIL:
            found = found.model_copy(update={"marks": {}})
        values = {key: measure.value or 0.0 for key, measure in worst_measures(flight).items()}
        kept = exact.setdefault(run.seed, Exact(fingerprint=found, measures=values))
        if kept.fingerprint.sha256 != found.sha256:
            return {"unrepeatable": "the baseline's own runs differ"}
    return {"exact": exact, "unrepeatable": ""}


def _accepted(tries: list[FlightResult], reason: str, record: Record | None) -> AcceptedFlight:
    values: dict[str, list[float]] = {}
    failing = set()
    for flight in tries:
        for key, measure in measures_of(flight):
            if measure.value is not None:
                values.setdefault(key, []).append(measure.value)
            if measure.verdict == flight.verdict == "fail":
                failing.add(key)
    costs = [cost for cost in map(relative_cost, tries) if cost]
    return AcceptedFlight(
        known_failure=reason if failing else "",
        failing=sorted(failing),
        measures={key: Span(low=min(seen), high=max(seen)) for key, seen in values.items()},
        relative_cost=statistics.median(costs) if costs else None,
        outline=outline(record) if record else None,
    )
