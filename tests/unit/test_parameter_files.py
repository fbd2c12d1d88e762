"""Parameters and settings as people have them, and what the autopilot is then given."""

import pytest

from cbfgate.base.errors import InputError
from cbfgate.conducting.gather import gather
from cbfgate.conducting.runner import unflown_verdict
from cbfgate.config.options import Options
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.config.settings import find_settings, load_settings
from cbfgate.rigs.registry import flight_parameters

FILES = {
    "shell.txt": "pxh> param show CBF_E*\nSymbols: x = used, + = saved, * = unsaved\n"
    "x * CBF_EPSILON [12,30] : 0.8500\n\x1b[0mx   CBF_ENABLED [11,29] : 1\n\n"
    " 9/99 parameters used.\n",
    "session.txt": "nsh> param set CBF_EPSILON 0.85\n  CBF_EPSILON: curr: 0.5000 -> new: 0.8500\n"
    "nsh> param set CBF_ENABLED 1\n",
    "adb.txt": "voxl2:/$ px4-param show CBF_EPSILON\nINFO  [param] x + CBF_EPSILON [1,2] : 0.8500\n"
    "root@m0054:~# px4-param set CBF_ENABLED 1\n",
    "4100_hall": "#!/bin/sh\n. ${R}etc/init.d/rc.mc_defaults\nGAP=0.85\n"
    "param set CBF_EPSILON $GAP\n"
    "param set-default CBF_EPSILON 0.5\nparam set-default CBF_ENABLED 0\n"
    "param set-default CBF_ENABLED 1\nif ver hwcmp X; then\n\tparam set BAT1_N_CELLS $N\nfi\n",
    "voxl.conf": "param select /data/p\npx4-param set CBF_EPSILON 0.85; sleep 1\n"
    "param set CBF_ENABLED 1 fail\nparam save\n",
    "flat.yaml": "---\nCBF_EPSILON: 0.85\nCBF_ENABLED: true\nCAL_X: .nan\n",
    "nested.yml": "px4:\n  parameters:\n    - {name: CBF_EPSILON, value: 0.85, type: float}\n"
    "    - name: CBF_ENABLED\n      value: 1\n",
    "dump.json": '{"CBF_EPSILON": {"value": 0.85}, "CBF_ENABLED": 1}',
    "can.params": "# Vehicle-Id Component-Id Name Value Type\n1\t1\tCBF_EPSILON\t0.85\t9\n"
    "1\t1\tCBF_ENABLED\t1\t6\n1\t124\tuavcan.node-id\t3\t6\n1\t124\tCBF_EPSILON\t2\t9\n"
    "1\t1\tCAL_BARO0_OFF\t-nan\t9\n",
    "export.csv": "1;1;CBF_EPSILON;0,85;9\n1;1;CBF_ENABLED;1;6\n",
    "sheet.csv": "Hall tuning;;\n\nGroup;Parameter;Default;Value;Why\n"
    'filter;CBF_EPSILON;0,5;0,85;"wide; very"\n;;;;\nfilter;CBF_ENABLED;0;1;\n',
    "notes.tsv": "CBF_EPSILON\t0.85\twider, for the hall\nCBF_ENABLED\t1\n",
    "changes.csv": "COM_FLIGHT_UUID,7,8\nCBF_EPSILON,0.85,0.85\nCBF_ENABLED,1\n",
}


def written(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32-le"])
@pytest.mark.parametrize("name", FILES)
def test_each_form_reads_the_same(tmp_path, name, encoding):
    text = FILES[name] if encoding == "utf-8" else FILES[name].replace("\n", "\r\n")
    choice = read_parameter_file(written(tmp_path, name, text, encoding))
    assert choice.values == {"CBF_EPSILON": 0.85, "CBF_ENABLED": 1}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("CBF_ENABLED,1,0", "1 and 0, which is ambiguous"),
        ("name,value\nCBF_EPSILON,0,9", "0 and 9, which is ambiguous"),
        ("CBF_EPSILON=nan", "expected NAME=NUMBER"),
        ("#!/bin/sh\nif true\nthen\nparam set CBF_KAPPA 9\nfi", "only under a condition"),
        ("param set CBF_KAPPA $UNSET", "expected NAME=NUMBER"),
        ("param set CBF_KAPPA 9\nparm set CBF_GAMMA 9", "expected NAME=NUMBER"),
        ("param set CBF_KAPPA 9\nparam reset CBF_KAPPA", "to no value"),
        ("---\nCBF_KAPPA: [1, 2]", "expected NAME=NUMBER"),
        ("Dear all,\nplease fly.", "expected NAME=NUMBER|holds no parameters"),
    ],
)
def test_what_is_unsure_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_parameter_file(written(tmp_path, "p.txt", text))


def test_an_airframe_builds_on_the_one_beside_it_and_names_a_missing_one(tmp_path):
    written(tmp_path, "4001_base", "param set-default CBF_KAPPA 9\nparam set-default CBF_GAMMA 9")
    text = ". ${R}etc/4001_base\n. ${R}etc/4002_gone\nparam set-default CBF_GAMMA 30"
    choice = read_parameter_file(written(tmp_path, "4003_mine", text))
    assert choice.values == {"CBF_KAPPA": 9, "CBF_GAMMA": 30}
    assert choice.left_out == ["script:4002_gone"]


def test_a_name_of_another_release_is_listed(tmp_path):
    text = "MPC_XY_VEL_P=0.09\nMPC_A_LATER_IDEA=1\nCBF_KAPPA=9"
    run = unflown_verdict(gather(params_file=written(tmp_path, "p.txt", text)))
    assert run.left_out == ["MPC_A_LATER_IDEA", "MPC_XY_VEL_P"]


def test_what_shapes_the_flight_is_applied_and_hardware_is_not(tmp_path):
    applied = ["SYS_VEHICLE_RESP", "IMU_GYRO_CUTOFF", "CP_DIST", "HTE_HT_NOISE"]
    text = "".join(f"{name}=1\n" for name in (*applied, "IMU_GYRO_RATEMAX"))
    choice = read_parameter_file(written(tmp_path, "p.txt", text))
    assert (list(choice.values), choice.left_out) == (applied, ["IMU_GYRO_RATEMAX"])


def test_the_model_derives_and_caps_as_px4_does():
    options = Options(params={"SYS_VEHICLE_RESP": 1, "MPC_XY_VEL_ALL": 4})
    flown = flight_parameters(options, {"MPC_XY_VEL_MAX": 2.0})
    names = ("MPC_ACC_HOR", "MPC_TILTMAX_AIR", "MPC_XY_VEL_MAX", "MPC_VEL_MANUAL")
    assert [flown[name] for name in names] == [15, 70, 2, 2]
    with pytest.raises(InputError, match="MPC_VEL_MANUAL=20 has no effect"):
        flight_parameters(Options(), {"MPC_VEL_MANUAL": 20})


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("pyproject.toml", "Tool.CBFGate.limits"),
        ("pyproject.toml", "tool.cbf-gate.limits"),
        ("cbfgate.toml", "tool.cbfgate.limits"),
        ("CBFgate.toml", "limits"),
    ],
)
def test_settings_are_found_in_any_spelling(tmp_path, monkeypatch, name, table):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, name, f"[{table}]\nclearance_m = 1.5")
    assert load_settings().limits.clearance_m == 1.5


def test_settings_that_would_vanish_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in ("tool.cbfgat", "cbfgate"):
        written(tmp_path, "pyproject.toml", f"[{table}.limits]\nclearance_m = 1.5")
        with pytest.raises(InputError, match=r"write \[tool.cbfgate\]"):
            find_settings()
    with pytest.raises(InputError, match=r"has no \[tool.cbfgate\]"):
        load_settings(written(tmp_path, "pyproject.toml", "[tool.ruff]"))
    written(tmp_path, "pyproject.toml", "[tool.cbfgate.limits]\nclearance_m = 1.5")
    written(tmp_path, "cbfgate.toml", "")
    with pytest.raises(InputError, match="keep one"):
        find_settings()
