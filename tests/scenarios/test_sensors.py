"""The other two sensors that the fork supports."""

import pytest

from cbfgate import position

pytestmark = [pytest.mark.stress, pytest.mark.world("wall"), pytest.mark.claim("offboard")]


@pytest.mark.parametrize(
    "sensor", [pytest.param(s, marks=pytest.mark.vehicle(f"x500_{s}")) for s in ("d455", "lidar")]
)
@pytest.mark.params(MPC_XY_VEL_MAX=2.0)
async def test_head_on(drone, sensor):
    await drone.take_off(height=2.0)
    flight = await drone.fly(position(north=9, east=0, height=2), seconds=10)
    least_m = 6.0 - drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.final_position_ned_m[0], at_least=least_m, unit="m")
