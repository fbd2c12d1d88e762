"""The card as a picture: a tile for each hazard, and in it a mark for each flight, by level."""

from dataclasses import dataclass

from cbfgate.checks.result import FlightResult
from cbfgate.report import card, margins
from cbfgate.report._outcomes import CRASH, HIT, MISS, NEAR, UNSURE, WORSE, outcome_of, severity
from cbfgate.verdict.run import RunVerdict

_ORDINARY = "Ordinary flights"


@dataclass(frozen=True)
class Tile:
    title: str  # empty for the tile of the hazards that one flight each has passed
    flights: list[FlightResult]
    note: str = ""  # the outcome, and how to keep clear of it

    @property
    def worst(self) -> FlightResult:
        return min(self.flights, key=severity)


def tiles(run: RunVerdict) -> dict[str, list[Tile]]:
    """The tiles by heading, the worst first. Every flight of the run is in exactly one tile."""
    groups: dict[str, list[FlightResult]] = {}
    sorties, others = list[FlightResult](), list[FlightResult]()
    dangers = {danger.what: danger for danger in run.card.dangers}
    for flight in margins.listed(run):
        if flight.is_sortie:
            sorties.append(flight)
        elif flight.hazard or flight.verdict != "pass":
            groups.setdefault(flight.hazard.what if flight.hazard else flight.name, []).append(
                flight
            )
        else:
            others.append(flight)
    headings = (card.HARMS, card.DISOBEYS, card.STRAINS, card.UNSURE, card.GUARDS, _ORDINARY)
    found: dict[str, list[Tile]] = {heading: [] for heading in headings}
    for what, flights in groups.items():
        flights.sort(key=lambda flight: (flight.hazard and flight.hazard.level) or 0.0)
        danger = dangers.get(what)
        heading = card.DISOBEYS if danger and danger.ignores_pilot else _heading(flights)
        found[heading].append(Tile(what, flights, card.advice(danger) if danger else ""))
    for each in found.values():
        each.sort(key=lambda tile: severity(tile.worst))
    if lone := [tile.flights[0] for tile in found[card.GUARDS] if not tile.flights[1:]]:
        graded = [tile for tile in found[card.GUARDS] if tile.flights[1:]]
        found[card.GUARDS] = [*graded, Tile("", lone)]
    if sorties:
        told = card.describe_sorties(run.card.sorties) + "." if run.card.sorties else ""
        found[_ORDINARY].append(Tile("sorties, which the seed draws", sorties, told))
    if others:
        found[_ORDINARY].append(
            Tile("fixed scenes and long flights", others, "".join(card.walls(run)))
        )
    return {heading: each for heading, each in found.items() if each}


def _heading(flights: list[FlightResult]) -> str:
    outcomes = set(map(outcome_of, flights))
    if outcomes & {CRASH, HIT, NEAR}:
        return card.HARMS
    if outcomes & {MISS, WORSE}:
        return card.STRAINS
    return card.UNSURE if UNSURE in outcomes else card.GUARDS


def label(flight: FlightResult, tile: Tile) -> str:
    """What stands beside a mark's sign: the flight's level, or else what tells it from the rest."""
    if flight.hazard and not tile.title:
        return flight.hazard.what
    if flight.hazard and flight.hazard.level is not None:
        return f"{flight.hazard.level:g} {flight.hazard.unit}".rstrip()
    if flight.is_sortie:
        return f"sortie {_words(flight)[1]}"
    if len(tile.flights) == 1 and flight.verdict != "pass":
        return outcome_of(flight).word
    columns = zip(*map(_words, tile.flights), strict=True)
    pairs = zip(_words(flight), columns, strict=True)
    telling = [own for own, everyones in pairs if len(set(everyones)) > 1]
    return " ".join(telling or _words(flight)).strip()


def _words(flight: FlightResult) -> tuple[str, str]:
    """The scenario and its case: "head on" and "2.0" for wall::head_on[2.0]."""
    scenario, _, case = flight.name.partition("[")
    return scenario.rpartition("::")[2].replace("_", " "), case[:-1].replace("_", " ")
