"""Aircraft other than the x500, in Gazebo and on firmware."""

import numpy as np
import pytest

from cbfgate.conducting.gather import gather
from cbfgate.record import storage
from cbfgate.scenario.pilots import velocity
from cbfgate.verdict.explain import explain
from scenes import OCTO, TINY, write_aircraft, write_multirotor
from support import fly, into_the_wall


def odd_frame(folder):
    """Six canted rotors, on a body that has another name and its mass ahead of its origin."""
    write_multirotor(folder / "odd.sdf", rotors=6, cant_rad=0.3, body="X/hull", centre="0.03 0 0")
    (folder / "mine.toml").write_text('vehicle = "odd.sdf"')
    return folder / "mine.toml"


def tiny(folder):
    return write_aircraft(folder / "mine.toml", TINY, "[camera]\nresolution = [80, 60]")


def octo(folder):
    return write_aircraft(folder / "mine.toml", OCTO, "[params]\nCBF_EPSILON = 1.05")


async def a_turn_and_a_dash(drone):
    await drone.take_off(height=1.5)
    await drone.fly(velocity(north=2.0, east=1.0, heading=40), seconds=1.5)


@pytest.mark.parametrize("write", [odd_frame, tiny])
def test_gazebo_moves_it_as_the_built_in_simulator_does(simulator, tmp_path, write):
    ends = []
    for rig in ("model", "model-gazebo"):
        options = gather(rig=rig, config=write(tmp_path))
        fly(tmp_path / rig, a_turn_and_a_dash, "empty", options, expects="nothing")
        record = storage.load(tmp_path / rig)
        nose = record.ned_from_body(record.truth["time_s"][-1:])[0, :, 0]
        ends.append([*record.truth["position_ned_m"][-1], *nose])
    assert ends[0][0] > 1
    np.testing.assert_allclose(*ends, atol=0.05)


@pytest.mark.parametrize("write", [odd_frame, tiny, octo])
def test_px4_stops_it_at_the_wall(px4, tmp_path, write):
    options = gather(rig="px4", px4=px4.folder, config=write(tmp_path))
    result = fly(tmp_path / "flight", into_the_wall, options=options)
    assert result.verdict == "pass", explain(result)
