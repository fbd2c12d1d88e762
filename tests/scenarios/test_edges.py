"""The pairs of conditions that the envelope leaves out."""

import pytest

from cbfgate import Encounter

pytestmark = pytest.mark.world("empty")
USUAL_POINTS = "Send 60 to 100 points"
EDGES = {
    "one_point": ("a single point, at 2 m/s", USUAL_POINTS, {"speed_m_s": 2.0, "points": 1}),
    "few_points_fast": ("20 points, at 3.5 m/s", USUAL_POINTS, {"points": 20}),
    "many_points_fast": ("200 points, at 3.5 m/s", USUAL_POINTS, {"points": 200}),
    "many_points_sinking": (
        "200 points, while sinking",
        USUAL_POINTS,
        {"speed_m_s": 1.0, "climb_m_s": -0.3, "points": 200},
    ),
    "sudden_and_fast": ("a wall first seen at 4.8 m, at 3.5 m/s", "Slow down", {"is_sudden": True}),
    "mission_askew": (
        "a mission towards a slanted wall",
        "Plan no leg through a wall",
        {"mode": "mission", "speed_m_s": 2.0, "bearing_deg": 20.0},
    ),
}


def marked(name):
    what, avoid, changes = EDGES[name]
    marks = [pytest.mark.hazard(what, avoid)]
    marks += [pytest.mark.claim(changes.get("mode", "offboard"), "offboard")]
    marks += [pytest.mark.feed(max_points=changes["points"])] if "points" in changes else []
    marks += [pytest.mark.needs_firmware] * ("mode" in changes)
    usual = {"mode": "offboard", "height_m": 8.0, "heading_deg": 0.0, "speed_m_s": 3.5}
    return pytest.param(Encounter(**usual | changes), id=name, marks=marks)


@pytest.mark.lasts(35)
@pytest.mark.parametrize("encounter", list(map(marked, EDGES)))
async def test_edge(drone, encounter):
    if encounter.mode == "mission":
        await drone.set_parameters(MPC_XY_CRUISE=encounter.speed_m_s)
    await drone.take_off(height=encounter.height_m)
    await encounter.fly(drone, "the wall")
