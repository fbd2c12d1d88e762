"""The two experiments of Misyats et al."""

import numpy as np
import pytest

from cbfgate import Adversary, Ellipse, box

pytestmark = pytest.mark.claim("offboard")
FLOOR_IN_VIEW = pytest.mark.hazard(
    "a panel in the path at 2.75 m/s, with the floor in a wide camera's view",
    "Leave the floor out of the points, or fly higher",
)


@pytest.mark.in_gazebo
@pytest.mark.hazard(
    "passing over a crate that has left the view", "Climb well clear before you pass"
)
@pytest.mark.world("hallway")
async def test_adversarial_pilot(drone):
    """Experiment 1: over the crate, around the cabinet and the locker, and up to the end wall."""
    extra_m = drone.plan.setup.limits.extra_room_m
    await drone.take_off(height=2.0 + extra_m)
    flight = await drone.fly(Adversary(1.5, extra_m, height=2.0 + extra_m), seconds=40)
    north_m, _, down_m = flight.positions_ned_m.T
    over_m = -down_m[np.abs(north_m - 6.4).argmin()]
    flight.require("height over the crate", over_m, at_least=2.2 + extra_m, unit="m")
    flight.require("final gap to the end wall", 22 - north_m[-1], at_most=2.0 + extra_m, unit="m")
    flight.require("final speed", flight.final_speed, at_most=0.15 + flight.noise_m_s, unit="m/s")


@pytest.mark.world("ellipse")
async def test_ellipse_with_a_sudden_panel(drone):
    """Experiment 2: 2.75 m/s, and 4 m/s^2 at the ends. A panel blocks the path in the third lap."""
    ellipse = Ellipse(north_m=4.0, east_m=2.75, speed=2.75, height=2.0)
    lap_s = ellipse.time_at_lap(1) - ellipse.time_at_lap(0)
    await drone.take_off(height=2.0)
    before = await drone.fly(ellipse, seconds=ellipse.time_at_lap(2.2))
    drone.spawn(box("panel", centre_ned_m=(0, 5.9, -1.5), size_m=(0.1, 1.0, 3.0)))
    during = await drone.fly(ellipse, seconds=lap_s)
    drone.remove("panel")
    after = await drone.fly(ellipse, seconds=12)

    def error_m(leg):
        wanted_m = ellipse.positions_ned_m(leg.truth["time_s"] - before.start_s)
        return np.linalg.norm(leg.positions_ned_m - wanted_m, axis=1)

    before.require("top speed", before.top_speed, at_least=2.6, unit="m/s")
    during.require("error in avoiding the panel", error_m(during).max(), at_least=2.0, unit="m")
    usual_m = error_m(before)[before.times_s > before.times_s[-1] - lap_s].max()
    resumed_m = error_m(after)[after.times_s > after.times_s[-1] - lap_s].max()
    before.require("tracking error before the panel", usual_m, at_most=1.6, unit="m")
    most_m = usual_m + 0.3 + max(before.noise_m, after.noise_m)
    after.require("tracking error in the last lap", resumed_m, at_most=most_m, unit="m")


@pytest.mark.needs_firmware
@pytest.mark.in_gazebo
@pytest.mark.vehicle("paper")
@pytest.mark.lasts(50)
@pytest.mark.parametrize(
    "experiment",
    [
        pytest.param(test_adversarial_pilot, id="hallway", marks=pytest.mark.world("hallway")),
        pytest.param(
            test_ellipse_with_a_sudden_panel,
            id="ellipse",
            marks=[pytest.mark.world("ellipse"), FLOOR_IN_VIEW],
        ),
    ],
)
async def test_on_its_own_aircraft(drone, experiment):
    """A small quadrotor with the wide camera, on external vision."""
    await experiment(drone)
