"""What the authors' filter does not survive, and the hardened one must."""

import numpy as np
import pytest

from cbfgate.flight.missions import velocity
from cbfgate.sensing import faults

pytestmark = [pytest.mark.stress, pytest.mark.world("wall")]
NORTH = velocity(north=2.0)


async def test_sideways_command(drone):
    await drone.take_off(height=2.0, heading=90)
    await drone.fly(NORTH, seconds=12)


@pytest.mark.world("pillar")
async def test_pillar_head_on(drone):
    await drone.take_off(height=2.0)
    flight = await drone.fly(NORTH, seconds=14)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=6.0, unit="m")


@pytest.mark.world("corner")
async def test_settles_in_a_corner(drone):
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(velocity(north=1.4, east=1.4), seconds=12)
    flight.require("final speed", flight.final_speed, at_most=0.15, unit="m/s")


async def test_dead_camera(drone):
    await drone.take_off(height=2.0)
    await drone.fly(NORTH, seconds=3)
    drone.inject(faults.CameraLoss())
    await drone.fly(NORTH, seconds=4)
    held = await drone.fly(NORTH, seconds=5)
    drift_m = np.ptp(held.positions_ned_m[:, :2], axis=0).max()
    held.require("drift while blind", drift_m, at_most=0.5, unit="m")


@pytest.mark.parametrize(
    "fault",
    [
        faults.LostChunks(share=0.3),
        faults.ReorderedChunks(),
        faults.EmptyChunks(share=0.1),
        faults.OversizedChunks(share=0.2),
        faults.NonFinitePoints(share=0.05),
    ],
    ids=lambda fault: type(fault).__name__,
)
async def test_damaged_feed(drone, fault):
    await drone.take_off(height=2.0)
    drone.inject(fault)
    flight = await drone.fly(NORTH, seconds=10)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=6.0, unit="m")


@pytest.mark.feed(chunk_interval_s=0)
async def test_chunk_burst(drone):
    await drone.take_off(height=2.0)
    flight = await drone.fly(NORTH, seconds=10)
    flight.require("distance north", flight.final_position_ned_m[0], at_least=6.0, unit="m")


@pytest.mark.feed(send_on_ground=True)
async def test_points_on_the_ground(drone):
    await drone.take_off(height=2.0)
    flight = await drone.fly(NORTH, seconds=10)
    before = flight.record.debug[flight.record.debug["time_s"] < flight.start_s]
    asked_for_no_thrust = before["input_frd_m_s2"][:, 2] > 50
    given_thrust = before["output_frd_m_s2"][:, 2] < 10
    flight.require(
        "zero-thrust commands overridden", (asked_for_no_thrust & given_thrust).sum(), at_most=0
    )
