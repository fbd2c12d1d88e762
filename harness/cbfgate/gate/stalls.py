"""Tells a slow filter from a host that paused it.

A host that pauses a virtual machine bills the pause to the running thread. That strikes a rare call
at random, whereas a slow filter is slow often, or again at the same point of the flight.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from cbfgate.checks.result import FlightResult
from cbfgate.gate.conductor import conduct
from cbfgate.scenario.drone import Drone


async def conduct_until_certain(
    drone: Drone, scenario: Callable[[Drone], Awaitable[object]]
) -> FlightResult:
    """A flight that missed nothing but the budget, in a few lone calls, is flown once more."""
    result = await conduct(
        drone, partial(scenario, drone), is_final=lambda r: not _is_doubtful(r, drone)
    )
    if not _is_doubtful(result, drone):
        return result
    slow_s = drone.recorder.lone_slow_calls_s()
    again = Drone(drone.plan)
    again.beside, again.recorder.slow_before_s = drone.beside, slow_s
    note = f"flown again after a lone call of {1000 * (result.checks['budget'].value or 0):.1f} ms"
    return await conduct(again, partial(scenario, again), note)


def _is_doubtful(result: FlightResult, drone: Drone) -> bool:
    misses = [
        m.label for check in result.checks.values() for m in check.measures if m.verdict != "pass"
    ]
    is_only_slow = result.verdict == "fail" and misses == ["slowest filter call"]
    return is_only_slow and bool(drone.recorder.lone_slow_calls_s())
