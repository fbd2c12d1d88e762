"""The card: what this firmware was shown to guard, and what it does not survive."""

from collections.abc import Iterable, Sequence
from itertools import takewhile

from pydantic import BaseModel

from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult
from cbfgate.config import _measures
from cbfgate.config._measures import Rank, kind_of


class Guarded(BaseModel):
    """A hazard whose every flight passed."""

    what: str
    up_to: float | None = None  # the largest level that was flown
    unit: str = ""
    obeys_pilot: bool = False  # the flights show that, and not that it kept clear of something


class Danger(BaseModel):
    """A hazard with a flight that failed, and how far the firmware survives it."""

    what: str
    outcome: str  # the worst, as in "hits"
    is_harm: bool  # it came too near or worse, and did not only lose a margin
    ignores_pilot: bool = False
    at: float | None = None  # the least level with that outcome
    safe: float | None = None  # the largest level up to which every flight passed
    unit: str = ""
    parameter: str = ""  # PX4's limit on the level
    avoid: str = ""
    flights: list[str]


class Tally(BaseModel):
    """The outcomes of some sorties, counted. One that proves nothing is not among those `flown`."""

    flown: int
    hits: int
    too_near: int  # the hits too
    passed: int
    made_good_m: float  # on average

    @classmethod
    def of(cls, flights: Iterable[FlightResult]) -> "Tally | None":
        flown = [f for f in flights if f.is_sortie and f.verdict != "inconclusive"]
        if not flown:
            return None
        missed = [dict(_acceptance.misses(flight)).keys() for flight in flown]
        return cls(
            flown=len(flown),
            hits=sum(_measures.HIT in keys for keys in missed),
            too_near=sum(bool(keys & {_measures.HIT, _measures.DISTANCE}) for keys in missed),
            passed=sum(flight.verdict == "pass" for flight in flown),
            made_good_m=round(sum(f.figures["made_good_m"] for f in flown) / len(flown), 2),
        )

    @property
    def hit_share_95(self) -> tuple[float, float]:
        return _acceptance.wilson_95(self.hits, self.flown)


class Card(BaseModel):
    """A run's hazards, sorted into those that were survived and those that were not."""

    guarded: list[Guarded] = []
    dangers: list[Danger] = []  # the worst first
    unsure: list[str] = []  # hazards with a flight that proved nothing
    sorties: Tally | None = None

    @classmethod
    def of(cls, flights: Sequence[FlightResult]) -> "Card":
        groups: dict[str, list[FlightResult]] = {}
        for flight in flights:
            if not flight.is_sortie and (flight.hazard or flight.known_failure):
                groups.setdefault(flight.hazard.what if flight.hazard else flight.name, []).append(
                    flight
                )
        card, dangers = cls(sorties=Tally.of(flights)), []
        for what, group in groups.items():
            group.sort(key=lambda flight: _level(flight) or 0.0)
            if any(flight.verdict == "fail" for flight in group):
                dangers.append(_danger(what, group))
            elif any(flight.verdict == "inconclusive" for flight in group):
                card.unsure.append(what)
            elif hazard := group[-1].hazard:
                ranks = {kind_of(id_).rank for id_, _ in _acceptance.measures(group[-1])}
                obeys = Rank.PILOT in ranks
                card.guarded.append(
                    Guarded(what=what, up_to=hazard.level, unit=hazard.unit, obeys_pilot=obeys)
                )
        card.dangers = [danger for _, danger in sorted(dangers, key=lambda found: -found[0])]
        return card


def _level(flight: FlightResult) -> float | None:
    return flight.hazard.level if flight.hazard else None


def _danger(what: str, group: list[FlightResult]) -> tuple[int, Danger]:
    failed = [flight for flight in group if flight.verdict == "fail"]
    worst = max(failed, key=_acceptance.rank_of)
    rank = _acceptance.rank_of(worst)
    passed = list(takewhile(lambda flight: flight.verdict == "pass", group))
    below = [level for f in passed if (level := _level(f)) != _level(group[len(passed)])]
    told = worst.hazard.model_dump(include={"unit", "parameter", "avoid"}) if worst.hazard else {}
    return rank, Danger(
        what=what,
        outcome=_acceptance.outcome_in_words(worst),
        is_harm=rank.is_harm,
        ignores_pilot=rank == Rank.PILOT,
        at=_level(worst),
        safe=below[-1] if below else None,
        flights=[flight.name for flight in failed],
        **told,
    )
