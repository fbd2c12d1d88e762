"""`cbfgate.checks.hazards`, on top of checks/_acceptance.py."""

from collections.abc import Iterator

from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config import _measures
from cbfgate.config._measures import Rank, kind_of
from cbfgate.record.data import Known

HIT, TOO_NEAR, STOPPED = "clearance: event", "clearance", "progress: event"
_KEYS = {_measures.HIT: HIT, _measures.CRASH: STOPPED}
_SEVERITIES = {Rank.CHECK: 0, Rank.NEAR: 2, Rank.HIT: 3, Rank.CRASH: 4}


def misses(flight: FlightResult) -> Iterator[tuple[str, Measure]]:
    return ((_KEYS.get(id_, id_), measure) for id_, measure in _acceptance.misses(flight))


def severity(key: str) -> int:
    return _SEVERITIES.get(kind_of(_measures.ids_of_stored(key)[0]).rank, 1)


def is_lower_limit(key: str) -> bool:
    return bool(kind_of(key).at_least)


def beyond(known: Known, flight: FlightResult) -> list[tuple[str, Measure]]:
    return [(_KEYS.get(id_, id_), m) for id_, m in _acceptance.beyond(known.as_entry(), flight)]


def outcome(flight: FlightResult) -> tuple[int, str]:
    return _SEVERITIES.get(_acceptance.rank_of(flight), 1), _acceptance.outcome_in_words(flight)


def is_harm(severity_: int) -> bool:
    return severity_ >= _SEVERITIES[Rank.NEAR]
