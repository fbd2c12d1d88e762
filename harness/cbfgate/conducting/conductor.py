"""Flies a scenario from start to verdict, and leaves the evidence in the flight's folder."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from cbfgate.checks.result import FlightResult
from cbfgate.conducting._conduct import ENDINGS, Conduct
from cbfgate.scenario.drone import Drone

STALL_S = 60.0


async def conduct(
    drone: Drone,
    scenario: Callable[[], Awaitable[object]],
    note: str = "",
    is_final: Callable[[FlightResult], bool] = lambda _: True,
    logs_misses: bool = True,
) -> FlightResult:
    """Flies the scenario and judges the flight, however it ends. Only bad input is raised."""
    flight = Conduct(drone, STALL_S)
    try:
        with suppress(*ENDINGS):
            await flight.fly(scenario)
    finally:
        flight.close()
    result = flight.judged(note, logs_misses)
    if is_final(result):
        flight.keep(result)
    return result
