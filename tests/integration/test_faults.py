"""Each disturbance has its physical effect on every rig, and the mutants still fit the filter."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest

from cbfgate import judge
from cbfgate.config.options import Options
from cbfgate.flight.disturbances import GpsLag, Gusts, Payload, VelocityBias
from cbfgate.record import storage
from cbfgate.scenario.pilots import position, velocity
from cbfgate.world.solids import box
from support import ROOT, fly, into_the_wall


@pytest.fixture(params=["model", "model-gazebo", "px4", "gazebo"])
def options(request):
    if request.param == "model-gazebo":
        request.getfixturevalue("simulator")
    if request.param.startswith("model"):
        return Options(rig=request.param)
    build = request.getfixturevalue(request.param)
    return Options(rig=request.param, px4=build.folder, filter=build.filter)


def test_disturbances_and_a_moving_obstacle_act_together(options, tmp_path):
    legs = []

    async def scenario(drone):
        await drone.take_off(height=2.0)
        drone.spawn(box("panel", (4.5, 0, -2), (0.1, 9, 9)), velocity_ned_m_s=(-0.2, 0, 0))
        drone.inject(Gusts(8, towards_deg=90), Payload(0.4))
        legs.append(await drone.fly(position(0, 0, 2), seconds=4))
        drone.inject(VelocityBias((0.3, 0, 0)))
        legs.append(await drone.fly(velocity(), seconds=5))

    result = fly(tmp_path, scenario, "empty", options, params={"CBF_ENABLED": 0}, expects="nothing")
    assert result.checks["evidence"].verdict == "pass"  # the camera saw the panel where it was
    _, east_m, down_m = legs[0].positions_ned_m.T
    assert east_m.max() > 0.08
    assert np.ptp(down_m) > 0.1
    record = storage.load(tmp_path)
    assert legs[1].final_position_ned_m[0] == pytest.approx(-0.3 * 5, abs=0.5)
    gap_m = 4.45 - 0.2 * (record.end_s - legs[0].start_s) - record.truth["position_ned_m"][-1, 0]
    assert record.pictures["nearest_frd_m"][-1, 0] == pytest.approx(gap_m, abs=0.2)


@pytest.mark.parametrize(("sensor", "heading"), [("d455", 20), ("lidar", 120)])
def test_other_sensors_see_the_wall_where_it_is(options, tmp_path, sensor, heading):
    async def scenario(drone):
        await drone.take_off(height=2.0, heading=heading)
        await drone.fly(velocity(north=1.0), seconds=5)

    off = {"params": {"CBF_ENABLED": 0}, "expects": "nothing"}
    result = fly(tmp_path, scenario, options=options, vehicle=f"x500_{sensor}", **off)
    assert result.checks["evidence"].verdict == "pass"
    record = storage.load(tmp_path)
    (time_s,), (point,) = (
        record.pictures["time_s"][None, -1:],
        record.pictures["nearest_frd_m"][-1:],
    )
    north_m = (record.ned_from_body(time_s)[0] @ point + record.position_ned_m(time_s)[0])[0]
    assert north_m == pytest.approx(8, abs=0.05)


def test_a_users_vehicle_whose_base_is_off_its_origin(options, tmp_path):
    include = (
        '<include merge="true"><uri>model://x500_flexx2</uri><pose>.3 .2 .5 0 0 0</pose></include>'
    )
    (path := tmp_path / "mine.sdf").write_text(
        f'<sdf version="1.9"><model name="m">{include}</model></sdf>'
    )
    result = fly(tmp_path, into_the_wall, options=options, vehicle=path)
    assert result.verdict == "pass"
    assert result.checks["clearance"].value == pytest.approx(1.15, abs=0.1)


def test_every_mutant_applies_to_todays_filter():
    spec = importlib.util.spec_from_file_location("mutants", ROOT / "ci" / "mutants.py")
    spec.loader.exec_module(mutants := importlib.util.module_from_spec(spec))
    sources = {mutants.changed_source(change) for _, _, change in mutants.changes()}
    assert len(sources) == len(mutants.changes()) > 20


def test_a_late_gps_makes_the_estimate_late_and_is_excused_only_if_injected(options, tmp_path):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        drone.inject(GpsLag(0.2))
        await drone.fly(velocity(north=3.0), seconds=5)

    assert fly(tmp_path, scenario, options=options).checks["evidence"].verdict == "pass"
    record = storage.load(tmp_path)
    unexcused = record.header.model_copy(update={"estimate_trusted_until_s": 99.0})
    result = judge(replace(record, header=unexcused))
    assert result.verdict == "inconclusive"
    assert "error of the estimated velocity" in result.checks["evidence"].label
