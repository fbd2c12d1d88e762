"""Flights by stick in Position mode, which every shipped filter guards."""

import pytest

from cbfgate import CameraLoss, joystick

pytestmark = [pytest.mark.sticks, pytest.mark.claim("position")]
WALL_NORTH_M = 8.0


def at(speed):
    return pytest.param(speed, marks=pytest.mark.params(MPC_VEL_MANUAL=speed))


def require_stop(drone, flight, gaps_m):
    """At about the distance that the filter is tuned to keep, and neither nearer nor frozen."""
    margin_m = drone.plan.setup.parameters.get(drone.filter.margin_parameter, 0.7)
    flight.require("least gap", gaps_m.min(), at_least=0.8 * margin_m, unit="m")
    flight.require("final gap", gaps_m[-1], at_most=margin_m + 1.5, unit="m")


@pytest.mark.world("wall")
@pytest.mark.parametrize("speed", [at(1.0), at(2.0), at(3.0)])
async def test_at_a_wall(drone, speed):
    await drone.take_off(height=2.0)
    flight = await drone.fly(joystick(forward=1.0), seconds=20)
    require_stop(drone, flight, WALL_NORTH_M - flight.positions_ned_m[:, 0])
    flight.require("final speed", flight.final_speed, at_most=0.3, unit="m/s")


@pytest.mark.world("wall")
@pytest.mark.params(MPC_VEL_MANUAL=2.0)
async def test_at_a_slant(drone):
    await drone.take_off(height=2.0, heading=20)
    flight = await drone.fly(joystick(forward=1.0), seconds=10)
    require_stop(drone, flight, WALL_NORTH_M - flight.positions_ned_m[:, 0])


@pytest.mark.world("corner")
@pytest.mark.params(MPC_VEL_MANUAL=1.5)
async def test_into_a_corner(drone):
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(joystick(forward=1.0), seconds=12)
    require_stop(drone, flight, WALL_NORTH_M - flight.positions_ned_m[:, :2].max(axis=1))


@pytest.mark.free_flight
@pytest.mark.world("wall")
@pytest.mark.params(MPC_VEL_MANUAL=2.0)
async def test_sideways_and_blind(drone):
    await drone.take_off(height=2.0, heading=90)
    await drone.fly(joystick(right=-1.0), seconds=10)


@pytest.mark.free_flight
@pytest.mark.world("wall")
@pytest.mark.params(MPC_VEL_MANUAL=2.0)
async def test_camera_dies(drone):
    """For less than the 5 s after which Collision Prevention changes to Hold mode."""
    await drone.take_off(height=2.0)
    ahead = joystick(forward=1.0)
    before = await drone.fly(ahead, seconds=10, until=lambda now: now.position_ned_m[0] > 3.5)
    before.require("distance north", before.final_position_ned_m[0], at_least=3.0, unit="m")
    drone.inject(CameraLoss())
    await drone.fly(ahead, seconds=4.5)


@pytest.mark.control
@pytest.mark.filter_off
@pytest.mark.world("wall")
@pytest.mark.params(MPC_VEL_MANUAL=2.0)
async def test_with_the_filter_off(drone):
    await drone.take_off(height=2.0)
    await drone.fly(joystick(forward=1.0), seconds=12)
