"""How each flight ended, in one word and one sign, and the order from worst to best."""

from typing import NamedTuple

from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config._measures import Rank, kind_of


class Outcome(NamedTuple):
    key: str  # also its class in the report's style sheet
    sign: str  # tells outcomes apart where colour cannot
    word: str


CRASH = Outcome("crash", "✹", "PX4 hangs or crashes")
HIT = Outcome("hit", "✖", "hits")
NEAR = Outcome("near", "▲", "comes too near")
MISS = Outcome("miss", "◆", "fails another check")
WORSE = Outcome("worse", "▼", "worse than before")
UNSURE = Outcome("unsure", "?", "proves nothing")
SAFE = Outcome("safe", "✔", "passes")
FILTER_OFF = Outcome("off", "○", "filter-off flight")
WORST_FIRST = (CRASH, HIT, NEAR, MISS, WORSE, UNSURE, SAFE, FILTER_OFF)
_HARM = {Rank.CRASH: CRASH, Rank.HIT: HIT, Rank.NEAR: NEAR}
_VERDICTS = ("fail", "inconclusive", "pass")


def outcome_of(flight: FlightResult) -> Outcome:
    if flight.verdict == "pass" and flight.regressions:
        return WORSE
    if flight.verdict == "pass":
        return FILTER_OFF if flight.expects == "breach" else SAFE
    if flight.verdict == "inconclusive":
        return UNSURE
    return _HARM.get(_acceptance.rank_of(flight), MISS)


def severity(flight: FlightResult) -> tuple[int, int]:
    """A sort key that puts first what turns the run red, and within that the worst outcome."""
    return _VERDICTS.index(flight.counts_as), WORST_FIRST.index(outcome_of(flight))


def worst_miss(flight: FlightResult) -> Measure | None:
    """The measure that best explains why a flight did not pass."""
    found = [pair for pair in _acceptance.measures(flight) if pair[1].verdict == flight.verdict]
    if flight.verdict == "pass" or not found:
        return None
    return max(found, key=lambda pair: kind_of(pair[0]).rank)[1]


def worst_moment_s(flight: FlightResult) -> float | None:
    """The time of the worst miss, or else of the least clearance."""
    candidates = (worst_miss(flight), flight.checks.get("clearance"))
    return next((m.time_s for m in candidates if m and m.time_s is not None), None)
