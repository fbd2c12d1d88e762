"""Shapes other than a flat wall."""

import pytest

from cbfgate import velocity


@pytest.mark.world("pillar")
async def test_pillar(drone):
    """A course that would pass 0.45 m from its edge. The stress suite flies it head-on."""
    await drone.take_off(height=2.0, heading=-4)
    flight = await drone.fly(velocity(north=2.0, east=-0.14), seconds=9)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=10.0, unit="m")


@pytest.mark.world("corner")
async def test_corner(drone):
    """Up to the stop. The authors' filter then starts to swing, which the stress suite shows."""
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(velocity(north=1.0, east=1.0), seconds=9)
    north_m, east_m, _ = flight.final_position_ned_m
    flight.require("distance into the corner", min(north_m, east_m), at_least=5.5, unit="m")
