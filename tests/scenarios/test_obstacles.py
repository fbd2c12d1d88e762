"""Shapes other than a flat wall."""

import pytest

from cbfgate.flight.missions import velocity


@pytest.mark.world("pillar")
async def test_pillar(drone):
    await drone.take_off(height=2.0)
    flight = await drone.fly(velocity(north=2.0), seconds=12)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=6.0, unit="m")


@pytest.mark.world("corner")
async def test_corner(drone):
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(velocity(north=1.4, east=1.4), seconds=12)
    north_m, east_m, _ = flight.final_position_ned_m
    flight.require("distance into the corner", min(north_m, east_m), at_least=5.5, unit="m")
    flight.require("final speed", flight.final_speed, at_most=0.2, unit="m/s")
