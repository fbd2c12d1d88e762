"""A pilot who wants to go through a wall."""

import math

import pytest

from cbfgate import joystick, position, velocity

pytestmark = [pytest.mark.world("wall"), pytest.mark.claim("offboard")]
WALL_NORTH_M = 8.0


def require_stop_near_the_wall(drone, flight, further_m=0.0, along_m_s=0.0):
    further_m += drone.plan.setup.limits.extra_room_m
    gap_m = WALL_NORTH_M - flight.final_position_ned_m[0]
    flight.require("final gap to the wall", gap_m, at_most=2.0 + further_m, unit="m")
    most_m_s = 0.15 + flight.noise_m_s + along_m_s
    flight.require("final speed", flight.final_speed, at_most=most_m_s, unit="m/s")


@pytest.mark.parametrize("speed", [1.0, 2.0, 3.0])
async def test_head_on(drone, speed):
    await drone.take_off(height=2.0)
    flight = await drone.fly(velocity(north=speed), seconds=12)
    flight.require("top speed", flight.top_speed, at_least=0.8 * speed, unit="m/s")
    require_stop_near_the_wall(drone, flight)


async def test_at_an_angle(drone):
    angle = math.radians(20)
    await drone.take_off(height=2.0, heading=20)
    flight = await drone.fly(velocity(2 * math.cos(angle), 2 * math.sin(angle)), seconds=10)
    gap_m = WALL_NORTH_M - flight.final_position_ned_m[0]
    most_m = 2.0 + drone.plan.setup.limits.extra_room_m
    flight.require("final gap to the wall", gap_m, at_most=most_m, unit="m")


@pytest.mark.params(MPC_XY_VEL_MAX=3.0)
async def test_position_setpoint_behind_it(drone):
    """At the core suite's top speed. PX4 would otherwise ask for 8 m/s."""
    await drone.take_off(height=2.0)
    flight = await drone.fly(position(north=9, east=0, height=2), seconds=12)
    require_stop_near_the_wall(drone, flight)


@pytest.mark.claim("position")
@pytest.mark.params(MPC_VEL_MANUAL=2.5)
async def test_joystick(drone):
    await drone.take_off(height=2.0)
    flight = await drone.fly(joystick(forward=1.0), seconds=12)
    if not drone.held_back_m:  # Collision Prevention limits the speed too
        flight.require("top speed", flight.top_speed, at_least=2.0, unit="m/s")
    # The stick commands along the nose, which a noisy compass turns a few degrees off north.
    askew_rad = math.radians(min(abs(math.remainder(drone.situation().heading_deg, 360)), 6.0))
    require_stop_near_the_wall(drone, flight, drone.held_back_m, 2.5 * math.sin(askew_rad))


@pytest.mark.control
@pytest.mark.filter_off
async def test_with_the_filter_off(drone):
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=2.0), seconds=12)
