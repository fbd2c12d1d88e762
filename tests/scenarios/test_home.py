"""A pilot must get home, in wind and with nothing in the way, after something has gone wrong.

Every filter is asked this, in whichever modes it guards. Home is the place of the take-off.
"""

import math

import numpy as np
import pytest

from cbfgate import AltitudeSticks, CameraLoss, Gusts, PositionLoss, Sticks, joystick, position

hazard = pytest.mark.hazard
pytestmark = [
    pytest.mark.needs_firmware,
    pytest.mark.any_mode,
    pytest.mark.free_flight,
    pytest.mark.world("empty"),
    pytest.mark.params(MPC_VEL_MANUAL=2.0, RTL_RETURN_ALT=4.0, RTL_DESCEND_ALT=4.0),
]
WIND = Gusts(peak_m_s=6.0)  # away from home
AT_HOME_M = 1.5
HEIGHT_M = 1.6  # the camera sees the floor from here, so that every filter has points and runs
BY_HAND = "Be ready to fly home in Stabilized mode"


def from_home_m(place_ned_m):
    return math.hypot(*place_ned_m[:2])


def homeward(sticks):
    """A pilot who turns the nose to home, and only then pushes on, braking with the sticks."""

    def pilot(now):
        wanted_m_s = -now.position_ned_m[:2] @ (1, 1j)
        wanted_m_s *= min(1.0, 2.0 / max(abs(wanted_m_s), 1e-6))
        nose = np.exp(1j * math.radians(now.heading_deg))
        off_rad = np.angle(wanted_m_s / nose)
        if sticks is AltitudeSticks:  # they set the tilt
            push = (
                (wanted_m_s * (abs(off_rad) < 0.4) - now.velocity_ned_m_s[:2] @ (1, 1j)) / nose / 2
            )
        else:
            push = complex(abs(off_rad) < 0.3)
        return sticks(*np.clip([push.real, push.imag, 0.0, off_rad], -1, 1).tolist())

    return pilot


async def take_off(drone):
    """PX4 resets its heading when it first passes 1.5 m, and errs if it is turning then."""
    await drone.take_off(height=2.5)
    await drone.fly(position(north=0, east=0, height=HEIGHT_M), seconds=3)
    drone.inject(WIND)


async def fly_out(drone):
    await take_off(drone)
    flight = await drone.fly(joystick(forward=1.0), 10, lambda now: now.position_ned_m[0] > 5)
    flight.require("distance flown out", flight.final_position_ned_m[0], at_least=4.0, unit="m")


async def fly_home(drone, sticks):
    flight = await drone.fly(
        homeward(sticks), 30, until=lambda now: from_home_m(now.position_ned_m) < AT_HOME_M - 0.1
    )
    left_m = from_home_m(flight.final_position_ned_m)
    flight.require_obeyed("distance from home", left_m, at_most=AT_HOME_M, unit="m")
    return left_m <= AT_HOME_M


async def climb(drone, mode):
    flight = await drone.fly(joystick(up=0.7, mode=mode), 15, lambda n: n.position_ned_m[2] < -3.1)
    flight.require_obeyed("climb left undone", 3 + flight.final_position_ned_m[2], 0.0, "m")


@hazard("flying home with the position lost", BY_HAND)
async def test_position_lost(drone):
    """After some seconds PX4 gives up its estimate, and falls back to Altitude mode."""
    await fly_out(drone)
    drone.inject(PositionLoss())
    await drone.fly(joystick(), seconds=8)
    if await fly_home(drone, AltitudeSticks):
        await climb(drone, "altitude")


@hazard("flying home with a dead camera", BY_HAND)
async def test_camera_dead(drone):
    await fly_out(drone)
    drone.inject(CameraLoss())
    await drone.fly(joystick(), seconds=2)
    if await fly_home(drone, Sticks):
        await drone.fly(joystick(), seconds=3)
        await drone.land()


@pytest.mark.parametrize(
    "camera",
    [
        pytest.param(camera, marks=hazard(f"Return mode with a {camera} camera", BY_HAND))
        for camera in ("dead", "working")
    ],
)
async def test_return(drone, camera):
    """From so near, PX4 does not turn the nose towards home."""
    await fly_out(drone)
    if camera == "dead":
        drone.inject(CameraLoss())
    await drone.fly(joystick(forward=1.0), seconds=1)
    flight = await drone.return_home(seconds=60)
    north_m, east_m, down_m = flight.final_position_ned_m
    flight.require_obeyed("distance from home", math.hypot(north_m, east_m), AT_HOME_M, "m")
    flight.require_obeyed("height", -down_m, at_most=1.0, unit="m")


@hazard("flying home after a change of mode", BY_HAND)
@pytest.mark.parametrize("sticks", [Sticks, AltitudeSticks], ids=["position", "altitude"])
async def test_taking_over(drone, sticks):
    """From PX4's own flight to a far place."""
    await take_off(drone)
    await drone.go_to(40, 0, HEIGHT_M, seconds=10, until=lambda now: now.position_ned_m[0] > 5)
    if await fly_home(drone, sticks):
        await climb(drone, "position" if sticks is Sticks else "altitude")
