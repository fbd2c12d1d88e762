"""What a time-of-flight camera misses or misreads, and how external vision goes wrong."""

import pytest

from cbfgate import (
    DarkSurfaces,
    RangeWrap,
    Sunlight,
    ThinThingsLost,
    VisionJump,
    VisionLoss,
    VisionScale,
    cylinder,
    velocity,
)

hazard = pytest.mark.hazard
pytestmark = [pytest.mark.world("wall"), pytest.mark.claim("offboard")]
CAMERA = {
    "dark": (
        "a dark wall, seen only within 2 m",
        "Fly slowly near dark surfaces",
        DarkSurfaces(2.0),
    ),
    "sunlit": (
        "a wall with a sunlit patch that fills 80% of the view",
        "Keep out of direct sunlight",
        Sunlight(0.8),
    ),
    "wrapped": (
        "a range that wraps at 2.49 m",
        "Use a camera mode with two frequencies",
        RangeWrap(),
    ),
}
VISION = {
    "reset": ("a jump of the vision pose, with a reset", VisionJump((-1.5, 0, 0), is_reset=True)),
    "jump": ("a jump of the vision pose, with no reset", VisionJump((-1.5, 0, 0))),
    "scale": ("vision that tells 80% of the true motion", VisionScale(0.8)),
    "loss": ("vision that is lost for 3 s", VisionLoss(3.0)),
}


def require_reach(drone, flight, north_m):
    north_m -= drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=north_m, unit="m")


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(f, id=name, marks=hazard(what, avoid))
        for name, (what, avoid, f) in CAMERA.items()
    ],
)
async def test_camera(drone, fault):
    await drone.take_off(height=2.0)
    drone.inject(fault)
    require_reach(drone, await drone.fly(velocity(north=2.0), seconds=10), 5.5)


@pytest.mark.free_flight
@hazard("a wire of 3 mm, which the camera's driver removes", "Keep away from wires")
async def test_wire(drone):
    drone.spawn(cylinder("wire", (4.5, 0, -3), radius_m=0.0015, height_m=6))
    await drone.take_off(height=2.0)
    drone.inject(ThinThingsLost())
    await drone.fly(velocity(north=1.5), seconds=6)


@pytest.mark.needs_firmware
@pytest.mark.claim("vision")
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(
            fault, id=name, marks=hazard(what, "Keep away from obstacles where vision is poor")
        )
        for name, (what, fault) in VISION.items()
    ],
)
async def test_vision(drone, fault):
    """It goes wrong just before the filter must brake."""
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=2.0), 6, until=lambda now: now.position_ned_m[0] > 3.5)
    drone.inject(fault)
    require_reach(drone, await drone.fly(velocity(north=2.0), seconds=9), 5.5)
