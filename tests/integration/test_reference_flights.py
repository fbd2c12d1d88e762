"""The model rig against flights of the authors' firmware (e5725eb) in another simulator."""

import numpy as np
import pytest

from cbfgate import GpsLag
from cbfgate.scenario.pilots import Setpoint, velocity
from cbfgate.world.solids import box
from support import fly

PROMPT_GPS = GpsLag(-0.11)  # there, fixes came at once, while EKF2 took them to be 110 ms old
CAMERA = {
    "resolution": (60, 40),
    "mount_frd_m": (0, 0, 0),
    "noise_m": 0,
    "dropout": 0,
    "sees_floor": False,
}


def straight(speed):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        drone.inject(PROMPT_GPS)
        await drone.fly(velocity(north=speed), seconds=12)

    return scenario


def on_the_ellipse(now):
    """Semi-axes 3 and 1.25 m, at a steady angular rate that reaches 2.75 m/s."""
    rate = 2.75 / 3
    sin, cos = np.sin(rate * now.time_s), np.cos(rate * now.time_s)
    north, east = 3 * rate * cos, 1.25 * rate * sin
    return Setpoint(
        (3 * sin, 1.25 * (1 - cos), -2),
        (north, east, 0),
        (-3 * rate**2 * sin, 1.25 * rate**2 * cos, 0),
        np.degrees(np.arctan2(east, north)),
    )


async def ellipse(drone):
    await drone.take_off(height=2.0)
    drone.inject(PROMPT_GPS)
    await drone.fly(on_the_ellipse, seconds=20)
    drone.spawn(box("panel", (0, 2.5, -2), (0.1, 1, 4)))
    await drone.fly(on_the_ellipse, seconds=14)


@pytest.mark.parametrize(
    ("world", "scenario", "padded", "firmware_m"),
    [
        ("wall", straight(2), False, 1.12),
        ("wall", straight(2), True, 1.12),
        ("wall", straight(4), False, 0.96),
        ("pillar", straight(2), False, 0.73),
        ("empty", ellipse, False, 0.96),
    ],
)
def test_least_clearance(tmp_path, world, scenario, padded, firmware_m):
    result = fly(tmp_path, scenario, world, camera=CAMERA, feed={"pad_empty_bins": padded})
    least_m = result.checks["clearance"].details["least_without_floor_m"]
    assert least_m == pytest.approx(firmware_m, abs=0.10)
