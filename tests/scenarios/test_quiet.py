"""With points in view and no danger, the filter keeps to the view and otherwise out of the way."""

import numpy as np
import pytest

from cbfgate import position, velocity

pytestmark = [pytest.mark.world("wall"), pytest.mark.claim("offboard")]


@pytest.mark.free_flight
async def test_free_flight(drone):
    """A gentle approach, which stops while the wall is still far."""
    await drone.take_off(height=2.0)
    flight = await drone.fly(velocity(north=0.5), seconds=10)
    cruise = flight.truth[flight.times_s > 4]
    error_m_s = np.linalg.norm(cruise["velocity_ned_m_s"] - (0.5, 0, 0), axis=1).max()
    flight.require("velocity error", error_m_s, at_most=0.1 + flight.noise_m_s, unit="m/s")
    flight.require_calls("filter calls with points", at_least=200)


@pytest.mark.free_flight
async def test_hover(drone):
    """Two metres from the wall, where the field-of-view planes meet and chatter would show."""
    await drone.take_off(height=2.0)
    north_m = 6.0 - drone.plan.setup.limits.extra_room_m
    await drone.fly(velocity(north=1.0), 10, lambda now: now.position_ned_m[0] > north_m - 0.5)
    spot = position(north=north_m, east=0, height=2.0)
    await drone.fly(spot, seconds=4)
    flight = await drone.fly(spot, seconds=6)
    accelerations = flight.debug["output_frd_m_s2"]
    flight.require("top speed", flight.top_speed, at_most=0.1 + flight.noise_m_s, unit="m/s")
    flight.require(
        "wander",
        np.ptp(flight.positions_ned_m, axis=0).max(),
        at_most=0.15 + flight.noise_m,
        unit="m",
    )
    flight.require_calls("filter calls with points", at_least=500)
    if len(accelerations):
        flight.require("chatter", accelerations.std(axis=0).max(), at_most=0.1, unit="m/s^2")


@pytest.mark.free_flight
@pytest.mark.claim("view")
@pytest.mark.parametrize("east", [-0.8, 0.8], ids=["left", "right"])
async def test_keeps_to_the_view(drone, east):
    """A short command to the side, which unfiltered would be flown at 90 degrees to the nose."""
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=1.0), seconds=10, until=lambda now: now.position_ned_m[0] > 3.5)
    await drone.fly(velocity(), seconds=2)
    flight = await drone.fly(velocity(east=east), seconds=1.5)
    north_m, east_m, _ = flight.final_position_ned_m - flight.positions_ned_m[0]
    course_deg = np.degrees(np.arctan2(east_m * np.sign(east), north_m))
    flight.require("course off the nose", course_deg, at_least=10, at_most=75, unit="deg")
