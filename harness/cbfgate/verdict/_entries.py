"""Makes the entries of an expectations file from flights."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config._expectations import Entry
from cbfgate.config._measures import DISTANCE, Rank, kind_of

_RATED = (Rank.CHECK, Rank.NEAR, Rank.HIT, Rank.CRASH)
_DIGITS = 3


def name_of(flight: FlightResult) -> str:
    """The name of a flight's entry. Flights that the seed draws share one."""
    return flight.name.partition("[")[0] if flight.is_drawn else flight.name


def covering(flights: Sequence[FlightResult], reason: str, before: Entry | None = None) -> Entry:
    """The entry that accepts these flights with room for other seeds, and all that `before` did."""
    ranks = [_acceptance.rank_of(flight) for flight in flights]
    worst = max([*ranks, before.rank if before else Rank.PASS])
    earlier = before.bounds if before else {}
    bounds = dict(earlier)
    for id_, measure in (pair for flight in flights for pair in _acceptance.measures(flight)):
        if (bound := _bound_for(id_, measure, worst, earlier.get(id_))) is not None:
            bounds[id_] = (
                bound if bound is True else kind_of(id_).worst([bound, bounds.get(id_, bound)])
            )
    if not worst:
        return Entry(outcome="pass")
    if flights[0].is_sortie:
        return Entry.of(bounds, reason, rates=_rates(ranks, before.rates if before else {}))
    best = min([*ranks, Rank[before.at_best.upper()] if before and before.at_best else worst])
    return Entry.of(bounds, reason, at_best=best.word if best < worst else None)


def _bound_for(id_: str, measure: Measure, outcome: Rank, earlier: float | None) -> float | None:
    """The bound that an entry with that outcome needs for the measure, or None if it needs no new
    one."""
    kind, is_miss = kind_of(id_, measure.limit), measure.verdict == "fail"
    if measure.value is None or kind.at_least is None:
        return True if is_miss else None
    bound = _rounded_outwards(kind.widened(measure.value), kind.at_least)
    bound = max(bound, 0.0) if id_ == DISTANCE else bound
    if earlier is not None:
        return None if not is_miss or kind.is_within(measure.value, earlier) else bound
    if kind.comes_with and outcome >= kind.comes_with and kind.is_within(bound, kind.outer):
        return None
    # Which barrier gives way first varies with the seed.
    is_close = kind.rank == outcome == Rank.MARGIN and not kind.is_within(bound, measure.limit or 0)
    return bound if is_miss or is_close else None


def _rates(ranks: list[Rank], before: Mapping[Any, float]) -> dict[str, float]:
    """For each outcome, the highest rate that these sorties leave likely."""
    rates = dict(before)
    for rank in _RATED:
        count, rate = sum(other >= rank for other in ranks), rates.get(rank.word)
        if count and (rate is None or count > _acceptance.most_by_chance(len(ranks), rate)):
            rates[rank.word] = math.ceil(100 * _acceptance.wilson_95(count, len(ranks))[1]) / 100
    return rates


def _rounded_outwards(bound: float, is_lower: bool) -> float:
    step = 10.0 ** (math.floor(math.log10(abs(bound) or 1)) + 1 - _DIGITS)
    return float(f"{(math.floor if is_lower else math.ceil)(bound / step) * step:.{_DIGITS + 1}g}")
