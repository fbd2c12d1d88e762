"""A released name. A slow call is now timed again within its flight: see flight/retiming.py."""

from collections.abc import Awaitable, Callable
from functools import partial

from cbfgate.checks.result import FlightResult
from cbfgate.conducting.conductor import conduct
from cbfgate.scenario.drone import Drone


async def conduct_until_certain(
    drone: Drone, scenario: Callable[[Drone], Awaitable[object]]
) -> FlightResult:
    return await conduct(drone, partial(scenario, drone))
