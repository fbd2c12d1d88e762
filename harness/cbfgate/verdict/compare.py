"""Finds what has got worse than a baseline by more than noise, even within its limit."""

import statistics

from cbfgate.base.errors import InputError
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.verdict import board
from cbfgate.verdict.baseline import AcceptedFlight, Baseline, Span, measures_of, relative_cost
from cbfgate.verdict.explain import describe, quantity
from cbfgate.verdict.run import RunVerdict

# The least that counts as a change. docs/gating.md says how these were measured.
_NOISE = {
    "clearance": 0.10,
    "barrier: reported h": 0.5,
    "barrier: true nu_1": 0.8,
    "barrier: reported h1, h2": 0.15,
}
_NOISE_SHARE_OF_LIMIT = {"agreement": 0.6, "progress": 0.5}
_NOISE_SHARE_OF_VALUE = 0.1
_SLOWER = 1.5


def check_rig(baseline: Baseline, rig: str) -> None:
    if baseline.rig != rig:
        raise InputError(
            f"the baseline is of the {baseline.rig} rig, and this run of the {rig} rig"
        )


def compare(baseline: Baseline, run: RunVerdict) -> RunVerdict:
    """The run, with its regressions and known failures marked and its verdict made anew."""
    check_rig(baseline, run.rig)
    flights, slowdowns = [], []
    for flight in run.flights:
        accepted = baseline.flights.get(flight.name)
        if flight.is_drawn and run.seed not in baseline.seeds:  # it is another flight
            accepted = None
        marks = {
            "known_failure": accepted.known_failure if accepted else "",
            "regressions": _regressions(accepted, flight) if accepted else [],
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
        problems.append("the baseline has none of these flights")
    problems += [problem for problem in untested(baseline, run) if problem not in problems]
    return run.model_copy(update={"regressions": regressions}).with_flights(flights, problems)


def untested(baseline: Baseline, run: RunVerdict) -> list[str]:
    """Code that is new since the baseline, and that no flight took. A shard cannot tell."""
    is_whole = {flight.name for flight in run.flights} >= set(run.selected) - run.not_flown.keys()
    if baseline.probes is None or not (is_whole and run.firmware_flown):
        return []
    if run.coverage is None:
        return ["the baseline has coverage, and this build none: make it with `cbfgate build`"]
    known = set(baseline.probes)
    return [
        f"new code that no flight took: {gap}" for gap in run.coverage.gaps if gap.key not in known
    ]


def _regressions(accepted: AcceptedFlight, flight: FlightResult) -> list[str]:
    # A control flight's margins mean nothing, and an inconclusive one's are not to be trusted.
    if flight.expects == "breach" or flight.verdict == "inconclusive":
        return []
    found = []
    for key, measure in measures_of(flight):
        if accepted.failing and measure.verdict == "fail" and key not in accepted.failing:
            found.append(f"a new failure: {describe(measure)}")
        elif key in accepted.measures and (loss := _loss(key, accepted.measures[key], measure)):
            found.append(loss)
    return found


def _loss(key: str, span: Span, measure: Measure) -> str | None:
    share = _NOISE_SHARE_OF_LIMIT.get(key.partition(":")[0])
    if measure.value is None or measure.limit is None or not (share or key in _NOISE):
        return None
    worst = span.low if measure.at_least else span.high
    floor = share * max(abs(measure.limit), abs(worst)) if share else _NOISE[key]
    noise = max(floor, _NOISE_SHARE_OF_VALUE * abs(worst), span.high - span.low)
    if (worst - measure.value if measure.at_least else measure.value - worst) <= noise:
        return None
    before, now, allowed = (quantity(v, measure.unit) for v in (worst, measure.value, noise))
    return f"{measure.label} went from {before} to {now}; noise explains {allowed}"
