"""A mission is flown to its end, or is no pass. Its fence and rally points go with it."""

import json

import pytest
from pymavlink.dialects.v20 import common as mavlink
from test_whole_flights import SLOW, options_for, write_plan

from cbfgate import InputError
from cbfgate.record import storage
from cbfgate.scenario import _mission as mission
from cbfgate.verdict.explain import explain
from support import fly

TAKE_OFF, WAYPOINT = (22, 0, 3), 16


def place(north_m, east_m):
    return [1 + north_m / 111_195, 30 + east_m / 111_195]


def square(half_m):
    return [place(n * half_m, e * half_m) for n, e in ((-1, -1), (1, -1), (1, 1), (-1, 1))]


def fences(half_m):
    circle = {"inclusion": True, "circle": {"center": place(0, 0), "radius": half_m}}
    return {
        "first format": {"version": 1, "polygon": square(half_m)},
        "polygon": {"version": 2, "polygons": [{"inclusion": True, "polygon": square(half_m)}]},
        "circle": {"version": 2, "circles": [circle]},
    }


def patrol(path, laps):
    """Out to 8 m and back, and then again for each lap."""
    plan = json.loads(write_plan(path, TAKE_OFF, (WAYPOINT, 8, 3), (WAYPOINT, 0, 3)).read_text())
    items = plan["mission"]["items"]
    jump = [2, laps, 0, 0, 0, 0, 0]
    items.append({"type": "SimpleItem", "command": 177, "frame": 2, "params": jump})
    for number, item in enumerate(items, 1):
        item["doJumpId"] = number
    path.write_text(json.dumps(plan))
    return path


def fly_plan(px4, folder, route, **given):
    async def scenario(drone):
        if isinstance(route, list):
            await drone.take_off(3)
        await drone.fly_mission(route, **given)

    return fly(folder, scenario, "empty", options_for(px4), params=SLOW, expects="nothing")


@pytest.mark.parametrize(("kind", "count"), [("first format", 4), ("polygon", 4), ("circle", 1)])
def test_a_fence_of_each_kind_is_read(tmp_path, kind, count):
    route = mission.read_plan(write_plan(tmp_path / "p", TAKE_OFF, geoFence=fences(9)[kind]))
    assert [item.mission_type for item in route.fence] == [mavlink.MAV_MISSION_TYPE_FENCE] * count


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"geoFence": {"ellipses": [1]}}, "geoFence.ellipses cannot be flown"),
        ({"geoFence": {"polygon": square(5)[:2]}}, "three corners"),
        ({"geoFence": {"circles": [{}]}}, "its geoFence"),
        ({"rallyPoints": {"points": [[1]]}}, "its rallyPoints"),
    ],
)
def test_a_part_that_cannot_be_flown_is_refused(tmp_path, parts, cause):
    with pytest.raises(InputError, match=cause):
        mission.read_plan(write_plan(tmp_path / "p", TAKE_OFF, **parts))


@pytest.mark.parametrize("kind", fences(1))
@pytest.mark.parametrize(("half_m", "verdict"), [(30, "pass"), (6, "inconclusive")])
def test_px4_holds_a_route_to_its_fence(px4, tmp_path, kind, half_m, verdict):
    plan = write_plan(tmp_path / "p", TAKE_OFF, (WAYPOINT, 12, 3), geoFence=fences(half_m)[kind])
    result = fly_plan(px4, tmp_path, plan)
    assert (result.verdict, "fence" in explain(result)) == (verdict, verdict != "pass")


def test_a_return_leads_to_the_nearest_rally_point(px4, tmp_path):
    rally = {"version": 2, "points": [[*place(20, 6), 3]]}
    plan = write_plan(tmp_path / "p", TAKE_OFF, (WAYPOINT, 20, 3), rallyPoints=rally)

    async def scenario(drone):
        await drone.fly_mission(plan)
        await drone.return_home()

    params = SLOW | {"RTL_RETURN_ALT": 4, "RTL_DESCEND_ALT": 3}
    fly(tmp_path, scenario, "empty", options_for(px4), params=params, expects="nothing")
    assert storage.load(tmp_path).truth["position_ned_m"][-1, :2] == pytest.approx((20, 6), abs=1)


@pytest.mark.parametrize(("seconds", "verdict"), [(None, "pass"), (5, "inconclusive")])
def test_a_mission_ends_at_its_last_waypoint_or_is_no_pass(px4, tmp_path, seconds, verdict):
    result = fly_plan(px4, tmp_path, [(12, 0, 3), (12, 12, 3)], seconds=seconds)
    assert (result.verdict, "not flown to its end" in explain(result)) == (verdict, bool(seconds))
    east_m = storage.load(tmp_path).truth["position_ned_m"][-1, 1]
    assert (east_m > 11.4) == (verdict == "pass")


def test_a_patrol_takes_its_last_jump(px4, tmp_path):
    result = fly_plan(px4, tmp_path, patrol(tmp_path / "p", laps=2))
    is_out = (storage.load(tmp_path).truth["position_ned_m"][:, 0] > 4).astype(int)
    assert (result.verdict, (is_out[1:] > is_out[:-1]).sum()) == ("pass", 3)


def test_a_patrol_without_an_end_needs_one(px4, tmp_path):
    with pytest.raises(InputError, match="never ends"):
        fly_plan(px4, tmp_path, patrol(tmp_path / "p", laps=-1))
