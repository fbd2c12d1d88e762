"""Our reader and simulator against Gazebo's own libraries, camera and physics."""

import os
import re
import shlex
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import trimesh

from cbfgate.config.options import Options
from cbfgate.flight.plan import make_plan
from cbfgate.rigs.gazebo import install
from cbfgate.rigs.gazebo.simulator import GazeboSimulator
from cbfgate.rigs.simulation import Simulation
from cbfgate.world._sdf_writer import in_enu
from cbfgate.world.frames import from_quaternion
from cbfgate.world.mesh import Mesh
from cbfgate.world.scene import load_world
from scenes import CORNERS, POLYLIST, camera, collada, lidar, write_vehicle
from support import model, write_world


@pytest.fixture(scope="module")
def harmonic():
    if missing := install.missing_parts():
        pytest.skip(f"needs {missing[0]}")
    return install.ensure()


@pytest.fixture(scope="module")
def gazebo_reads(harmonic, tmp_path_factory):
    """Gives the rows of numbers that gazebo_reader.cpp prints for a file, by name."""
    program, env = tmp_path_factory.mktemp("reader") / "reader", harmonic.environment()
    env["PKG_CONFIG_PATH"] = os.pathsep.join(
        str(harmonic.prefix / part / "pkgconfig") for part in ("lib", "share")
    )
    libraries = ["pkg-config", "--cflags", "--libs", "sdformat14", "gz-common5-graphics"]
    flags = shlex.split(subprocess.check_output(libraries, env=env, text=True))
    flags += [f"-Wl,-rpath,{harmonic.prefix / 'lib'}", "-Wl,--allow-shlib-undefined"]
    source = Path(__file__).parents[1] / "gazebo_reader.cpp"
    subprocess.run(["g++", "-std=c++17", "-w", source, "-o", program, *flags], env=env, check=True)

    def read(path):
        rows = defaultdict(list)
        for line in subprocess.check_output([program, path], env=env, text=True).splitlines():
            if line.startswith(f"{path}\t"):
                _, name, numbers = line.split("\t")
                rows[name].append(np.array(numbers.split(), dtype=float))
        return rows

    return read


def words(rng, count, low=-2.0, high=2.0):
    return " ".join(f"{value:.4f}" for value in rng.uniform(low, high, count))


def random_collada(path, rng):
    def node(name, inner):
        steps = [f"<translate>{words(rng, 3)}</translate>", f"<scale>{words(rng, 3, 0.5)}</scale>"]
        axes = rng.permutation(["1 0 0", "0 1 0", "0 0 1"])[:2]
        steps += [f"<rotate>{axis} {words(rng, 1, -180, 180)}</rotate>" for axis in axes]
        if rng.random() < 0.3:
            steps = [f"<matrix>2 0.1 0 1 0 1 0.3 {words(rng, 1)} 0.2 0 1 3 0 0 0 1</matrix>"]
        return f'<node id="{name}" name="{name}">{"".join(rng.permutation(steps))}{inner}</node>'

    lost = (
        '<instance_geometry url="#g"><bind_material><technique_common><instance_material '
        'symbol="m" target="#gone"/></technique_common></bind_material></instance_geometry>'
    )
    nodes = node("a", "@" + node("b", lost)) + node("c", '<instance_node url="#d"/>')
    asset = f'<unit meter="{rng.choice([1, 0.0254])}"/><up_axis>{rng.choice([*"YZ"])}_UP</up_axis>'
    primitive = {"primitive": POLYLIST} if rng.random() < 0.5 else {}
    shelf = f"<library_nodes>{node('d', '@')}</library_nodes>"
    text = collada(nodes, asset=asset, libraries=shelf, **primitive)
    # Gazebo puts every instance of a geometry where the first is, so each gets a copy of its own.
    (geometry,) = re.findall("<geometry .*</geometry>", text)
    copies = "".join(re.sub(r'(id="|"#)(\w)"', rf'\1\g<2>{i}"', geometry) for i in range(3))
    numbers = iter(range(3))
    text = re.sub('url="#g', lambda url: f"{url[0]}{next(numbers)}", text)
    path.write_text(text.replace(geometry, copies))


def random_obj(path, rng):
    text = "mtllib gone.mtl\nvn 0 0 1\nvt 0 0\n"
    for index, name in enumerate("abc"):
        text += f"{rng.choice([*'og'])} {name}\nusemtl m{index}\n"
        text += "".join(f"v {words(rng, 3)}\n" for _ in range(3))
        first, style = rng.choice([-3, 3 * index + 1]), rng.choice(["", "/1", "//1", "/1/1"])
        text += "f " + " ".join(f"{first + k}{style}" for k in range(3)) + "\n"
    path.write_text(text)


def random_gltf(path, rng):
    scene, parent = trimesh.Scene(), None
    for name in "abc":
        matrix = trimesh.transformations.compose_matrix(
            rng.uniform(0.5, 2, 3), None, rng.uniform(-3, 3, 3), rng.uniform(-2, 2, 3)
        )
        shape = trimesh.Trimesh(CORNERS, [[0, 1, 2], [0, 2, 3]])
        scene.add_geometry(shape, name, f"mesh_{name}", parent, matrix)
        # Gazebo 8.10 drops the rotation of a .gltf file's only root, so such a file has two.
        is_nested = rng.random() < 0.6 and (name, path.suffix) != ("b", ".gltf")
        parent = name if is_nested else None
    scene.export(path)


def random_stl(path, rng):
    shape = trimesh.Trimesh(rng.uniform(-2, 2, (4, 3)), [[0, 1, 2], [0, 2, 3]])
    shape.export(path, rng.choice(["stl", "stl_ascii"]))


def summary(corners):
    """Of each triangle, in an order of their own: its middle, and its area along its normal."""
    a, b, c = np.reshape(corners, (-1, 3, 3)).transpose(1, 0, 2)
    rows = np.hstack([(a + b + c) / 3, np.cross(b - a, c - a)])
    return rows[np.argsort(rows[:, :3] @ (1, 0.37, 0.11))]


WRITERS = {"dae": random_collada, "obj": random_obj, "stl": random_stl}
WRITERS |= {"glb": random_gltf, "gltf": random_gltf}


@pytest.mark.parametrize("kind", WRITERS)
def test_meshes_and_their_parts(gazebo_reads, tmp_path, kind):
    for seed in range(8):
        WRITERS[kind](path := tmp_path / f"{seed}.{kind}", np.random.default_rng(seed))
        theirs = gazebo_reads(path)
        theirs[""] = [row for rows in theirs.values() for row in rows]
        for name, rows in theirs.items():
            ours = Mesh.load(path, (1, 1, 1), name)
            found = summary(ours.vertices_m[ours.faces])
            assert found == pytest.approx(summary(rows), rel=1e-3, abs=1e-4), (path, name)


def random_world(folder, rng):
    names = iter(range(99))

    def pose(frames=("",)):
        quaternion = rng.normal(size=4)
        style, turn = [
            ("", words(rng, 3)),
            ('degrees="true"', words(rng, 3, -170, 170)),
            (
                'rotation_format="quat_xyzw"',
                " ".join(map(str, quaternion / np.linalg.norm(quaternion))),
            ),
        ][rng.integers(3)]
        return f'<pose relative_to="{rng.choice(frames)}" {style}>{words(rng, 3)} {turn}</pose>'

    def link(name, frames):
        ball = "<geometry><sphere><radius>1</radius></sphere></geometry>"
        collision = f'<collision name="c{next(names)}">{pose(frames)}{ball}</collision>'
        return f'<link name="{name}">{pose(frames)}{collision}</link>'

    def body(prefix):
        frame = f'<frame name="{prefix}f" attached_to="{prefix}a">{pose()}</frame>'
        links = link(f"{prefix}a", [""]) + link(f"{prefix}b", ["", f"{prefix}a", f"{prefix}f"])
        return f"<static>true</static>{frame}{links}"

    def include(prefix, extra="", merge="false"):
        inner = f'<model name="{prefix}">{pose()}{body(prefix)}</model>'
        (path := folder / f"{prefix}.sdf").write_text(f'<sdf version="1.9">{inner}</sdf>')
        return f'<include merge="{merge}"><uri>{path}</uri>{extra}</include>'

    nested = f'<model name="n">{pose(["", "of"])}{body("n")}</model>'
    outer = body("o") + nested + include("m", pose(["", "oa"]), "true") + include("k", "", "true")
    parts = f'<frame name="w">{pose()}</frame><model name="o">{pose(["w"])}{outer}</model>'
    parts += include("p", pose(["o::n::nb"]) + "<placement_frame>pf</placement_frame>")
    parts += include("q") + include("r", pose(["o::ma", "q"]))
    (path := folder / "w.sdf").write_text(
        f'<sdf version="1.9"><world name="x">{parts}</world></sdf>'
    )
    return path


@pytest.mark.parametrize("seed", range(6))
def test_poses_through_frames_and_includes(gazebo_reads, tmp_path, seed):
    path = random_world(tmp_path, np.random.default_rng(seed))
    theirs, solids = gazebo_reads(path), load_world(path).solids
    assert len(theirs) == len(solids) == 14
    for solid in solids:
        (row,), ours = theirs[solid.name.rpartition("::")[2]], in_enu(solid.pose_ned)
        assert ours.position_m == pytest.approx(row[:3], abs=1e-4), solid.name
        assert ours.rotation == pytest.approx(from_quaternion(row[3:]), abs=1e-4), solid.name


OUTLINE = "".join(f"<point>{p}</point>" for p in ("0 0", "0.6 0", "0.3 0.2", "0.3 0.6"))
EVERY_KIND = (
    model("egg", "<ellipsoid><radii>0.3 0.2 0.5</radii></ellipsoid>", "-0.5 3 0.6 0 0.3 0")
    + model("tip", "<cone><radius>0.3</radius><length>1</length></cone>", "0.3 3 0.5 0 0 0")
    + model("bit", f"<polyline>{OUTLINE}<height>1</height></polyline>", "0.8 2.5 0 0 0 0")
    + model("pill", "<capsule><radius>0.2</radius><length>1</length></capsule>", "0 -2 0.5 1 0 1")
    + model("away", "<mesh><uri>quad.dae</uri></mesh>", "0.6 2 0 1.57 0 3.14")
    + model("facing", "<mesh><uri>quad.dae</uri></mesh>", "1.2 3.6 0 1.57 0 0")
    + model("too_near", "<box><size>0.1 0.1 1</size></box>", "0.1 0.85 0.5 0 0 0")
    + model("glass", "<box><size>1 0.1 1</size></box>", "0 1.7 0.5 0 0 0").replace(
        'name="v">', 'name="v"><visibility_flags>0</visibility_flags>'
    )
    + model("dragged", "<sphere><radius>0.3</radius></sphere>").replace("<static>true", "<static>0")
    + '<state world_name="w"><model name="dragged"><pose>0.9 -3 0.3 0 0 0</pose></model></state>'
    + "<wind><linear_velocity>8 -4 0</linear_velocity></wind>"
)


def test_both_simulators_show_and_blow_alike(harmonic, tmp_path):
    lens = "<lens><intrinsics><fx>60</fx><fy>90</fy><cx>30</cx><cy>40</cy></intrinsics></lens>"
    sensors = camera(lens, near=1), camera(pose="-0.1 0 0 0 0.1 3"), lidar(90, 2, "0 0 0.2 0 0 0")
    vehicle = write_vehicle(tmp_path / "v.sdf", *sensors, lidar())
    (tmp_path / "quad.dae").write_text(collada("<node>@</node>"))
    world = write_world(tmp_path / "w.sdf", EVERY_KIND)
    setup = make_plan(Options(rig="model-gazebo"), "f", tmp_path, world, vehicle=vehicle).setup
    frames_m, velocities = [], []
    for kind in (Simulation, GazeboSimulator):
        with ExitStack() as cleanup:
            simulator = kind(setup, cleanup)
            simulator.film()
            pictures = [step.picture for _ in range(60) if (step := simulator.step(())).picture]
            frames_m.append(pictures[-1].ranges_m().clip(-1, 9))
            velocities.append([simulator.step([0.85] * 4) for _ in range(100)][-1].state[3:5])
    ends = np.cumsum([sensor.width * sensor.height for sensor in setup.vehicle.sensor.all])
    for ours_m, theirs_m in zip(*(np.split(f, ends[:-1]) for f in frames_m), strict=True):
        assert (ours_m < 9).mean() > 0.1
        assert (np.abs(ours_m - theirs_m) < 0.1).mean() > 0.9
    assert np.hypot(*velocities[0]) > 0.3
    # Only Gazebo has the rotors' rolling moment, which turns an uncontrolled drift aside.
    assert np.hypot(*velocities[0]) == pytest.approx(np.hypot(*velocities[1]), rel=0.1)
    assert velocities[0] == pytest.approx(velocities[1], abs=0.15)
