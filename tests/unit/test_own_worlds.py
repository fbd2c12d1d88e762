"""Users' worlds and vehicles: nothing is lost, and what cannot be flown is named."""

import numpy as np
import pytest
import trimesh

from cbfgate.base.errors import InputError
from cbfgate.config.options import Options
from cbfgate.flight.plan import make_plan
from cbfgate.flight.start import require_room
from cbfgate.rigs.simulation import Simulation
from cbfgate.world import mesh, tessellation
from cbfgate.world.frames import Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.rays import cast
from cbfgate.world.scene import load_world
from cbfgate.world.vehicle import load_vehicle
from cbfgate.world.view import View
from scenes import camera, collada, lidar, write_vehicle
from support import fly, into_the_wall, model, write_world

WALL = model("wall", "<box><size>20 0.3 8</size></box>", "0 8.15 4 0 0 0")
BALL = "<sphere><radius>0.5</radius></sphere>"
NORTH, HOVER = np.array([[1], [0], [0]], dtype=np.float32), Pose(np.array([0, 0, -2.0]))


def block(name, size, place):
    return model(name, f"<box><size>{size}</size></box>", f"{place} 0 0 0")


def world_of(tmp_path, body, **choices):
    return load_world(write_world(tmp_path / "w.sdf", body), **choices)


def loaded(tmp_path, name, text, encoding="utf-8", **choices):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return Mesh.load(tmp_path / name, (1, 1, 1), **choices)


def square(half):
    return np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]]) * half


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (tessellation.ellipsoid(np.array([1.0, 2, 3])), 8 * np.pi),
        (tessellation.cone(2, 3), 4 * np.pi),
        (tessellation.extruded([square(1), square(3)[::-1], square(2)], 2), 2 * (36 - 16 + 4)),
    ],
)
def test_a_tessellated_shape_is_closed_and_faces_outwards(shape, volume):
    solid = trimesh.Trimesh(shape.vertices_m, shape.faces)
    assert (solid.is_watertight, solid.is_winding_consistent) == (True, True)
    assert solid.volume == pytest.approx(volume, rel=0.005)


@pytest.mark.parametrize(
    "primitive",
    [
        '<polygons count="1">{}<p>0 1 2 3</p></polygons>',
        '<tristrips count="1">{}<p>1 2 0 3</p></tristrips>',
        '<trifans count="1">{}<p>0 1 2 3</p></trifans>',
    ],
)
def test_collada_faces_that_gazebo_drops_are_kept(tmp_path, primitive):
    found = loaded(tmp_path, "m.dae", collada("<node>@</node>", primitive), "utf-16")
    assert (found.normals[:, 2] > 0.9).tolist() == [True, True]


def test_an_obj_in_any_dress(tmp_path):
    text = (
        "o a\r\n\tv 0 0 0\r\n  v 1 0 0 1 0 0\r\nv 1 1 0\r\nl 1 2\r\n f -3/9 -2//9 \\\r\n-1 # x\r\n"
    )
    assert loaded(tmp_path, "m.OBJ", text, "utf-16").normals.tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.dae", collada('<node>@<instance_geometry url="#x"/></node>'), "no geometry #x"),
        ("m.dae", collada('<node id="n">@<instance_node url="#n"/></node>'), "cycle|limit"),
        ("m.dae", collada('<node>@<instance_controller url="#c"/></node>'), "skinned"),
        ("m.dae", collada(f"<node>{'<translate>1 0 0</translate>' * 2}@</node>"), "<translate>"),
        ("m.obj", "v 0,5 0 0\nv 1 0 0\nv 1 1 0\nf 1 2 3\n", "decimal points"),
        ("m.obj", "v 0 0 0\nv 1 0 0\nv 1 1 0\nf 1 2 3\nf 1 2 9\n", "not a readable mesh"),
        ("m.stl", "solid a\nfacet normal 0 0 1\nouter loop\nvertex 0 0 0\n", "cut short"),
        ("m.glb", "glTF", "not a readable mesh"),
    ],
    ids=range(8),
)
def test_a_mesh_that_would_lose_a_part_is_refused(tmp_path, monkeypatch, name, text, cause):
    monkeypatch.setattr(mesh, "MAX_TRIANGLES", 100)
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, name, text)


def test_a_submesh_is_chosen_and_centred(tmp_path):
    text = (
        "o a\nv 0 0 0\nv 2 0 0\nv 2 2 0\nf -3 -2 -1\no b\nv 4 0 0\nv 8 0 0\nv 8 2 0\nf -3 -2 -1\n"
    )
    part = loaded(tmp_path, "m.obj", text, part="b", centred=True)
    assert part.vertices_m.max(axis=0).tolist() == [2, 1, 0]
    with pytest.raises(InputError, match=r"no submesh named 'roof'\. It has: a, b"):
        loaded(tmp_path, "m.obj", text, part="roof")


def test_a_ray_passes_through_the_back_of_a_face_only():
    sheet = tessellation.sheet(np.ones(2))
    up, below = np.array([[0.0, 0, 1]]), np.array([0.1, 0.3, -2])
    assert sheet.ranges_m(below, up)[0] == np.inf
    assert sheet.ranges_m(-below, -up)[0] == pytest.approx(2)
    for side in (1, -1):
        assert sheet.two_sided().ranges_m(side * below, side * up)[0] == pytest.approx(2, abs=1e-3)


def test_a_hidden_visual_is_solid_but_unseen(tmp_path):
    flagged = WALL.replace('name="v">', 'name="v"><visibility_flags>0x4</visibility_flags>')
    for mask, range_m in ((4, 8), (3, np.inf)):
        world = world_of(tmp_path, flagged, visibility_mask=mask)
        assert cast(world.visuals, HOVER, NORTH, 9)[0] == pytest.approx(range_m)
        assert cast(world.solids, HOVER, NORTH, 9)[0] == pytest.approx(8)


def loose(height_m, inner=""):
    return model("crate", BALL, f"0 5 {height_m} 0 0 0").replace("<static>true</static>", inner)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (loose(3), "crate is not static"),
        (loose(0.5, '<plugin name="gz::sim::systems::TrajectoryFollower"/>'), "TrajectoryFollower"),
        ('<plugin name="imu" filename="libgazebo_wind_plugin.so"/>', "libgazebo_wind_plugin"),
        ("<gravity>0 0 -1.6</gravity>", "<gravity>"),
        ("{% for i in range(3) %}" + WALL + "{% endfor %}", "template"),
        ("<xacro:wall/>", "xacro:wall"),
        (f"<group>{WALL}</group>", "ignores a <model> inside <group>"),
        (WALL.replace("collision", "colision"), "inside <colision>"),
        (model("m", BALL, attributes='frame="f"'), "relative_to"),
    ],
    ids=range(9),
)
def test_what_no_rig_simulates_is_refused(tmp_path, body, cause):
    with pytest.raises(InputError, match=cause):
        world_of(tmp_path, body)


def test_what_stands_still_is_accepted(tmp_path):
    plugins = (
        '<plugin filename="gz-sim-physics-system" name="gz::sim::systems::Physics"/>'
        '<plugin filename="libignition-gazebo-scene-broadcaster-system.so" name="x"/>'
        '<plugin filename="libmine.so" name="team::Logger"/>'
    )
    assert len(world_of(tmp_path, loose(0.5) + plugins, ignore_plugins=["Logger"]).solids) == 2


def test_a_users_model_wins_over_a_shipped_one(tmp_path, monkeypatch):
    for name in ("flexx2", "x500_flexx2"):
        (tmp_path / name).mkdir()
    shipped = load_vehicle("x500_flexx2").path
    eye = (shipped.parents[1] / "flexx2/model.sdf").read_text()
    (tmp_path / "flexx2/model.sdf").write_text(eye.replace("<far>5", "<far>2"))
    (tmp_path / "x500_flexx2/model.sdf").write_text(shipped.read_text())
    assert load_vehicle(tmp_path / "x500_flexx2").sensor.max_range_m == 2
    monkeypatch.chdir(tmp_path)
    assert load_vehicle("x500_flexx2").sensor.max_range_m == 2


def sensor_of(tmp_path, *sensors):
    return load_vehicle(write_vehicle(tmp_path / "v.sdf", *sensors)).sensor


@pytest.mark.parametrize(("north_m", "seen_m"), [(4.5, 3.4), (5.05, -np.inf), (6, np.inf)])
def test_the_near_clip(tmp_path, north_m, seen_m):
    view = View(sensor_of(tmp_path, camera(near=3)))
    ranges_m = view.ranges_m(
        (north_m, 0, -4, 0, 0, 0, 1, 0, 0, 0), [load_world("wall").visuals[-1]]
    )
    assert ranges_m.min() == pytest.approx(seen_m, abs=1e-3)


def test_intrinsics_aim_the_rays(tmp_path):
    lens = "<lens><intrinsics><fx>100</fx><fy>50</fy><cx>20</cx><cy>30</cy></intrinsics></lens>"
    x, y, z = sensor_of(tmp_path, camera(lens)).rays[:, -1]
    assert (y / x, z / x) == pytest.approx((59.5 / 100, 29.5 / 50))


def test_the_forward_sensor_leads_and_a_height_sensor_is_none(tmp_path):
    sensor = sensor_of(tmp_path, camera(pose="0 0 0 0 0 3.14", rate=10), lidar(), camera())
    assert [round(s.mount_frd.rotation[0, 0]) for s in sensor.all] == [1, -1]
    assert sensor.rate_hz == 10


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        (camera("<distortion><k1>0.2</k1></distortion>"), "distortion/k1"),
        (camera("<noise><type>salt</type></noise>"), "must be gaussian"),
        (camera(near=9), "near clip"),
        (lidar(), "needs a depth camera"),
    ],
    ids=range(4),
)
def test_a_sensor_that_cannot_be_simulated_is_refused(tmp_path, sensor, cause):
    with pytest.raises(InputError, match=cause):
        sensor_of(tmp_path, sensor)


def test_a_pad_with_a_marker_on_paving_under_a_roof_passes(tmp_path):
    layers = block("paving", "40 40 0.06", "0 0 0") + block("pad", "0.9 0.9 0.2", "0 0 0.1")
    layers += block("marker", "0.2 0.2 0.002", "0 0 0.2") + block("roof", "3 3 0.1", "0 0 3.2")
    result = fly(tmp_path, into_the_wall, write_world(tmp_path / "w.sdf", layers + WALL))
    assert result.verdict == "pass"


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (block("shed", "2 2 2", "0 0 1"), "inside shed"),
        (model("egg", "<ellipsoid><radii>2 2 3</radii></ellipsoid>"), "inside egg"),
        (block("fence", "0.1 4 1", "0.5 0 0.5"), "0.45 m from fence"),
        (block("roof", "9 9 0.1", "0 0 2.3"), "0.25 m from roof"),
        (block("eaves", "9 9 0.1", "0 0 2.8"), "too fast towards eaves"),
        (block("door", "2 0.1 3", "0 0.95 1.5"), "facing door"),
    ],
    ids=range(6),
)
def test_a_start_that_cannot_work_is_bad_input_until_it_is_moved(tmp_path, body, cause):
    def take_off(**start):
        path = write_world(tmp_path / "w.sdf", body)
        require_room(make_plan(Options(), "flight", tmp_path, path, start=start).setup, 2.0)

    with pytest.raises(InputError, match=cause):
        take_off()
    take_off(start_m=(9, 0))


def test_a_moved_start_is_the_origin_with_north_ahead(tmp_path):
    body = block("tower", "2 2 5", "3 4 2.5") + model("ball", BALL, "9 5 6 0 0 0")
    body += "<wind><linear_velocity>2 0 0</linear_velocity></wind>"
    world = world_of(tmp_path, body, start_m=(3, 4, 5), start_heading_deg=90)
    assert (world.floor()[0].link, world.floor()[1]) == ("tower::link", -5)
    assert world.solids[-1].pose_ned.position_m == pytest.approx((6, -1, -6))
    assert world.wind_ned_m_s == pytest.approx((2, 0, 0))


def test_beyond_a_roof_the_ground_is_lower(tmp_path):
    path = write_world(tmp_path / "w.sdf", block("tower", "1 1 5", "0 0 2.5"))
    setup = make_plan(Options(), "flight", tmp_path, path, start={"start_m": (0, 0, 5)}).setup
    simulation = Simulation(setup)
    simulation.body.outside_force_ned_n = (15, 0, -25)
    for index in range(1000):
        if index == 200:
            simulation.body.outside_force_ned_n = (0, 0, 0)
        step = simulation.step(())
    assert step.state[2] == pytest.approx(-setup.vehicle.rest_height_m, abs=1e-4)
