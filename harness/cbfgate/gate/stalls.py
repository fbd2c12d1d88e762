"""Tells a slow filter from a host that paused it.

A host that pauses a virtual machine bills the pause to the running thread. That strikes a call or
two at random, whereas a slow filter is slow again, and at the same point of the flight.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from cbfgate.checks.result import FlightResult
from cbfgate.gate.conductor import conduct
from cbfgate.scenario.drone import Drone

_MOST_FLIGHTS, _LONE_CALLS, _SAME_POINT_S = 3, 2, 1.0


async def conduct_until_certain(
    drone: Drone, scenario: Callable[[Drone], Awaitable[object]]
) -> FlightResult:
    """A flight that missed nothing but the budget, in a lone call or two, is flown again."""
    earlier_s: list[float] = []
    note = ""
    for tries_left in reversed(range(_MOST_FLIGHTS)):
        result = await conduct(drone, partial(scenario, drone), note)
        slow_s = _lone_slow_calls_s(result, drone)
        repeats = any(abs(now - then) < _SAME_POINT_S for now in slow_s for then in earlier_s)
        if not slow_s or repeats or not tries_left:
            break
        earlier_s += slow_s
        note = (
            f"flown again after a lone call of {1000 * (result.checks['budget'].value or 0):.1f} ms"
        )
        drone, drone.beside = Drone(drone.plan), drone.beside
    return result


def _lone_slow_calls_s(result: FlightResult, drone: Drone) -> list[float]:
    """From the take-off."""
    misses = [m for check in result.checks.values() for m in check.measures if m.verdict != "pass"]
    if result.verdict != "fail" or [miss.label for miss in misses] != ["slowest filter call"]:
        return []
    session, limit_s = drone.recorder.session, misses[0].limit or 0
    slow_s = [
        row[0] - (session.airborne_s or 0) for row in session.monitor.debug_rows if row[1] > limit_s
    ]
    return slow_s if len(slow_s) <= _LONE_CALLS else []
