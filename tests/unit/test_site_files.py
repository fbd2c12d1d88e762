"""Sites as teams have them, and the distances to them."""

import laspy
import numpy as np
import pytest
import trimesh
from pypcd4 import Encoding, PointCloud

from cbfgate.base.errors import InputError
from cbfgate.world._site import Site
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.scene import load_world
from cbfgate.world.solids import Solid
from sites import FLOOR, WALL, as_one_mesh, bare_world, scanned_m, surface
from support import model

HOVER = np.array([0, 0, -2.0])


def ahead_m(world):
    return Site(world.visuals).range_m(HOVER, (1, 0, 0), 20)


def test_the_nearest_of_many_solids_is_that_of_each_by_itself():
    rng = np.random.default_rng(0)
    solids = [
        Solid(f"s{n}", shape, Pose(rng.uniform(-5, 5, 3), from_euler(*rng.uniform(0, 6, 3))), half)
        for n, (a, b, c) in enumerate(rng.uniform(0.1, 1, (20, 3)))
        for shape, half in (
            ("box", np.array([a, b, c])),
            ("cylinder", np.array([a, a, c])),
            ("sphere", np.full(3, a)),
        )
    ]
    path_m = np.cumsum(rng.normal(0, 0.2, (800, 3)), axis=0)
    each_m = np.array([solid.distance_m(path_m) for solid in solids])
    found = Site(solids).nearest(path_m)
    assert found.distance_m == pytest.approx(each_m.min(axis=0), abs=1e-9)
    assert (each_m.min(axis=0) < 0).any()
    away = [solids[n].direction_away(path_m[[row]])[0] for row, n in enumerate(found.which)]
    assert found.away == pytest.approx(np.array(away), abs=2e-3)


def write_cloud(path, points_m):
    if path.suffix == ".ply":
        path.write_bytes(trimesh.PointCloud(points_m).export(file_type="ply", encoding="ascii"))
    elif path.suffix.lower() == ".pcd":
        with_misses = np.vstack([points_m, [np.nan] * 3])
        PointCloud.from_xyz_points(with_misses).save(path, Encoding.BINARY_COMPRESSED)
    else:
        cloud = laspy.create()
        cloud.header.offsets, cloud.header.scales = points_m.min(axis=0), [0.001] * 3
        cloud.x, cloud.y, cloud.z = points_m.T
        cloud.write(path)
    return path


@pytest.mark.parametrize("name", ["c.ply", "c.PCD", "c.las", "c.laz"])
def test_a_point_cloud_is_a_closed_wall_over_its_floor(tmp_path, name):
    origin_m = (500_000, 5_000_000, 312) if "la" in name else (0, 0, -1.6)
    points_m = scanned_m([FLOOR, WALL], per_m2=30)
    points_m = points_m[np.hypot(*points_m.T[:2]) > 0.7]  # the scanner stood there
    path = write_cloud(tmp_path / name, points_m + origin_m)
    world = load_world(path, origin_m[:2])
    assert world.floor()[1] == pytest.approx(0, abs=0.02)
    eyes_m = HOVER + np.outer(np.linspace(-4, 4, 50), (0, 1, 0))
    seen_m = np.array([Site(world.visuals).range_m(eye_m, (1, 0, 0), 20) for eye_m in eyes_m])
    assert np.mean(np.abs(seen_m - 8.15) < 0.17) > 0.9  # both of its faces were scanned

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="not a readable"):
        load_world(path, origin_m[:2])


def test_a_mesh_by_itself_in_other_units_and_axes(tmp_path):
    hall = surface([FLOOR, WALL])
    hall.invert()  # a scan's faces point either way
    hall.copy().apply_scale(1000).export(tmp_path / "mm.stl")
    hall.apply_transform(trimesh.transformations.rotation_matrix(-np.pi / 2, (1, 0, 0)))
    for name in ("y.glb", "y.obj"):
        hall.export(tmp_path / name)
    for name, choices in (("mm.stl", {"scale": 0.001}), ("y.glb", {}), ("y.obj", {"up": "y"})):
        assert ahead_m(load_world(tmp_path / name, **choices)) == pytest.approx(8, abs=1e-3)
    with pytest.raises(InputError, match="millimetres"):
        load_world(tmp_path / "mm.stl")


def test_a_site_is_read_again_only_if_a_file_has_changed(tmp_path):
    path = as_one_mesh(tmp_path, [FLOOR, WALL])
    assert load_world(path) is load_world(path)
    surface([FLOOR, ((0, 5.15, 2), WALL[1])], 1.0).export(tmp_path / "scan.stl")
    assert ahead_m(load_world(path)) == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("shape", "range_m"),
    [
        ("<box><size>1 1 1</size></box>", 7.5),
        ("<cylinder><radius>0.5</radius><length>1</length></cylinder>", 6.5),
    ],
)
def test_a_world_of_gazebo_classic_with_a_stretched_model(tmp_path, shape, range_m):
    stock = "".join(f"<include><uri>model://{n}</uri></include>" for n in ("sun", "ground_plane"))
    saved = '<state world_name="site"><model name="m"><scale>3 1 8</scale></model></state>'
    world = load_world(
        bare_world(tmp_path / "w.world", stock, model("m", shape, "0 8 4 0 0 0"), saved)
    )
    assert (world.floor()[1], ahead_m(world)) == pytest.approx((0, range_m))
