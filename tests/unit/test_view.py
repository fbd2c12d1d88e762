"""The quick ways to cast rays give the ranges of the plain one."""

import numpy as np
import pytest
import trimesh

from cbfgate import box, cylinder, sphere
from cbfgate.world.frames import Pose, from_euler, from_quaternion
from cbfgate.world.mesh import Mesh
from cbfgate.world.rays import cast
from cbfgate.world.solids import of_mesh
from cbfgate.world.vehicle import load_vehicle
from cbfgate.world.view import View


@pytest.mark.parametrize("vehicle", ["x500_flexx2", "x500_lidar"])
def test_no_bundle_of_rays_is_skipped_that_would_hit(vehicle):
    sensor, rng, hits = load_vehicle(vehicle).sensor, np.random.default_rng(0), 0
    view = View(sensor)
    for _ in range(30):
        near = rng.uniform(-4, 4, (3, 3))
        solids = [
            box("b", near[0], (0.02, 3, 1), 30),
            cylinder("c", near[1], 0.02, 9),
            sphere("s", near[2], 0.5),
        ]
        attitude = rng.normal(size=4) * (3, 1, 1, 1)
        state = [0.0] * 6 + (attitude / np.linalg.norm(attitude)).tolist()
        eye = Pose(rotation=from_quaternion(state[6:])) @ sensor.mount_frd
        wanted_m = cast(solids, eye, sensor.rays, sensor.max_range_m)
        assert (~np.isclose(view.ranges_m(state, solids), wanted_m, atol=1e-3)).sum() <= 1
        hits += np.isfinite(wanted_m).sum()
    assert hits > 500


def test_a_mesh_gives_the_ranges_of_its_box_to_a_tenth_of_a_millimetre():
    cube, rays = (
        trimesh.creation.box((1, 2, 1)).subdivide(),
        load_vehicle("x500_flexx2").sensor.rays,
    )
    origin_m = np.array([-3, 0.8, -0.7])
    wanted_m = cast([box("b", (0, 0, 0), (1, 2, 1))], Pose(origin_m), rays, 9)
    found_m = Mesh(np.array(cube.vertices), np.array(cube.faces)).ranges_m(origin_m, rays.T)
    assert np.isfinite(wanted_m).sum() > 3000
    assert (~np.isclose(found_m, wanted_m, atol=1e-4)).sum() <= 2


def as_one_mesh(boxes):
    parts = [trimesh.creation.box(2 * solid.half_size_m).subdivide() for solid in boxes]
    corners_m = [s.pose_ned.to_parent(p.vertices) for s, p in zip(boxes, parts, strict=True)]
    faces = [part.faces + n * len(part.vertices) for n, part in enumerate(parts)]
    return of_mesh("m", Pose(), Mesh(np.vstack(corners_m), np.vstack(faces)))


@pytest.mark.parametrize("vehicle", ["x500_flexx2", "x500_lidar"])
@pytest.mark.parametrize("north_m", [0, 2000])
def test_boxes_that_overlap_look_the_same_as_one_mesh(vehicle, north_m):
    sensor, rng, hits = load_vehicle(vehicle).sensor, np.random.default_rng(1), 0
    for _ in range(5):
        eye = Pose(np.array([north_m, 0.0, 0]), from_euler(*rng.uniform(-3, 3, 3)))
        places_m = eye.position_m + rng.uniform(-4, 4, (60, 3))
        boxes = [box("b", at, rng.uniform(0.01, 3, 3), rng.uniform(0, 90)) for at in places_m]
        # From inside a box, a sensor sees through the backs of its faces.
        outside = [solid for solid in boxes if solid.distance_m(eye.position_m[None])[0] > 0]
        wanted_m = cast(outside, eye, sensor.rays, 3.0)
        found_m = cast([as_one_mesh(boxes)], eye, sensor.rays, 3.0, columns=sensor.width)
        assert np.isclose(found_m, wanted_m, atol=5e-3).mean() > (0.998 if north_m else 0.9999)
        hits += np.isfinite(wanted_m).sum()
    assert hits > 2 * sensor.rays.shape[1]


@pytest.mark.parametrize("columns", [0, 1, 7, 224, 10**6])
def test_no_ray_leaves_a_closed_mesh_even_through_a_corner(columns):
    ball = trimesh.creation.icosphere(3, 2.0)
    aims = np.vstack([ball.vertices, ball.vertices[ball.edges_unique].mean(axis=1)])
    wanted_m = np.linalg.norm(aims, axis=1)
    rays = np.ascontiguousarray((aims / wanted_m[:, None]).T, np.float32)
    solid = of_mesh("m", Pose(), Mesh(ball.vertices, ball.faces))
    assert cast([solid], Pose(), rays, 9, True, columns) == pytest.approx(wanted_m, abs=1e-5)


def test_a_face_that_is_seen_edge_on_gives_no_range_nearer_than_itself():
    rng, corners_m = np.random.default_rng(2), np.array([[3.0, -1, 0], [3, 1, 0], [5, 0, 0]])
    angles = np.linspace(-3, 3, 200)
    flat = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    for turn in (from_euler(*rng.uniform(-3, 3, 3)) for _ in range(50)):
        face = Mesh(corners_m @ turn, np.array([[0, 1, 2]]), has_two_sides=True)
        assert face.ranges_m(np.zeros(3), flat @ turn).min() > 2.99


def test_a_face_with_a_corner_that_is_no_number_hides_no_other():
    cube = trimesh.creation.box((1, 1, 1)).subdivide()
    corners_m = np.vstack([cube.vertices, [np.nan, 0, np.inf]])
    faces = np.vstack([[[0, 1, len(cube.vertices)]] * 40, cube.faces])
    assert Mesh(corners_m, faces).ranges_m(np.array([-3.0, 0, 0]), np.eye(3)[:1]) == [2.5]
