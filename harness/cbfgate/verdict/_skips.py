"""Flights that pytest skipped. They are listed as not flown, unless the run depends on them."""

from collections.abc import Collection

from cbfgate.checks.result import FlightResult

SKIPPED = "skipped by the scenario"


def with_skips_that_count(
    flights: list[FlightResult], needed: Collection[str]
) -> list[FlightResult]:
    """The flights, with a skipped one made inconclusive if it is `needed`, or if none was flown."""
    is_all = all(flight.not_flown for flight in flights)
    return [
        FlightResult(name=flight.name, verdict="inconclusive", reason=flight.not_flown)
        if flight.not_flown.startswith(SKIPPED) and (is_all or flight.name in needed)
        else flight
        for flight in flights
    ]
