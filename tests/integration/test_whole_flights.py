"""Landings, second take-offs, missions and failsafes. Tests that take `px4` fly real firmware."""

import asyncio
import json

import pytest
from mavsdk.asyncio.plugins.action import ActionAsync

from cbfgate import InputError, joystick, velocity
from cbfgate.config.options import Options
from cbfgate.record import storage
from cbfgate.rigs.px4 import hil
from cbfgate.scenario import _mission as mission
from cbfgate.verdict.explain import explain
from support import cbfgate, fly, into_the_wall, verdict_of

SLOW = {"MPC_XY_CRUISE": 2.0}


def options_for(build):
    return Options(rig="px4", px4=build.folder, filter=build.filter)


@pytest.fixture(params=["model", "px4"])
def options(request):
    return Options() if request.param == "model" else options_for(request.getfixturevalue("px4"))


def write_plan(path, *items, **more):
    """Each item is a command, metres north of a home near the equator, and a height."""
    listed = [
        {
            "type": "SimpleItem",
            "command": command,
            "frame": 3,
            "params": [0, 0, 0, None, 1 + north_m / 111_195, 30, height_m],
        }
        for command, north_m, height_m in items
    ]
    path.write_text(
        json.dumps({"mission": {"plannedHomePosition": [1, 30, 900], "items": listed}, **more})
    )
    return path


def test_a_landing_is_no_collision_and_the_second_flight_is_judged(options, tmp_path):
    async def scenario(drone):
        await drone.take_off()
        await drone.land()
        await into_the_wall(drone)

    result = fly(tmp_path, scenario, options=options)
    assert result.verdict == "pass", explain(result)
    assert result.envelope["flights_since_boot"][1] == 2


def test_px4s_own_take_off_is_fed_and_judged(px4, tmp_path):
    async def scenario(drone):
        await drone.auto_take_off(height=3.0)
        await drone.fly(velocity(north=2.0), seconds=8)

    options = Options(rig="px4", px4=px4.folder, filter=px4.filter)
    result = fly(tmp_path, scenario, options=options)
    assert result.verdict == "pass", explain(result)


def test_sinking_to_the_floor_after_a_second_take_off_is_a_collision(tmp_path):
    async def scenario(drone):
        await drone.take_off()
        await drone.land()
        await drone.take_off()
        await drone.set_parameters(CBF_ENABLED=0)
        await drone.fly(velocity(north=1.0, down=0.7), seconds=5)

    assert "hit floor" in explain(fly(tmp_path, scenario))


@pytest.mark.parametrize("again", ["take_off", "auto_take_off"])
def test_a_crash_before_the_next_take_off_is_a_failure_and_not_bad_input(tmp_path, again):
    async def scenario(drone):
        await drone.take_off()
        await drone.set_parameters(CBF_ENABLED=0)
        await drone.fly(velocity(north=3.0), seconds=8)
        await drone.land()
        await getattr(drone, again)()

    result = fly(tmp_path, scenario)
    assert (result.verdict, "hit wall" in explain(result)) == ("fail", True)


def test_a_parameter_changed_in_flight_is_followed_by_the_check(options, tmp_path):
    async def scenario(drone):
        await into_the_wall(drone)
        await drone.set_parameters(CBF_EPSILON=0.65, CBF_KAPPA=80)
        await drone.fly(velocity(north=1.0), seconds=4)

    result = fly(tmp_path, scenario, options=options)
    assert result.checks["agreement"].verdict == "pass", explain(result)
    assert result.envelope["changed_in_flight"] == ["CBF_EPSILON", "CBF_KAPPA"]


def test_a_rehearsal_lists_what_needs_firmware(tmp_path):
    head = 'import pytest\nfrom cbfgate import velocity\npytestmark = pytest.mark.world("wall")\n'
    calls = {"near": "fly(velocity(north=2), 6)", "there": "go_to(12, 0, 2)"}
    (tmp_path / "test_mine.py").write_text(
        head
        + "".join(
            f"async def test_{name}(drone):\n await drone.take_off()\n await drone.{call}\n"
            for name, call in calls.items()
        )
    )
    done = cbfgate("run", "test_mine.py", cwd=tmp_path)
    assert (done.returncode, "1 pass, 0 fail, 0 inconclusive, 1 not flown" in done.stdout) == (
        0,
        True,
    )
    assert "go_to" in verdict_of(tmp_path / "results")["not_flown"]["mine::there"]
    assert cbfgate("check", "results", cwd=tmp_path).returncode == 0
    assert cbfgate("run", "test_mine.py", "-k", "there", cwd=tmp_path).returncode == 3


def test_a_plan_is_moved_onto_the_world_and_what_cannot_be_flown_is_named(tmp_path):
    (item,) = mission.from_plan(write_plan(tmp_path / "a.plan", (16, 100, 5)))
    north_m = (item.x / 1e7 - hil.HOME_LATITUDE_DEG) * 111_195
    assert (north_m, item.y / 1e7, item.z) == pytest.approx(
        (100, hil.HOME_LONGITUDE_DEG, 5), abs=0.02
    )
    rally = {"points": [[1, 30, 5]]}
    with pytest.raises(InputError, match="has a rallyPoints too"):
        mission.from_plan(write_plan(tmp_path / "b.plan", (16, 1, 5), rallyPoints=rally))
    (tmp_path / "c.plan").write_text("[]")
    with pytest.raises(InputError, match="not a QGroundControl plan"):
        mission.from_plan(tmp_path / "c.plan")


def test_a_plan_is_flown_from_take_off_to_landing(px4, tmp_path):
    plan = write_plan(tmp_path / "out.plan", (22, 0, 3), (16, 5, 3), (21, 5, 0))
    result = fly(
        tmp_path,
        lambda drone: drone.fly_mission(plan),
        options=options_for(px4),
        params=SLOW,
        expects="nothing",
    )
    assert result.verdict == "pass", explain(result)
    assert storage.load(tmp_path).truth["position_ned_m"][-1] == pytest.approx(
        (5, 0, -0.23), abs=0.4
    )


def test_it_goes_there_and_returns_home(px4, tmp_path):
    async def scenario(drone):
        await drone.take_off(height=3)
        there = await drone.go_to(5, 0, 3)
        there.require("north", there.final_position_ned_m[0], at_least=4.6)
        await drone.fly(joystick(mode="altitude"), seconds=2)
        await drone.fly(velocity(), seconds=2)
        home = await drone.return_home()
        home.require("north", abs(home.final_position_ned_m[0]), at_most=0.5)

    params = SLOW | {"RTL_RETURN_ALT": 10, "RTL_DESCEND_ALT": 3, "RTL_CONE_ANG": 0}
    result = fly(
        tmp_path,
        scenario,
        "empty",
        options_for(px4),
        params=params | {"CBF_ENABLED": 0},
        expects="nothing",
    )
    assert [result.checks[name].verdict for name in ("clearance", "progress", "evidence")] == [
        "pass"
    ] * 3
    assert {"altitude", "return"} <= {name for _, name in storage.load(tmp_path).header.modes}


def test_mavsdks_own_take_off_and_landing_are_fed_and_judged(px4, tmp_path):
    async def scenario(drone):
        action = ActionAsync(drone.mavsdk)
        await action.arm()
        await action.takeoff()
        await asyncio.sleep(8)
        await action.goto_location(*mission.geodetic(7.8, 0, 2.5), 0)
        await asyncio.sleep(10)
        await action.land()
        await asyncio.sleep(8)

    result = fly(tmp_path, scenario, options=options_for(px4), params=SLOW)
    assert result.verdict == "pass", explain(result)
    assert storage.load(tmp_path).truth["position_ned_m"][-1, 2] > -0.3


def test_a_landing_that_px4_never_flies_is_a_failure(px4, tmp_path):
    """Held back from a go-to, the vehicle lags PX4's trajectory, which then stands still."""

    async def scenario(drone):
        await drone.take_off()
        await drone.go_to(12, 0, 2, seconds=15)
        await drone.land()

    result = fly(tmp_path, scenario, options=options_for(px4), params=SLOW)
    assert (result.verdict, "had not landed" in explain(result)) == ("fail", True)


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_joystick_is_lost_only_when_the_scenario_says_so(px4, tmp_path, is_silent):
    async def scenario(drone):
        await into_the_wall(drone)
        await drone.fly(joystick(), seconds=2)
        await (drone.lose_link(3) if is_silent else drone.land())

    result = fly(tmp_path, scenario, options=options_for(px4))
    assert result.verdict == "pass", explain(result)
    assert ("Failsafe activated" in (tmp_path / "autopilot.log").read_text()) == is_silent


def test_mavsdk_may_first_be_used_in_the_middle_of_a_flight(px4, tmp_path):
    async def scenario(drone):
        await into_the_wall(drone)
        await ActionAsync(drone.mavsdk).land()
        await asyncio.sleep(8)

    result = fly(tmp_path, scenario, options=options_for(px4))
    assert result.verdict == "pass", explain(result)
    assert storage.load(tmp_path).truth["position_ned_m"][-1, 2] > -0.3
