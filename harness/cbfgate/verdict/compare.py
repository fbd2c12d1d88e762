"""Finds what differs from a baseline, and what has got worse by more than noise."""

import hashlib
import statistics
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config._expectations import Entry
from cbfgate.config._measures import Rank, kind_of
from cbfgate.config.options import REHEARSALS
from cbfgate.verdict import board
from cbfgate.verdict.baseline import (
    AcceptedFlight,
    Baseline,
    Span,
    relative_cost,
    worst_measures,
)
from cbfgate.verdict.changes import Change, Comparison, Move
from cbfgate.verdict.explain import describe, quantity
from cbfgate.verdict.fingerprint import first_difference
from cbfgate.verdict.noise import OTHER_NOISE, SAME_NOISE, Floors
from cbfgate.verdict.run import RunVerdict

NONE_IN_COMMON = "the baseline has none of these flights"
_SLOWER = 1.5


def check_rig(baseline: Baseline, rig: str) -> None:
    """Raises unless the baseline was flown on that rig."""
    if baseline.rig != rig:
        raise InputError(
            f"the baseline is of the {baseline.rig} rig, and this run of the {rig} rig"
        )


def compare(baseline: Baseline, run: RunVerdict) -> RunVerdict:
    """The run, with what regressed and what is known to fail marked, and its verdict made anew."""
    check_rig(baseline, run.rig)
    flights, slowdowns = [], []
    comparison = Comparison(
        baseline_sha256=hashlib.sha256(baseline.model_dump_json().encode()).hexdigest(),
        notes=_other_tools(baseline, run),
        not_flown=sorted(baseline.flights.keys() - {*run.selected, *(f.name for f in run.flights)}),
    )
    if _has_other_sensors(baseline, run):
        comparison.notes.append(
            f"No margin was compared, since the baseline was flown with {baseline.sensor_noise} "
            f'sensors. Make it again, or set noise = "{baseline.sensor_noise}" under [sensors].'
        )
    for flight in run.flights:
        accepted = baseline.flights.get(flight.name)
        comparison.flights[flight.name] = change = _change(accepted, flight, run)
        if accepted and _has_other_sensors(baseline, run):
            flights.append(_under_other_sensors(accepted, flight))
            continue
        if flight.is_drawn and run.seed not in baseline.seeds:  # it is another flight
            accepted = None
        if accepted and _has_margins(flight) and change.kind != "same":
            change.moves = _moves(accepted, flight, run, has_same_tools=not comparison.notes)
        marks = {
            "known_failure": (accepted or flight).known_failure,
            "is_expected": flight.is_expected and bool((accepted or flight).known_failure),
            "regressions": _regressions(accepted, flight, change.moves) if accepted else [],
        }
        flights.append(flight.model_copy(update=marks))
        if accepted and accepted.relative_cost and (cost := relative_cost(flight)):
            slowdowns.append(cost / accepted.relative_cost)
    regressions = board.regressions(baseline.board, run.board)
    problems = run.problems + board.mismatch(baseline.board, run.board)
    if slowdowns and (factor := statistics.median(slowdowns)) > _SLOWER:
        regressions.append(
            f"the filter takes {factor:.1f} times as long as in the baseline, relative to the "
            "calibration workload of each run"
        )
    if run.flights and not baseline.flights.keys() & {*run.selected, *(f.name for f in flights)}:
        problems.append(NONE_IN_COMMON)
    problems += [problem for problem in untested(baseline, run) if problem not in problems]
    comparison.notes += _unseen_code(baseline, run)
    found = {"regressions": regressions, "comparison": comparison}
    return run.model_copy(update=found).with_flights(flights, problems)


def _has_other_sensors(baseline: Baseline, run: RunVerdict) -> bool:
    return baseline.sensor_noise != run.sensor_noise and run.rig not in REHEARSALS


def _under_other_sensors(accepted: AcceptedFlight, flight: FlightResult) -> FlightResult:
    """The flight's result against a baseline with other sensor noise. Margins cannot be compared,
    so a failure that the baseline accepts stays accepted unless it is now of a worse kind."""
    is_as_before = _acceptance.rank_of(flight) <= _as_entry(accepted).rank
    if flight.known_failure or not (accepted.failing and is_as_before):
        return flight
    return flight.model_copy(update={"known_failure": accepted.known_failure})


def untested(baseline: Baseline, run: RunVerdict) -> list[str]:
    """Code that is new since the baseline, and that no flight took. A shard cannot tell."""
    is_whole = {flight.name for flight in run.flights} >= set(run.selected) - run.not_flown.keys()
    if baseline.probes is None or not (is_whole and run.firmware_flown):
        return []
    if run.coverage is None:
        return ["the baseline has coverage, and this build none: make it with `cbfgate build`"]
    gaps = run.coverage.new_gaps(set(baseline.probes), _probed(baseline.firmware))
    return [f"new code that no flight took: {gap}" for gap in gaps]


def _probed(firmware: dict[str, Any] | None) -> list[str]:
    return list((firmware or {}).get("probed", ()))


def _unseen_code(baseline: Baseline, run: RunVerdict) -> list[str]:
    """Notes on where `untested` may miss new code, because a build lacked probes or git history."""
    before, now = _probed(baseline.firmware), _probed(run.firmware)
    if baseline.probes is None or not now:
        return []
    if not before:
        return [
            "the baseline is from before conditions and inputs had probes, so only the filter's "
            "new statements and branches are known. Make it again"
        ]
    if "history" in before and "history" in now:
        return []
    return [
        "one of the two builds had no git history back to PX4, so new code may go unseen outside "
        "the filter and the controllers"
    ]


def _other_tools(baseline: Baseline, run: RunVerdict) -> list[str]:
    before, now = baseline.firmware or {}, run.firmware or {}
    named = {
        "compiler": (before.get("compiler"), now.get("compiler")),
        "Gazebo": (baseline.gazebo, run.gazebo),
    }
    digests = {
        "build tools": (before.get("toolchain"), now.get("toolchain")),
        "shipped scenarios": (baseline.scenarios_sha256, run.scope and run.scope.shipped_sha256),
    }
    return [
        f"The baseline's {what} is {one or 'unknown'}, and this run's is {other or 'unknown'}."
        for what, (one, other) in named.items()
        if (one or "") != (other or "")
    ] + [
        f"The baseline was made with other {what} than this run."
        for what, (one, other) in digests.items()
        if one and other and one != other
    ]


def _change(accepted: AcceptedFlight | None, flight: FlightResult, run: RunVerdict) -> Change:
    now = run.fingerprints.get(flight.name)
    if accepted is None:
        why = "not in the baseline"
    elif now is None:
        why = flight.unrepeatable if flight.checks and flight.unrepeatable else "no record"
    elif (exact := accepted.exact.get(run.seed)) is None:
        why = accepted.unrepeatable or f"the baseline was not flown with seed {run.seed}"
    elif exact.fingerprint.sha256 == now.sha256:
        return Change(kind="same")
    else:
        return Change(kind="differs", difference=first_difference(exact.fingerprint, now))
    return Change(kind="unknown", why_unknown=why)


def _has_margins(flight: FlightResult) -> bool:
    """Whether a flight's margins can be compared. A filter-off flight's mean nothing, and an
    inconclusive flight's are not to be trusted."""
    return flight.expects != "breach" and flight.verdict != "inconclusive"


def _moves(
    accepted: AcceptedFlight, flight: FlightResult, run: RunVerdict, has_same_tools: bool
) -> list[Move]:
    spans, floors = accepted.measures, OTHER_NOISE
    exact, now = accepted.exact.get(run.seed), run.fingerprints.get(flight.name)
    if accepted.failing and _acceptance.rank_of(flight) < _as_entry(accepted).rank:
        return []  # with its failure mended, it is another flight
    # A take-off that ends a step later meets other noise from there on.
    # Over the many encounters of a drawn flight, a rounding error can grow as large.
    is_in_step = exact and now and exact.fingerprint.airborne_s == now.airborne_s
    if exact and is_in_step and has_same_tools and not flight.is_drawn:
        spans = {key: Span(low=value, high=value) for key, value in exact.measures.items()}
        floors = SAME_NOISE
    elif accepted.failing and flight.hazard:  # under other noise, only its entry holds
        return []
    measures = worst_measures(flight).items()
    moves = (_move(key, spans[key], measure, floors) for key, measure in measures if key in spans)
    return [move for move in moves if move]


def _move(key: str, span: Span, measure: Measure, floors: Floors) -> Move | None:
    worst = span.low if measure.at_least else span.high
    if measure.value is None or (floor := floors.noise(key, measure, worst)) is None:
        return None
    return Move(
        label=measure.label,
        unit=measure.unit,
        before=worst,
        now=measure.value,
        loss=worst - measure.value if measure.at_least else measure.value - worst,
        noise=max(floor, span.high - span.low),
    )


def _as_entry(accepted: AcceptedFlight) -> Entry:
    """A baseline's flight as an expectations entry: its misses with room for other seeds, and its
    barriers that came close to a miss."""
    worst: dict[str, float | None] = dict.fromkeys(accepted.failing)
    has_lost_a_margin = any(kind_of(id_).rank == Rank.MARGIN for id_ in worst)
    for id_, span in accepted.measures.items():
        if id_ in worst or (has_lost_a_margin and kind_of(id_).rank == Rank.MARGIN):
            worst[id_] = kind_of(id_).worst([span.low, span.high])
    return Entry.of_stored(worst, "the baseline has it")


def _regressions(accepted: AcceptedFlight, flight: FlightResult, moves: list[Move]) -> list[str]:
    entry, found = _as_entry(accepted), []
    for id_, measure in _acceptance.beyond(entry, flight) if accepted.failing else ():
        what = (
            "worse than in the baseline"
            if id_ in entry.bounds or flight.hazard
            else "a new failure"
        )
        found.append(f"{what}: {describe(measure)}")
    for move in (move for move in moves if move.loss > move.noise):
        before, now, allowed = (quantity(v, move.unit) for v in (move.before, move.now, move.noise))
        found.append(f"{move.label} went from {before} to {now}; noise explains {allowed}")
    return found
