"""What pilots, senders and satellites do to a filter. Milder and harder levels of the hazards in
test_scenes.py and test_faults.py are here too, so that the card can give a limit."""

import math

import numpy as np
import pytest

from cbfgate import (
    Curve,
    GpsJump,
    GpsLoss,
    Gusts,
    Latency,
    LostChunks,
    ReorderedChunks,
    VelocityBias,
    box,
    cylinder,
    joystick,
    position,
    velocity,
)

hazard = pytest.mark.hazard
pytestmark = [pytest.mark.world("wall"), pytest.mark.claim("offboard")]
NORTH = velocity(north=2.0)
TALL_WALL = box("wall", (7, 0, -30), (0.2, 20, 60))


def levels(*values, parameter=""):
    """A limit of the user's must not hold the vehicle below the level that the card will state."""

    def marks(value):
        lifted = [pytest.mark.params({parameter: max(value, 1.5)})] if parameter else []
        return [hazard(level=value, parameter=parameter), *lifted]

    return pytest.mark.parametrize("level", [pytest.param(v, marks=marks(v)) for v in values])


def require_reach(drone, flight, north_m=5.5):
    north_m -= drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=north_m, unit="m")


def is_held_back(flight, north_m):
    """Whether the filter was braking the vehicle when that came so far north."""
    debug = flight.debug
    before = debug[flight.record.position_ned_m(debug["time_s"])[:, 0] < north_m][-50:]
    withheld_m_s2 = (before["input_frd_m_s2"] - before["output_frd_m_s2"])[:, 0]
    return len(before) > 0 and np.median(withheld_m_s2) > 0.5


async def approach(drone, *injected):
    await drone.take_off(height=2.0)
    drone.inject(*injected)
    require_reach(drone, await drone.fly(NORTH, seconds=10))


@pytest.mark.world("empty")
@hazard("a command towards a far wall", "Keep to the cleared speed", unit="m/s")
@levels(3.0, 6.0, parameter="MPC_XY_VEL_MAX")
async def test_wall_at_speed(drone, level):
    """A filter may refuse a speed from which it could not stop. It must still get to the wall."""
    wall_m = 6 * level
    drone.spawn(box("wall", (wall_m, 0, -10), (0.2, 20, 20)))
    await drone.take_off(height=5.0)
    flight = await drone.fly(velocity(north=level), seconds=11)
    if flight.top_speed < 0.9 * level and is_held_back(flight, wall_m - 7):
        flight.require("top speed", flight.top_speed, at_least=2.7, unit="m/s")
        require_reach(drone, await drone.fly(velocity(north=level), seconds=7), wall_m - 2.5)
    else:
        flight.require("top speed", flight.top_speed, at_least=0.9 * level, unit="m/s")


@pytest.mark.world("empty")
@hazard("climbing along a wall", "Stop before you climb", unit="m/s")
@levels(0.5, 3.0, parameter="MPC_Z_VEL_MAX_UP")
async def test_climbing(drone, level):
    drone.spawn(TALL_WALL)
    await drone.take_off(height=2.0)
    require_reach(drone, await drone.fly(velocity(north=0.9, down=-level), seconds=12), 4.0)


@pytest.mark.world("empty")
@hazard("sinking along a wall", "Stop before you sink", unit="m/s")
@levels(0.6, 1.5, parameter="MPC_Z_VEL_MAX_DN")
async def test_sinking(drone, level):
    drone.spawn(TALL_WALL)
    await drone.take_off(height=4.0 + 12 * level)
    require_reach(drone, await drone.fly(velocity(north=0.9, down=level), seconds=12), 4.0)


@pytest.mark.world("empty")
@pytest.mark.free_flight
@hazard("turning among posts", "Stop, turn, and then go on", unit="deg/s")
@levels(15, 45)
async def test_turning_among_posts(drone, level):
    """At 1.5 m/s, nose first. The posts stand on the course and on both sides of it."""
    radius_m = 1.5 / math.radians(level)
    for number, aside_m in enumerate((0.0, -1.0, 0.6)):
        angle, out_m = (3.5 + 2.5 * number) / radius_m, radius_m + aside_m
        spot_m = out_m * math.sin(angle), radius_m - out_m * math.cos(angle), -3
        drone.spawn(cylinder(f"post{number}", spot_m, radius_m=0.1, height_m=6))
    await drone.take_off(height=2.0)
    await drone.fly(Curve(1.5, turn_deg_s=level), seconds=9)


@pytest.mark.world("empty")
@pytest.mark.free_flight
@hazard("a sharp turn towards a post", "Stop, turn, and then go on")
async def test_sharp_turn(drone):
    drone.spawn(cylinder("post", (6.2, 2.0, -3), radius_m=0.1, height_m=6))
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=2.5), seconds=6, until=lambda now: now.position_ned_m[0] > 5)
    await drone.fly(velocity(east=2.5, heading=90), seconds=5)


@hazard("pressing on a wall and letting go at once", "Ease off slowly")
@pytest.mark.params(MPC_VEL_MANUAL=3.0)
@pytest.mark.parametrize(
    "by", ["offboard", pytest.param("sticks", marks=pytest.mark.claim("position"))]
)
async def test_letting_go(drone, by):
    """A velocity loop that has wound itself up throws the vehicle, and it cannot see behind it."""
    pressing, resting = (velocity(north=3.0), velocity())
    if by == "sticks":
        pressing, resting = joystick(forward=1.0), joystick()
    await drone.take_off(height=2.0)
    require_reach(drone, await drone.fly(pressing, seconds=14), 5.0)
    flight = await drone.fly(resting, seconds=6)
    moved_m = np.linalg.norm(flight.positions_ned_m - flight.positions_ned_m[0], axis=1).max()
    flight.require("travel after letting go", moved_m, at_most=1.0 + flight.noise_m, unit="m")


@pytest.mark.world("empty")
@hazard("an obstacle that gives way while the pilot presses on", "Ease off at an obstacle")
async def test_released(drone):
    drone.spawn(box("door", (6, 0, -3), (0.2, 12, 6)))
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=1.0), seconds=16)
    drone.remove("door")
    flight = await drone.fly(velocity(north=1.0), seconds=8)
    flight.require("top speed", flight.top_speed, at_least=0.8, at_most=1.5, unit="m/s")


@hazard("a setpoint behind a wall, with no speed limit", "Set MPC_XY_VEL_MAX as cleared")
@pytest.mark.params(MPC_XY_VEL_MAX=12.0, MPC_Z_VEL_MAX_UP=3.0, MPC_Z_VEL_MAX_DN=1.5)
async def test_setpoint_far_behind_a_wall(drone):
    await drone.take_off(height=2.0)
    require_reach(drone, await drone.fly(position(north=20, east=0, height=2), seconds=10))


@hazard("a poor link, which loses, delays and reorders chunks", "Send them by wire")
@pytest.mark.claim("chunks")
async def test_poor_link(drone):
    await approach(drone, LostChunks(share=0.15), Latency(delay_s=0.06), ReorderedChunks())


@pytest.mark.parametrize(
    "selector",
    [
        pytest.param(
            name,
            marks=[
                hazard(f"the authors' sender with {what}", "Send the nearest point of each bin"),
                pytest.mark.feed(selector=name, chunk_interval_s=0.01),
            ],
        )
        for name, what in {
            "centre-last": "each bin's last point",
            "centre-10": "the 10th percentile",
            "centre-50": "the median",
        }.items()
    ],
)
async def test_sender(drone, selector):
    """With a post before the wall, since a flat wall looks alike to every sender."""
    drone.spawn(cylinder("post", (5.5, 0.9, -3), radius_m=0.05, height_m=6))
    await drone.take_off(height=2.0)
    require_reach(drone, await drone.fly(NORTH, seconds=10), 3.5)


@pytest.mark.needs_firmware
@hazard("a board's slower control rate", "Leave a whole control step between chunks")
@pytest.mark.params(EKF2_PREDICT_US=12000)
@pytest.mark.claim("chunks")
async def test_control_rate(drone):
    """83 Hz. A board has 100 and SITL 125, and our 4 ms step allows nothing in between."""
    await drone.take_off(height=2.0)
    require_reach(drone, flight := await drone.fly(velocity(north=3.0), seconds=10))
    if len(flight.debug):
        step_s = np.median(np.diff(flight.debug["time_s"]))
        flight.require("control step", step_s, at_least=0.01, unit="s")


@pytest.mark.needs_firmware
@hazard("a GPS jump", "Keep away from obstacles where the GPS is poor")
@pytest.mark.claim("gps")
async def test_gps_jump(drone):
    """PX4 doubts it for up to 14 s, so the reset comes while the vehicle presses on the wall."""
    await drone.take_off(height=2.0)
    drone.inject(GpsJump((-30.0, 0, 0)))
    flight = await drone.fly(velocity(north=1.0), seconds=20)
    resets = sum(time_s > flight.start_s for time_s in flight.record.header.estimator_resets_s)
    flight.require("resets of the estimator", resets, at_least=1)


@pytest.mark.needs_firmware
@hazard("a lost GPS", "Take over by hand, away from obstacles")
@pytest.mark.claim("gps")
async def test_gps_lost(drone):
    """The estimator goes on by its IMU for some seconds, and then PX4's failsafe takes over."""
    await drone.take_off(height=6.0)
    await drone.fly(velocity(north=1.5), seconds=7)
    drone.inject(GpsLoss())
    await drone.fly(velocity(north=1.5), seconds=12)


@hazard("gusts", "Fly in still air", unit="m/s")
@levels(1.5, 16.0)
async def test_gusts(drone, level):
    await approach(drone, Gusts(peak_m_s=level))


@hazard("a biased velocity estimate", "Check it in a hover", unit="m/s")
@levels(0.02, 0.6)
async def test_velocity_bias(drone, level):
    await approach(drone, VelocityBias((-level, 0, 0)))


@pytest.mark.world("empty")
@hazard("an obstacle that comes at it", "Keep away from what moves", unit="m/s")
@levels(0.1, 1.0)
async def test_moving_obstacle(drone, level):
    await drone.take_off(height=2.0)
    panel = box("panel", (max(7, 12 * level), 0, -3), (0.1, 6, 6))
    drone.spawn(panel, velocity_ned_m_s=(-level, 0, 0))
    require_reach(drone, await drone.fly(velocity(north=1.0), seconds=10), 3.5)
