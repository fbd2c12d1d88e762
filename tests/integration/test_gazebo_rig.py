"""Real Gazebo. Only the tests that take `gazebo` need firmware."""

import shutil

import numpy as np
import pytest
from lxml import etree
from scipy.ndimage import maximum_filter, minimum_filter

from cbfgate import judge
from cbfgate.base.errors import InputError
from cbfgate.config.options import Options
from cbfgate.flight._sensing import Sensing
from cbfgate.gate.doctor import diagnose
from cbfgate.record import storage
from cbfgate.rigs.gazebo import install, world_file
from cbfgate.rigs.gazebo.server import Server
from cbfgate.scenario.pilots import velocity
from cbfgate.verdict.explain import explain
from cbfgate.world.frames import Pose, to_euler
from cbfgate.world.rays import cast
from cbfgate.world.scene import load_world
from cbfgate.world.solids import box
from cbfgate.world.vehicle import load_vehicle
from support import cbfgate, fly, into_the_wall, model, verdict_of, write_world

ASYMMETRIC = (
    model("slab", "<box><size>1 0.4 2.6</size></box>", "0.4 3.5 1.3 0.1 0 0.5")
    + model(
        "post", "<cylinder><radius>0.3</radius><length>3</length></cylinder>", "2.4 2.9 1.5 0 0 0"
    )
    + model("ball", "<sphere><radius>0.4</radius></sphere>", "1.5 3.4 2.3 0 0 0")
)


IN_GAZEBO = Options(rig="model-gazebo")


def test_the_world_file_sets_speed_and_gravity_and_names_only_local_files(tmp_path):
    path = tmp_path / "world.sdf"
    world_file.write_world(load_world("wall"), load_vehicle("x500_flexx2"), path, gui=True)
    root = etree.parse(path)
    assert root.findtext("world/physics/real_time_factor") == "1.0"
    assert root.findtext("world/gravity") == "0 0 -9.80665"
    assert all(uri.text.startswith("/") for uri in root.iter("uri"))


def test_the_wall_stop_passes_and_the_filter_off_hits(gazebo, tmp_path):
    wall = ("fly", "--world=wall", "--speed=2", "--rig=gazebo", "--px4", gazebo.folder)
    done = cbfgate(*wall, "--out", tmp_path)
    assert done.returncode == 0, done.stdout
    assert verdict_of(tmp_path)["firmware_flown"]
    off = cbfgate(*wall, "--param=CBF_ENABLED=0", "--out", tmp_path)
    assert (off.returncode, "hit wall" in off.stdout) == (1, True), off.stdout


def least_m(result):
    return result.checks["clearance"].details["least_without_floor_m"]


def test_the_wall_stop_is_that_of_the_built_in_simulator(simulator, safe_record, tmp_path):
    result = fly(tmp_path, into_the_wall, options=IN_GAZEBO)
    assert result.verdict == "pass", explain(result)
    assert least_m(result) == pytest.approx(least_m(judge(safe_record)), abs=0.10)


def test_with_the_filter_off_it_hits_the_wall_and_is_a_rehearsal(simulator, tmp_path):
    wall = ("fly", "--world=wall", "--speed=2", "--rig=model-gazebo", "--param=CBF_ENABLED=0")
    done = cbfgate(*wall, "--out", tmp_path)
    assert (done.returncode, "hit wall" in done.stdout) == (1, True), done.stdout
    assert "rehearsal on the model-gazebo rig" in done.stdout.splitlines()[-1]
    assert not verdict_of(tmp_path)["firmware_flown"]


def test_our_gazebo_is_flown_through_its_bindings(simulator, tmp_path):
    if not simulator.is_ours:
        pytest.skip("needs our own Gazebo, whose bindings are known")
    world = write_world(
        tmp_path / "near.sdf", model("wall", "<box><size>9 1 9</size></box>", "0 3.5 0 0 0 0")
    )
    flight = ("fly", "--world", world, "--speed=1", "--seconds=3", "--rig=model-gazebo")
    done = cbfgate(*flight, "--out", tmp_path / "out", CBFGATE_GZ_PYTHON="toolchain")
    assert done.returncode == 0, done.stdout
    assert "Python bindings" in verdict_of(tmp_path / "out")["flights"][0]["unrepeatable"]


@pytest.mark.parametrize("is_on_path", [True, False])
def test_a_named_python_steps_the_gazebo_on_path_or_ours(
    simulator, tmp_path, monkeypatch, is_on_path
):
    if not simulator.is_ours or shutil.which("gz"):
        pytest.skip("needs our own Gazebo, and no other")
    if is_on_path:
        monkeypatch.setenv("PATH", simulator.environment()["PATH"])
        monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CBFGATE_GZ_PYTHON", simulator.python)
    gazebo = install.ensure()
    assert (gazebo.stepper, gazebo.python) == (None, simulator.python)
    assert (gazebo.prefix, gazebo.is_ours) == (simulator.prefix, not is_on_path)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    ("script", "cause"),
    [(None, "no such program"), ("", "does not run Python"), ("echo no gz >&2; exit 1", "no gz")],
)
def test_a_python_without_bindings_is_refused_at_once(tmp_path, monkeypatch, script, cause):
    if script is not None:
        (tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "python").chmod(0o755)
    monkeypatch.setenv("CBFGATE_GZ_PYTHON", str(tmp_path / "python"))
    monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / "cache"))
    with pytest.raises(InputError, match=f"CBFGATE_GZ_PYTHON.*{cause}"):
        install.ensure()
    assert not (tmp_path / "cache").exists()
    assert [d.ready for d in diagnose(tmp_path) if d.rig == "model-gazebo"] == [False]


def test_rendered_and_cast_depth_agree_with_yaw_and_tilt(simulator, tmp_path, monkeypatch):
    pictures, sensor = [], load_vehicle("x500_flexx2").sensor
    monkeypatch.setattr(Sensing, "_take_picture", lambda _, picture: pictures.append(picture))

    async def scenario(drone):
        await drone.take_off(height=2.0, heading=25)
        await drone.fly(velocity(north=1.5, east=-1.0), seconds=0.7)

    world = write_world(tmp_path / "scene.sdf", ASYMMETRIC)
    fly(tmp_path, scenario, world, IN_GAZEBO, params={"CBF_ENABLED": 0})
    record, at_s = storage.load(tmp_path), np.array([pictures[-4].time_s])
    body = Pose(record.position_ned_m(at_s)[0], record.ned_from_body(at_s)[0])
    assert np.abs(np.degrees(to_euler(body.rotation))).min() > 3
    visuals, shape = load_world(world).visuals, (sensor.height, sensor.width)
    wanted_m = cast(visuals, body @ sensor.mount_frd, sensor.rays, 5).reshape(shape).clip(max=9)
    seen_m = pictures[-4].ranges_m().reshape(shape).clip(max=9)
    smooth = maximum_filter(wanted_m, 5) - minimum_filter(wanted_m, 5) < 0.1
    error_m = np.abs(seen_m - wanted_m)[smooth]
    print(f"{(wanted_m[smooth] < 5).sum()} pixels on solids; worst error {error_m.max():.4f} m")
    assert (wanted_m[smooth] < 5).sum() > 5000
    assert error_m.max() < 0.02


def test_obstacles_are_spawned_moved_and_removed(simulator, tmp_path):
    nearest_m = []

    async def scenario(drone):
        await drone.take_off(height=2.0)
        for north_m in (3, 4, None):
            if north_m:
                drone.spawn(box("a::panel <&>", (north_m, 0.3, -2), (0.2, 2, 2)))
            else:
                drone.remove("a::panel <&>")
            flight = await drone.fly(velocity(), seconds=0.5)
            nearest_m.append(flight.record.pictures["nearest_frd_m"][-1, 0])

    fly(tmp_path, scenario, "empty", IN_GAZEBO)
    assert nearest_m == pytest.approx([2.9, 3.9, np.nan], abs=0.15, nan_ok=True)


def test_a_camera_that_shows_nothing_is_not_trusted(simulator, tmp_path, monkeypatch):
    def without_floor(world, vehicle, path, gui):
        world_file.write_world(world, vehicle, path, gui)
        root = etree.parse(path)
        root.find(".//visual/pose").text = "0 0 -1 0 0 0"
        root.write(path)

    monkeypatch.setattr("cbfgate.rigs.gazebo.server.write_world", without_floor)
    result = fly(tmp_path, into_the_wall, options=IN_GAZEBO)
    assert result.verdict == "inconclusive"
    assert "does not show the floor at its known range" in explain(result)


def test_each_server_has_loopback_and_a_partition_of_its_own(simulator, tmp_path, monkeypatch):
    environments = []

    def no_server(self, name, command, pass_fds=()):
        environments.append(self._env)
        raise self.failure("stopped by the test")

    monkeypatch.setattr(Server, "_start", no_server)
    fly(tmp_path, into_the_wall, options=IN_GAZEBO)
    assert [env["GZ_IP"] for env in environments] == ["127.0.0.1"] * 2
    assert len({env["GZ_PARTITION"] for env in environments}) == 2
