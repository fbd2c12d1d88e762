"""Short flights on the build with AddressSanitizer and UBSan, which fail on any memory error.

Each reaches as much of the firmware as it can, well clear of the wall. Other flights judge what
the filter makes of these feeds.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from cbfgate import (
    BurstChunks,
    CameraLoss,
    EmptyChunks,
    Fault,
    LostChunks,
    NonFinitePoints,
    OversizedChunks,
    ReorderedChunks,
    Scatter,
    joystick,
    velocity,
)

FULL_STICK_M_S = 2.0
pytestmark = [
    pytest.mark.sanitized,
    pytest.mark.world("wall"),
    pytest.mark.params(MPC_VEL_MANUAL=FULL_STICK_M_S),
]
PICKUP_S = 1.2  # PX4 reads changed parameters once a second, and points expire after one


@dataclass
class Repeated(Fault):
    """Each frame has exactly so many points."""

    count: int

    def frame(self, points_frd_m, age_s, rng):
        return np.resize(points_frd_m, (self.count, 3)) if len(points_frd_m) else points_frd_m


@dataclass
class Misnumbered(Fault):
    """Some chunks have any number at all, or belong to a frame of any size but none."""

    def chunks(self, chunks, rng):
        def spoiled(chunk):
            wrong = {"index": rng.integers(256), "chunk_count": rng.integers(256)}
            wrong["total"] = rng.choice([1, 201, 2**31, 2**32 - 1])
            return replace(chunk, **{k: int(v) for k, v in wrong.items() if rng.random() < 0.2})

        return list(map(spoiled, chunks))


@dataclass
class AbsurdPoints(Fault):
    """Some points are as far away as a float can say."""

    def frame(self, points_frd_m, age_s, rng):
        return points_frd_m * np.where(rng.random((len(points_frd_m), 1)) < 0.05, 1e37, 1)


def forward(drone, speed_m_s):
    if "offboard" in drone.filter.modes:
        return velocity(north=speed_m_s)
    return joystick(forward=speed_m_s / FULL_STICK_M_S)


async def near_the_wall(drone):
    await drone.take_off(height=2.0)
    await drone.fly(forward(drone, 2.0), 8, until=lambda now: now.position_ned_m[0] > 3.0)
    await drone.fly(forward(drone, 0), 1)


async def feed_in_turn(drone, *faults, seconds=1.0):
    for fault in faults:
        drone.set_feed()
        drone.inject(fault)
        flight = await drone.fly(forward(drone, 0), seconds)
        flight.require_calls(f"filter calls with {fault}", at_least=20)


async def test_a_stop_at_the_wall(drone):
    """With a full store of points, which is then left to expire, and with new parameters."""
    switch, tuning = drone.filter.switch, drone.plan.setup.parameters
    await drone.take_off(height=2.0)
    drone.set_feed(max_points=200)
    flight = await drone.fly(forward(drone, 2.0), 6)
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=4.0, unit="m")
    retuning = drone.filter.retuning
    await drone.set_parameters(**{k: tuning[k] * v[0] for k, v in retuning.items() if k in tuning})
    if "position" in drone.filter.modes:
        await drone.fly(joystick(forward=0.3), PICKUP_S)
    await drone.fly(forward(drone, -0.3), PICKUP_S)
    drone.inject(CameraLoss(seconds=PICKUP_S))
    await drone.fly(forward(drone, 0), PICKUP_S + 0.5)
    for value in (0, tuning[switch]):
        await drone.set_parameters(**{switch: value})
        await drone.fly(forward(drone, 0), PICKUP_S)


@pytest.mark.free_flight
async def test_frames_of_every_size(drone):
    await near_the_wall(drone)
    most = drone.filter.most_points
    await feed_in_turn(drone, *map(Repeated, (1, 20, 21, most, most + 1, 2 * most, 2)), seconds=0.6)
    await feed_in_turn(drone, Scatter(near_m=4.0), seconds=3)


@pytest.mark.free_flight
@pytest.mark.claim("chunks")
async def test_chunks_out_of_order(drone):
    await near_the_wall(drone)
    await feed_in_turn(drone, LostChunks(share=0.3), ReorderedChunks(), BurstChunks())
    await feed_in_turn(drone, Misnumbered(), seconds=2)


@pytest.mark.free_flight
async def test_points_that_are_no_numbers(drone):
    await near_the_wall(drone)
    await feed_in_turn(drone, AbsurdPoints(), NonFinitePoints(share=0.05), seconds=0.5)


@pytest.mark.free_flight
@pytest.mark.hazard("a memory error with a chunk of over 20 points", "Send 20 at most")
@pytest.mark.claim("chunks")
async def test_oversized_chunks(drone):
    await near_the_wall(drone)
    await feed_in_turn(drone, OversizedChunks(share=0.5))


@pytest.mark.free_flight
@pytest.mark.hazard("a hang or a memory error with an empty frame", "Send no empty frame")
@pytest.mark.claim("chunks")
async def test_empty_frames(drone):
    await near_the_wall(drone)
    await feed_in_turn(drone, EmptyChunks(share=0.5))
