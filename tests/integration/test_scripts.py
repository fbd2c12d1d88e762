"""A scenario that flies through MAVSDK itself, as a team's own script does."""

import asyncio
import math

import pytest
from mavsdk.asyncio.plugins import offboard
from mavsdk.asyncio.plugins.action import ActionAsync
from mavsdk.asyncio.plugins.telemetry import TelemetryAsync
from mavsdk.plugins.follow_me import TargetLocation
from pymavlink.dialects.v20 import common as mavlink
from test_repeating import busy_host, without_host_timings
from test_whole_flights import options, options_for  # noqa: F401 (a fixture)

from cbfgate import AltitudeSticks, velocity
from cbfgate.link.monitor import Monitor
from cbfgate.record import storage
from cbfgate.scenario._mission import geodetic
from cbfgate.verdict.explain import explain
from support import cbfgate, fly, verdict_of


async def north_by_script(drone):
    await drone.take_off(height=3.0)
    control = offboard.OffboardAsync(drone.mavsdk)
    await control.set_velocity_ned(offboard.VelocityNedYaw(2.0, 0.0, 0.0, 0.0))
    await asyncio.sleep(4)


def test_sleeps_and_timeouts_are_in_simulated_time(tmp_path):
    times_s = []

    async def scenario(drone):
        await drone.take_off()
        times_s.append(drone.time_s)
        await asyncio.sleep(1.5)
        times_s.append(drone.time_s)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(asyncio.Event().wait(), 0.5)
        times_s.append(drone.time_s)

    fly(tmp_path, scenario, "empty", expects="nothing")
    assert [time_s - times_s[0] for time_s in times_s] == pytest.approx([0, 1.5, 2], abs=0.01)


def test_another_task_acts_at_its_time_while_a_pilot_flies(tmp_path):
    times_s = []

    async def scenario(drone):
        async def later():
            await asyncio.sleep(1.0)
            times_s.append(drone.time_s)

        await drone.take_off()
        times_s.append(drone.time_s)
        await asyncio.gather(later(), drone.fly(velocity(north=1.0), seconds=2))

    fly(tmp_path, scenario, "empty", expects="nothing")
    assert times_s[1] - times_s[0] == pytest.approx(1.0, abs=0.03)


def test_a_scripts_setpoint_alone_is_flown_and_the_flight_repeats(options, tmp_path):  # noqa: F811
    flown = {"world": "empty", "options": options, "expects": "nothing"}
    speeds_m_s = []

    async def scenario(drone):
        await north_by_script(drone)
        speeds_m_s.append(drone.situation().velocity_ned_m_s[0])

    result = fly(tmp_path / "idle", scenario, **flown)
    assert (result.verdict, result.unrepeatable) == ("pass", ""), explain(result)
    assert speeds_m_s[0] == pytest.approx(2.0, abs=0.15)
    with busy_host(2):
        fly(tmp_path / "busy", scenario, **flown)
    idle, busy = (without_host_timings(tmp_path / name) for name in ("idle", "busy"))
    assert [name for name in idle if idle[name] != busy[name]] == []


@pytest.mark.parametrize(("down_m", "verdict"), [(0.0, "pass"), (-0.3, "fail")])
def test_a_script_may_land_by_a_position_on_the_floor(tmp_path, down_m, verdict):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.set_parameters(CBF_ENABLED=0)
        place = offboard.PositionNedYaw(0.0, 0.0, drone._local_from_world_m[2] - 0.23 + down_m, 0.0)
        await offboard.OffboardAsync(drone.mavsdk).set_position_ned(place)
        await asyncio.sleep(5)

    assert fly(tmp_path, scenario, "empty").checks["clearance"].verdict == verdict


@pytest.mark.parametrize(("thrust", "verdict"), [(0.72, "pass"), (0.5, "fail")])
def test_a_script_may_land_level_by_its_thrust_if_it_does_so_softly(px4, tmp_path, thrust, verdict):
    async def scenario(drone):
        await drone.take_off(height=1.5)
        level = offboard.Attitude(0.0, 0.0, 0.0, thrust)
        await offboard.OffboardAsync(drone.mavsdk).set_attitude(level)
        await asyncio.sleep(6)
        assert drone.situation().position_ned_m[2] > -0.3

    result = fly(tmp_path, scenario, "empty", options=options_for(px4), expects="nothing")
    assert result.checks["clearance"].verdict == verdict, explain(result)


@pytest.mark.parametrize(("speed_m_s", "verdict"), [(1.2, "pass"), (3.5, "fail")])
def test_a_landing_in_altitude_mode_may_drift_but_not_skid(px4, tmp_path, speed_m_s, verdict):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.set_parameters(CBF_ENABLED=0)
        await drone.fly(velocity(north=speed_m_s), 4)
        await drone.fly(lambda _: AltitudeSticks(up=-1.0), 5)

    result = fly(tmp_path, scenario, "empty", options=options_for(px4), expects="nothing")
    assert result.checks["clearance"].verdict == verdict, explain(result)


@pytest.mark.parametrize("what", ["body velocity", "attitude", "orbit"])
def test_what_the_model_does_not_carry_out_is_no_pass(tmp_path, what):
    async def scenario(drone):
        await drone.take_off()
        control = offboard.OffboardAsync(drone.mavsdk)
        if what == "body velocity":
            await control.set_velocity_body(offboard.VelocityBodyYawspeed(2.0, 0.0, 0.0, 0.0))
        elif what == "attitude":
            await control.set_attitude(offboard.Attitude(0.0, -10.0, 0.0, 0.7))
        else:
            await ActionAsync(drone.mavsdk).do_orbit(3.0, 1.0, 0, 47.0, 8.0, 490.0)
        await asyncio.sleep(1)

    result = fly(tmp_path, scenario, "empty", expects="nothing")
    assert (result.verdict, "needs firmware" in result.not_flown) == ("inconclusive", True)


@pytest.mark.parametrize("stream", ["gps_info", "altitude", "imu", "battery", "heading", "home"])
def test_what_stock_px4_streams_reaches_a_script(px4, tmp_path, stream):
    heard = []

    async def scenario(drone):
        samples = getattr(TelemetryAsync(drone.mavsdk), f"subscribe_{stream}")()
        heard.append(await asyncio.wait_for(samples.__anext__(), 5))

    fly(tmp_path, scenario, options=options_for(px4))
    assert heard


def test_a_scenario_that_reads_the_wall_clock_says_that_it_cannot_repeat(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        "import time\nimport pytest\n"
        "@pytest.mark.world('empty')\n@pytest.mark.free_flight\n"
        "async def test_it(drone):\n await drone.take_off()\n drone.note(str(time.time()))\n"
    )
    cbfgate("run", "test_mine.py", cwd=tmp_path)
    assert "time.time" in verdict_of(tmp_path / "results")["flights"][0]["unrepeatable"]


def test_a_follow_target_that_is_set_once_is_repeated_in_simulated_time(px4, tmp_path, monkeypatch):
    places_m, sent, note = [], [], Monitor.from_mavsdk
    monkeypatch.setattr(
        Monitor, "from_mavsdk", lambda m, f: (sent.append(f.message_id), note(m, f))
    )

    async def scenario(drone):
        follow = drone.mavsdk.follow_me
        await drone.take_off(height=8.0)
        await follow.start()
        await asyncio.sleep(1)
        await follow.set_target_location(TargetLocation(*geodetic(30.0, 0.0, 0.0)))
        await asyncio.sleep(20)
        places_m.append(drone.situation().position_ned_m)

    result = fly(tmp_path, scenario, "empty", options=options_for(px4), expects="nothing")
    assert storage.load(tmp_path).header.modes[-1][1] == "follow", explain(result)
    assert math.dist(places_m[0][:2], (30, 0)) == pytest.approx(8.0, abs=1.0)  # FLW_TGT_DST
    assert sent.count(mavlink.MAVLINK_MSG_ID_FOLLOW_TARGET) in (20, 21)
