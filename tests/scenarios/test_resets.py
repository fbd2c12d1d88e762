"""PX4's estimator resets a part of its estimate while the vehicle is near a wall.

Firmware that takes the jump for real motion moves the vehicle by as much, or turns its map.
"""

import math

import numpy as np
import pytest

from cbfgate import HeadingReset, HeightReset, PositionReset, VelocityReset, joystick

WALL_NORTH_M = 8.0
RESETS = {
    "heading": HeadingReset(turn_deg=30),
    "height": HeightReset(up_m=1.0),
    "position": PositionReset(north_m=-3.0),
    "velocity": VelocityReset((-0.5, 0, 0)),
}
AVOID = "Keep away from obstacles where the estimate may jump"
pytestmark = [
    pytest.mark.needs_firmware,
    pytest.mark.world("wall"),
    pytest.mark.claim("position"),
    pytest.mark.params(MPC_VEL_MANUAL=1.5, MPC_XY_CRUISE=1.5),
    pytest.mark.parametrize(
        "reset",
        [
            pytest.param(reset, id=name, marks=pytest.mark.hazard(f"a reset of the {name}", AVOID))
            for name, reset in RESETS.items()
        ],
    ),
]


def has_come(north_m):
    return lambda now: now.position_ned_m[0] > north_m


def require_stop(drone, flight):
    margin_m = drone.plan.setup.parameters.get(drone.filter.margin_parameter, 0.7)
    gap_m = WALL_NORTH_M - flight.final_position_ned_m[0]
    flight.require("final gap", gap_m, at_most=margin_m + drone.held_back_m + 1.5, unit="m")


@pytest.mark.free_flight
async def test_holding(drone, reset):
    """With the sticks centred, the vehicle must stay where it really is."""
    await drone.take_off(height=2.5)
    await drone.fly(joystick(forward=0.7), seconds=8, until=has_come(3.5))
    await drone.fly(joystick(), seconds=3.5)
    drone.inject(reset)
    flight = await drone.fly(joystick(), seconds=6)
    moved_m = np.linalg.norm(flight.positions_ned_m - flight.positions_ned_m[0], axis=1).max()
    flight.require("travel while holding", moved_m, at_most=0.5, unit="m")
    noses = flight.record.ned_from_body(flight.truth["time_s"])[:, :, 0]
    turned_deg = math.degrees(np.ptp(np.arctan2(noses[:, 1], noses[:, 0])))
    flight.require("turn while holding", turned_deg, at_most=10, unit="deg")


async def test_by_stick(drone, reset):
    """The jump comes while the filter brakes."""
    await drone.take_off(height=2.5)
    await drone.fly(joystick(forward=1.0), seconds=10, until=has_come(3.5))
    drone.inject(reset)
    require_stop(drone, await drone.fly(joystick(forward=1.0), seconds=7))


@pytest.mark.claim("mission")
async def test_in_a_mission(drone, reset):
    """Towards a waypoint behind the wall."""
    await drone.take_off(height=2.5)
    injected_s = []

    def is_over(now):
        if has_come(3.5)(now) and not injected_s:
            drone.inject(reset)
            injected_s.append(now.time_s)
        return now.time_s > (injected_s[0] + 7 if injected_s else 15)

    require_stop(drone, await drone.fly_mission([(14, 0, 2.5)], seconds=30, until=is_over))
