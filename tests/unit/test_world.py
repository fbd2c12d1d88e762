"""Frames, solids and the SDF reader, on known values in asymmetric scenes."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from cbfgate.base.errors import InputError
from cbfgate.world import frames
from cbfgate.world.frames import Pose
from cbfgate.world.rays import cast
from cbfgate.world.scene import load_world
from cbfgate.world.solids import box, cylinder, sphere
from cbfgate.world.vehicle import load_vehicle
from support import model, write_world

BOX = "<box><size>1 2 4</size></box>"


def distance_m(path, point):
    return min(s.distance_m(np.array([point], dtype=float))[0] for s in load_world(path).solids[1:])


def test_a_model_at_yaw_zero_faces_east():
    attitude = frames.from_quaternion(frames.ned_attitude((1, 0, 0, 0)))
    assert attitude @ (1, 0, 0) == pytest.approx((0, 1, 0))
    assert attitude @ (0, 1, 0) == pytest.approx((-1, 0, 0))  # its right is south


def test_positive_pitch_in_gazebo_is_nose_down():
    enu = frames.to_quaternion(frames.from_euler(0, 0.3, np.pi / 2))
    nose = frames.from_quaternion(frames.ned_attitude(enu)) @ (1, 0, 0)
    assert nose == pytest.approx((np.cos(0.3), 0, np.sin(0.3)))


def test_rotations_match_scipy():
    for rotation in Rotation.random(50, 0):
        matrix = rotation.as_matrix()
        assert frames.from_euler(*rotation.as_euler("xyz")) == pytest.approx(matrix)
        assert frames.from_quaternion(np.roll(rotation.as_quat(), 1)) == pytest.approx(matrix)
        assert frames.from_quaternion(frames.to_quaternion(matrix)) == pytest.approx(matrix)


@pytest.mark.parametrize(
    ("world", "low", "high"),
    [("wall", (8, -10, -8), (8.3, 10, 0)), ("pillar", (7.8, -0.1, -8), (8.3, 0.4, 0))],
)
def test_shipped_geometry(world, low, high):
    solid = load_world(world).solids[-1]
    corners = solid.pose_ned.to_parent(np.array([-solid.half_size_m, solid.half_size_m]))
    assert np.sort(corners, axis=0) == pytest.approx(np.array([low, high]))


def test_the_x500_has_its_published_constants():
    vehicle = load_vehicle("x500_flexx2")
    assert vehicle.mass_kg == pytest.approx(2.064, abs=0.001)
    assert vehicle.hover_output == pytest.approx(0.73, abs=0.005)
    assert np.hypot(*vehicle.hull_frd_m[:, :2].T).max() == pytest.approx(0.386, abs=0.005)
    assert vehicle.rotors[0].position_frd_m[:2] == pytest.approx((0.174, 0.174))
    sensor = vehicle.sensor
    assert (sensor.width, sensor.height, sensor.rate_hz) == (224, 172, 15)
    assert np.degrees([sensor.horizontal_fov_rad, sensor.vertical_fov_rad]) == pytest.approx(
        (56, 44), abs=0.5
    )


@pytest.mark.parametrize(
    ("geometry", "expected_m"),
    [
        (BOX, 4.0),
        ("<sphere><radius>0.5</radius></sphere>", 4.5),
        ("<cylinder><radius>0.25</radius><length>3</length></cylinder>", 4.75),
        ("<capsule><radius>0.25</radius><length>3</length></capsule>", 4.75),
        ("<plane><normal>0 -1 0</normal></plane>", 5.0),
    ],
)
def test_each_shape(tmp_path, geometry, expected_m):
    path = write_world(tmp_path / "w.sdf", model("m", geometry, "3 5 2 0 0 0"))
    assert distance_m(path, (0, 3, -2)) == pytest.approx(expected_m)


@pytest.mark.parametrize("kind", ["stl", "obj", "dae"])
def test_a_scaled_mesh_measures_and_looks_like_its_box(tmp_path, kind):
    trimesh.creation.box((1, 1, 1)).export(tmp_path / f"cube.{kind}")
    geometry, pose = f"<mesh><uri>cube.{kind}</uri><scale>1 2 4</scale></mesh>", "1 4 2 .2 .3 .4"
    mesh = load_world(write_world(tmp_path / "a.sdf", model("m", geometry, pose))).solids[1]
    exact = load_world(write_world(tmp_path / "b.sdf", model("m", BOX, pose))).solids[1]
    points = np.random.default_rng(0).uniform(-6, 6, (200, 3))
    assert mesh.distance_m(points) == pytest.approx(np.abs(exact.distance_m(points)), abs=1e-5)
    rays, eye = (
        load_vehicle("x500_flexx2").sensor.rays[:, ::97].copy(),
        Pose(np.array([0, 0, -2.0])),
    )
    assert np.isfinite(cast([exact], eye, rays, 9)).sum() > 50
    assert cast([mesh], eye, rays, 9) == pytest.approx(cast([exact], eye, rays, 9), abs=1e-4)


def test_nested_poses_and_includes_compose(tmp_path):
    (tmp_path / "models" / "ball").mkdir(parents=True)
    ball = model("ball", "<sphere><radius>0.5</radius></sphere>", "9 9 9 0 0 0")
    (tmp_path / "models" / "ball" / "model.sdf").write_text(f'<sdf version="1.9">{ball}</sdf>')
    include = "<include><uri>model://ball</uri><pose>2 0 1 0 0 0</pose></include>"
    outer = f'<model name="outer"><pose>1 3 0 0 0 {np.pi / 2}</pose>{include}</model>'
    solid = load_world(write_world(tmp_path / "w.sdf", outer)).solids[1]
    assert solid.pose_ned.position_m == pytest.approx((5, 1, -1))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (model("hill", "<heightmap/>"), r"w\.sdf:3: cannot measure the <heightmap> of hill"),
        (model("egg", "<ellipsoid/>"), "<ellipsoid> needs <radii>"),
        ('<actor name="walker"/>', "cannot measure the <actor> 'walker'"),
        (model("m", "<mesh><uri>gone.stl</uri></mesh>"), "cannot find gone.stl"),
        ("<include><uri>model://gone</uri></include>", "cannot find model://gone"),
        (model("m", "<box><size>1 -2 3</size></box>"), "must be positive"),
        (model("m", BOX, "1 2 nan 0 0 0"), "needs 6 number"),
        (model("m", BOX, attributes='relative_to="m"'), "cycle"),
        (model("m", BOX) * 2, "two models are named 'm'"),
        ("<model>", "not valid XML"),
    ],
)
def test_what_cannot_be_measured_is_refused_by_name(tmp_path, body, cause):
    with pytest.raises(InputError, match=cause):
        load_world(write_world(tmp_path / "w.sdf", body))


@pytest.mark.parametrize(
    "solid",
    [
        box("b", (3, 0.5, 0.2), (1, 0.6, 1.5), 30),
        cylinder("c", (3, -0.5, 0.8), 0.4, 1),
        sphere("s", (3, 0.2, -0.4), 0.7),
    ],
    ids=lambda solid: solid.shape,
)
def test_rays_stop_at_the_first_surface(solid):
    rays = load_vehicle("x500_flexx2").sensor.rays[:, ::31].copy()
    eye = Pose(np.array([0.2, 0.1, 0]), frames.from_euler(0.2, -0.1, 0.1))
    ranges_m = cast([solid], eye, rays, 5)
    marched_m = np.zeros(len(ranges_m))
    for _ in range(300):
        room_m = solid.distance_m(eye.to_parent((rays * marched_m).T))
        marched_m = np.minimum(marched_m + room_m, 6)
    assert np.isfinite(ranges_m).sum() > 40
    assert np.mean(np.abs(np.minimum(ranges_m, 6) - marched_m) < 1e-3) > 0.995
