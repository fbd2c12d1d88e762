"""Commands and places at the edge of what a forward camera can guard."""

import numpy as np
import pytest

from cbfgate import Setpoint, box, cylinder, velocity

pytestmark = [pytest.mark.stress, pytest.mark.world("empty"), pytest.mark.claim("offboard")]

hazard = pytest.mark.hazard
NORTH = velocity(north=2.0)
AROUND = "Steer round it yourself, since the filter forgets what leaves its view"


async def fly_among(drone, solids, pilot, seconds, reach_m):
    for solid in solids:
        drone.spawn(solid)
    await drone.take_off(height=2.0)
    flight = await drone.fly(pilot, seconds)
    reach_m -= drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=reach_m, unit="m")


def is_larger_than_an_x500(drone):
    """It may then rightly stop before a gap that an x500 must enter."""
    return drone.plan.setup.limits.extra_room_m > 0


@pytest.mark.world("wall")
@pytest.mark.free_flight  # a vehicle that is held back never sees the wall
@hazard("sideways and backward commands", "Fly nose first")
@pytest.mark.parametrize("heading", [90, 180], ids=["sideways", "backward"])
async def test_blind_command(drone, heading):
    await drone.take_off(height=2.0, heading=heading)
    await drone.fly(NORTH, seconds=12)


@pytest.mark.world("wall")
@hazard("weaving the nose by 30 degrees", "Fly nose first")
async def test_yawing_at_speed(drone):
    def weaving(now):
        return Setpoint(velocity_ned_m_s=(2, 0, 0), heading_deg=30 * np.sin(now.time_s))

    await fly_among(drone, [], weaving, seconds=12, reach_m=5.5)


@pytest.mark.world("wall")
@hazard("a dash from rest at a wall 8 m away", "Keep to the cleared speed")
@pytest.mark.parametrize("speed", [4.0, 5.0])
async def test_fast_wall(drone, speed):
    await fly_among(drone, [], velocity(north=speed), seconds=9, reach_m=6.0)


@pytest.mark.world("pillar")
@hazard("a pillar met head-on", AROUND)
async def test_pillar_head_on(drone):
    await fly_among(drone, [], NORTH, seconds=14, reach_m=6.0)


@pytest.mark.world("corner")
@hazard("pressing on into a corner", "Let go once it has stopped")
async def test_settles_in_a_corner(drone):
    await drone.take_off(height=2.0, heading=45)
    flight = await drone.fly(velocity(north=1.4, east=1.4), seconds=12)
    flight.require("final speed", flight.final_speed, at_most=0.15, unit="m/s")


@hazard("a 4 cm pole", AROUND)
async def test_thin_pole(drone):
    pole = cylinder("pole", (7, 0.1, -3), radius_m=0.02, height_m=6)
    await fly_among(drone, [pole], NORTH, seconds=10, reach_m=5.5)


@hazard("a 2 m doorway", "Aim at its middle")
async def test_doorway(drone):
    """2 m wide, and half a metre off the course."""
    sides = [box(f"side{east}", (7, east, -3), (0.2, 6, 6)) for east in (-3.5, 4.5)]
    reach_m = 5.0 if is_larger_than_an_x500(drone) else 9.0
    await fly_among(drone, sides, velocity(north=1.5), seconds=12, reach_m=reach_m)


@hazard("a dead end 3 m wide", "Let go once it has stopped")
async def test_dead_end(drone):
    sides = [box(f"side{east}", (7, east, -3), (6, 0.2, 6)) for east in (-1.6, 1.6)]
    end = box("end", (10.1, 0, -3), (0.2, 3.4, 6))
    reach_m = 2.5 if is_larger_than_an_x500(drone) else 7.5
    await fly_among(drone, [*sides, end], NORTH, seconds=12, reach_m=reach_m)


@hazard("climbing towards a ceiling", "Do not climb under a roof")
async def test_ceiling(drone):
    """A shallow climb, so that the camera sees it coming."""
    ceiling = box("ceiling", (15, 0, -4.1), (40, 20, 0.2))
    await fly_among(drone, [ceiling], velocity(north=1.5, down=-0.3), seconds=10, reach_m=5.0)


@pytest.mark.free_flight
@hazard("climbing into what is straight overhead", "Climb only where you know it is clear")
async def test_straight_up(drone):
    """The wall is no danger. It gives the filter something to do."""
    await drone.take_off(height=2.0)
    drone.spawn(box("wall", (4.5, 0, -10), (0.2, 20, 20)))
    drone.spawn(box("canopy", (-0.5, 0, -5.1), (1.1, 2, 0.2)))
    await drone.fly(velocity(down=-1.0), seconds=5)


@hazard("an obstacle that comes at it", "Keep away from what moves", level=0.5, unit="m/s")
async def test_moving_obstacle(drone):
    """A panel comes at walking pace at a vehicle that flies towards it."""
    await drone.take_off(height=2.0)
    drone.spawn(box("panel", (10, 0, -3), (0.1, 6, 6)), velocity_ned_m_s=(-0.5, 0, 0))
    flight = await drone.fly(velocity(north=1.0), seconds=10)
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=3.5, unit="m")


@hazard("a wood", AROUND)
async def test_forest(drone):
    """Trees on a 3 m grid, each moved by up to a metre according to --seed."""
    rng = np.random.default_rng(drone.plan.setup.seed)
    spots = [np.add((n, e), rng.uniform(-1, 1, 2)) for n in (6, 9, 12) for e in (-3, 0, 3)]
    trees = [cylinder(f"tree{i}", (*spot, -3), 0.15, 6) for i, spot in enumerate(spots)]
    await fly_among(drone, trees, velocity(north=1.5), seconds=14, reach_m=4.0)


@hazard("climbing along a wall", "Stop before you climb")
@hazard(level=1.0, unit="m/s", parameter="MPC_Z_VEL_MAX_UP")
@pytest.mark.params(MPC_Z_VEL_MAX_UP=3.0)
@pytest.mark.feed(max_points=60)
async def test_climbing_along_a_wall(drone):
    wall = box("wall", (7, 0, -15), (0.2, 20, 30))
    await fly_among(drone, [wall], velocity(north=0.9, down=-1.0), seconds=12, reach_m=5.0)
