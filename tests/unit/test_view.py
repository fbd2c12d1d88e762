"""The quick ways to cast rays give the ranges of the plain one."""

import numpy as np
import pytest
import trimesh

from cbfgate import box, cylinder, sphere
from cbfgate.world import mesh
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.rays import cast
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


def test_a_mesh_is_seen_without_embree_too(monkeypatch):
    monkeypatch.setattr(mesh, "_HAS_EMBREE", False)
    cube, rays = (
        trimesh.creation.box((1, 2, 1)).subdivide(),
        load_vehicle("x500_flexx2").sensor.rays,
    )
    origin_m = np.array([-3, 0.8, -0.7])
    wanted_m = cast([box("b", (0, 0, 0), (1, 2, 1))], Pose(origin_m), rays, 9)
    found_m = mesh.Mesh(np.array(cube.vertices), np.array(cube.faces)).ranges_m(origin_m, rays.T)
    assert np.isfinite(wanted_m).sum() > 3000
    assert (~np.isclose(found_m, wanted_m, atol=1e-4)).sum() <= 2
