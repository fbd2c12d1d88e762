"""The filter's cost, at the paper's three sizes. The budget check holds the figures."""

import pytest

from cbfgate import velocity

pytestmark = pytest.mark.claim("offboard")


@pytest.mark.world("wall")
@pytest.mark.parametrize(
    "points", [pytest.param(n, marks=pytest.mark.feed(max_points=n)) for n in (25, 100, 200)]
)
async def test_points(drone, points):
    await drone.take_off(height=2.0)
    flight = await drone.fly(velocity(north=1.5), seconds=9)
    full_chunks = (flight.record.chunks["total"] == min(points, drone.filter.most_points)).sum()
    flight.require(f"chunks of {points}-point frames", full_chunks, at_least=100)
