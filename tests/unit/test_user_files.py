"""Users' files give the result of a clean one, or a message with the file, line and cause."""

import numpy as np
import pytest
import trimesh

from cbfgate.base import files
from cbfgate.base.errors import InputError
from cbfgate.conducting._scenario_files import digest
from cbfgate.conducting.gather import gather
from cbfgate.conducting.runner import unflown_verdict
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.config.settings import load_settings
from cbfgate.world import mesh, sdf_tree
from cbfgate.world.scene import load_world
from logs import write_log
from support import model, write_world

WANTED = {"CBF_EPSILON": 0.85, "CBF_ENABLED": 1}
BALL = "<sphere><radius>0.5</radius></sphere>"


@pytest.fixture(params=["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def save(request, tmp_path):
    def saved(name, text):
        (folder := tmp_path / "mes données").mkdir(exist_ok=True)
        (folder / name).write_bytes(text.replace("\n", "\r\n").encode(request.param))
        return folder / name

    return saved


@pytest.mark.parametrize(
    "text",
    [
        "# réglés\n#\n1\t1\tCBF_EPSILON\t0.850000000\t9\n1\t1\tCBF_ENABLED\t1\t6\n",
        "Name,Value\nCBF_EPSILON,0.85\n\nCBF_ENABLED,1",
        'name;value\ncbf_epsilon;0,85\n"CBF_ENABLED";"1"',
        "CBF_EPSILON = .85 # wider\nCBF_ENABLED=1 // on",
        "#!/bin/sh\n. ${R}etc/rc.mc_defaults\nparam set CBF_EPSILON 0.85\n"
        "param set-default CBF_ENABLED 1",
    ],
)
def test_parameter_files(save, text):
    assert read_parameter_file(save("p.params", text)).values == WANTED


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("CBF_ENABLE=1", "Did you mean CBF_ENABLED"),
        ("CBF_ALPHA_FOV=1", "Did you mean CBF_FOV_ALPHA"),
        ("CFB_EPSILON=1", "Did you mean CBF_EPSILON"),
        ("MCP_XY_P=1", "Did you mean MPC_XY_P"),
        ("MPC_XY_VELMAX=1", "Did you mean MPC_XY_VEL_MAX"),
        ("CBF_GAMMA=1,500", "ambiguous"),
        ("CBF_KAPPA=20", "already set"),
        ("CBF_GAMMA=1 500", "expected NAME=NUMBER"),
        ("CBF_GAMMA=forty", "expected NAME=NUMBER"),
    ],
)
def test_a_bad_parameter_is_named_with_its_line(tmp_path, line, cause):
    (path := tmp_path / "p.txt").write_text(f"CBF_KAPPA=10\n{line}\n")
    with pytest.raises(InputError, match=rf"p\.txt:2: .*{cause}"):
        unflown_verdict(gather(params_file=path))


def test_a_full_dump_from_a_log_applies_the_controllers_and_lists_the_rest(tmp_path):
    hardware = {"CAL_ACC0_ID": 1310988, "MPC_LAND_SPEED": 0.7, "MPC_THR_HOVER": 0.3}
    path = write_log(tmp_path / "a.ulg", parameters=WANTED | hardware | {"MPC_XY_P": 0.5})
    run = unflown_verdict(gather(params_file=path))
    assert run.left_out == list(hardware)
    assert (run.tuning["CBF_EPSILON"], run.tuning["MPC_XY_P"]) == pytest.approx((0.85, 0.5))


def test_settings(save):
    path = save("cbfgate.toml", "# réglages\n\n[Limits]\nClearance_M = 0.8\n")
    assert load_settings(path).limits.clearance_m == 0.8


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("clearence_m = 1", r"toml:3: .*Did you mean clearance_m"),
        ("clearance_m = -1", r"toml:3: limits.clearance_m: .*greater than 0"),
        ("clearance_m = 0,8", "line 3"),
        ("MIN_H = -2", "min_h is set twice"),
    ],
)
def test_a_bad_setting_is_named_with_its_line(tmp_path, line, cause):
    (path := tmp_path / "cbfgate.toml").write_text(f"[limits]\nmin_h = -1\n{line}\n")
    with pytest.raises(InputError, match=cause):
        load_settings(path)


def test_a_world_in_any_encoding(save):
    body = f'<!-- été -- 2 --><world name="w">\n{model("m", BALL, "1 2 3 0 0 0")}</world>'
    path = save("w.world", f'<?xml version="1.0"?>\n<sdf version="1.4">{body}</sdf>')
    assert load_world(path).solids[0].pose_ned.position_m == pytest.approx((2, 1, -3))


def frame(pose):
    return f'<frame name="f">{pose}</frame>' + model("m", BALL, "2 0 3 0 0 0", 'relative_to="f"')


@pytest.mark.parametrize(
    "body",
    [
        frame('<pose degrees="true">1 0 0 0 0 90</pose>'),
        frame('<pose rotation_format="quat_xyzw">1 0 0 0 0 1 1</pose>'),
        model("m", BALL) + '<state><model name="m"><pose>1 2 3 0 0 0</pose></model></state>',
        "<include><uri>model://ball</uri></include>",
        "<include><uri>https://fuel.example/1.0/Team/models/Ball</uri></include>",
    ],
)
def test_ways_to_place_a_model(tmp_path, monkeypatch, body):
    for folder in ("shelf/ball", "cache/fuel.example/team/models/ball/2"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "model.sdf").write_text(
            f"<sdf>{model('m', BALL, '1 2 3 0 0 0')}</sdf>"
        )
    monkeypatch.setenv("GZ_SIM_RESOURCE_PATH", str(tmp_path / "shelf"))
    monkeypatch.setenv("GZ_FUEL_CACHE_PATH", str(tmp_path / "cache"))
    solid = load_world(write_world(tmp_path / "w.sdf", body)).solids[1]
    assert solid.pose_ned.position_m == pytest.approx((2, 1, -3))


def test_the_camera_sees_visuals_and_distance_is_to_collisions(tmp_path):
    world = load_world(write_world(tmp_path / "w.sdf", model("m", BALL).replace("0.5", "0.9", 1)))
    assert (world.solids[1].half_size_m[0], world.visuals[1].half_size_m[0]) == (0.9, 0.5)


def collada(tmp_path, asset):
    text = trimesh.creation.box((100, 200, 400)).export(file_type="dae").decode()
    start, end = text.index("<asset>"), text.index("</asset>")
    (tmp_path / "m.dae").write_text(f"{text[:start]}<asset>{asset}{text[end:]}")
    return write_world(tmp_path / "w.sdf", model("m", "<mesh><uri>m.dae</uri></mesh>"))


@pytest.mark.parametrize("up", ["Z_UP", "Y_UP"])
def test_collada_is_scaled_by_its_unit_and_like_gazebo_never_turned(tmp_path, up):
    path = collada(tmp_path, f'<unit name="cm" meter="0.01"/><up_axis>{up}</up_axis>')
    assert np.ptp(load_world(path).solids[1].mesh.vertices_m, axis=0) == pytest.approx((1, 2, 4))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (model("m", BALL, "1,5 2 3 0 0 0"), r"w\.sdf:3: .*decimal points"),
        (model("m", BALL).replace("pose", "Pose"), r"w\.sdf:3: write Pose in lower case"),
        (model("m", BALL, attributes='Degrees="true"'), "write Degrees in lower case"),
        ("<include><uri>loop.sdf</uri></include>", "includes itself"),
    ],
)
def test_an_ambiguous_world_is_refused(tmp_path, body, cause):
    loop = '<sdf><model name="a"><include><uri>loop.sdf</uri></include></model></sdf>'
    (tmp_path / "loop.sdf").write_text(loop)
    with pytest.raises(InputError, match=cause):
        load_world(write_world(tmp_path / "w.sdf", body))


def test_entities_and_oversized_files_are_refused(tmp_path, monkeypatch):
    (path := tmp_path / "w.sdf").write_text('<!DOCTYPE sdf [<!ENTITY a "aa">]><sdf>&a;</sdf>')
    with pytest.raises(InputError, match="entities"):
        load_world(path)
    with path.open("wb") as file:
        file.truncate(files.MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 32 MiB"):
        load_world(path)
    monkeypatch.setattr(mesh, "MAX_TRIANGLES", 11)
    with pytest.raises(InputError, match="12 triangles"):
        load_world(collada(tmp_path, ""))


@pytest.mark.parametrize(("depth", "copies", "cause"), [(40, 1, "nested more"), (20, 2, "models")])
def test_endless_includes_are_refused(tmp_path, depth, copies, cause):
    for level in range(depth + 1):
        include = f"<include><uri>{level + 1}.sdf</uri><name>{{}}</name></include>"
        inner = "".join(include.format(f"m{i}") for i in range(copies * (level < depth)))
        (tmp_path / f"{level}.sdf").write_text(f'<sdf><model name="m">{inner}</model></sdf>')
    with pytest.raises(InputError, match=cause):
        sdf_tree.Reader(tmp_path / "0.sdf").read("model")


@pytest.mark.parametrize("edited", ["course.py", "kit/deep.py", "route.plan", "conftest.py"])
def test_an_edit_to_any_file_that_a_scenario_uses_changes_its_digest(tmp_path, edited):
    files = {"test_it.py": "from course import GO", "course.py": "import kit.deep", "other.py": ""}
    (tmp_path / "kit").mkdir()
    for name, text in (files | {"kit/deep.py": "", "route.plan": "", "conftest.py": ""}).items():
        (tmp_path / name).write_text(text)
    before = digest([tmp_path / "test_it.py"])
    (tmp_path / "other.py").write_text("# not used")
    assert digest([tmp_path / "test_it.py"]) == before
    (tmp_path / edited).write_text("# edited")
    assert digest([tmp_path / "test_it.py"]) != before
