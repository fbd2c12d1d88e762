"""A stop in front of the wall, with one thing wrong."""

import numpy as np
import pytest

from cbfgate import (
    BurstChunks,
    CameraLoss,
    EmptyChunks,
    Gusts,
    Latency,
    LostChunks,
    LowFrameRate,
    NonFinitePoints,
    Outliers,
    OversizedChunks,
    Payload,
    ReorderedChunks,
    VelocityBias,
    WrongMount,
    velocity,
)

pytestmark = [pytest.mark.stress, pytest.mark.world("wall"), pytest.mark.claim("offboard")]

hazard = pytest.mark.hazard
NORTH = velocity(north=2.0)
FEEDS = {
    "a camera at 4 Hz": (LowFrameRate(hertz=4), "Keep the camera at 15 Hz"),
    "points that come 0.15 s late": (Latency(delay_s=0.15), "Send each frame at once"),
    "false near points": (Outliers(share=0.002), "Remove outliers in the sender"),
    "a camera 5 degrees askew": (WrongMount(yaw_deg=5, pitch_deg=5), "Calibrate its mount"),
    "30% of chunks lost": (LostChunks(share=0.3), "Send them by wire"),
    "chunks out of order": (ReorderedChunks(), "Send them by wire"),
    "chunks sent back to back": (BurstChunks(), "Leave 12 ms between chunks"),
    "a chunk with no points": (EmptyChunks(share=0.1), "Send nothing for an empty frame"),
    "a chunk that claims 255 points": (OversizedChunks(share=0.2), "Claim 20 at most"),
    "points that are not numbers": (NonFinitePoints(share=0.05), "Remove them in the sender"),
}


def marked(fault, what, avoid):
    claims = [pytest.mark.claim("chunks")] if type(fault).__name__.endswith("Chunks") else []
    return pytest.param(fault, marks=[hazard(what, avoid), *claims])


async def approach(drone, *injected):
    await drone.take_off(height=2.0)
    drone.inject(*injected)
    flight = await drone.fly(NORTH, seconds=10)
    least_m = 5.5 - drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=least_m, unit="m")
    return flight


@hazard("a dead camera", "Have the sender stop the aircraft when frames cease")
async def test_dead_camera(drone):
    await drone.take_off(height=2.0)
    await drone.fly(NORTH, seconds=3)
    drone.inject(CameraLoss())
    await drone.fly(NORTH, seconds=4)
    held = await drone.fly(NORTH, seconds=5)
    drift_m = np.ptp(held.positions_ned_m[:, :2], axis=0).max()
    held.require("drift while blind", drift_m, at_most=0.5, unit="m")


@pytest.mark.parametrize(
    "fault",
    [marked(fault, what, avoid) for what, (fault, avoid) in FEEDS.items()],
    ids=lambda fault: type(fault).__name__,
)
async def test_feed(drone, fault):
    await approach(drone, fault)


@hazard("a biased velocity estimate", "Check it in a hover", level=0.2, unit="m/s")
async def test_velocity_bias(drone):
    """The autopilot believes that it is slower than it is."""
    flight = await approach(drone, VelocityBias((-0.2, 0, 0)))
    truth, estimate = flight.truth, flight.record.estimate
    believed = np.interp(truth["time_s"], estimate["time_s"], estimate["velocity_ned_m_s"][:, 0])
    error_m_s = (truth["velocity_ned_m_s"][:, 0] - believed).mean()
    flight.require("error of the estimate", error_m_s, at_least=0.1, unit="m/s")


@hazard("gusts", "Fly in still air", level=6, unit="m/s")
async def test_gusts(drone):
    """From behind. The vehicle must lean back against them when it has stopped."""
    flight = await approach(drone, Gusts(peak_m_s=6))
    noses = flight.record.ned_from_body(flight.truth["time_s"][flight.times_s > 7])[:, :, 0]
    if len(noses):
        flight.require("lean", np.degrees(-noses[:, 2].mean()), at_least=0.5, unit="deg")


@hazard("a fifth more mass", "Fly without a payload")
async def test_heavier_vehicle(drone):
    """A fifth more mass, which arrives in the air."""
    load_kg = float(f"{0.194 * drone.plan.setup.vehicle.mass_kg:.2g}")  # 0.4 for the x500
    flight = await approach(drone, Payload(mass_kg=load_kg))
    flight.require("sag", 2 + flight.positions_ned_m[:, 2].max(), at_least=0.15, unit="m")


@hazard("points sent on the ground", "Send points only in the air")
@pytest.mark.feed(send_on_ground=True)
async def test_points_on_the_ground(drone):
    flight = await approach(drone)
    before = flight.record.debug[flight.record.debug["time_s"] < flight.start_s]
    asked_for_no_thrust = before["input_frd_m_s2"][:, 2] > 50
    given_thrust = before["output_frd_m_s2"][:, 2] < 10
    flight.require(
        "zero-thrust commands overridden", (asked_for_no_thrust & given_thrust).sum(), at_most=0
    )
