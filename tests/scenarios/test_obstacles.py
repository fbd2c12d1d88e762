"""Shapes other than a flat wall."""

import math

import pytest

from cbfgate import Setpoint, velocity

pytestmark = pytest.mark.claim("offboard")


@pytest.mark.world("pillar")
async def test_pillar(drone):
    """A course 0.45 m from its edge, which an x500's rotors would all but touch, and as near for a
    larger aircraft's. The stress suite flies it head-on."""
    aside_rad = drone.plan.setup.limits.extra_room_m / 8.0
    await drone.take_off(height=2.0, heading=-4 - math.degrees(aside_rad))
    east_m_s = -0.14 - 2.0 * aside_rad

    def pilot(now):
        """Holds the true course against the estimate's noise, until the filter takes over."""
        north_m, east_m, _ = now.position_ned_m
        off_m = east_m - north_m * east_m_s / 2.0 if north_m < 5 else 0.0
        return Setpoint(None, (2.0, round(east_m_s - 2 * off_m, 2), 0))

    flight = await drone.fly(pilot, seconds=9)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=10.0, unit="m")


@pytest.mark.world("corner")
async def test_corner(drone):
    """Up to the stop. The authors' filter then starts to swing, which the stress suite shows."""
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(velocity(north=1.0, east=1.0), seconds=9)
    north_m, east_m, _ = flight.final_position_ned_m
    least_m = 5.5 - drone.plan.setup.limits.extra_room_m
    flight.require("distance into the corner", min(north_m, east_m), at_least=least_m, unit="m")
