"""`cbfgate init` gives a firmware repository all that its first verdict needs."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.conducting._scenario_files import may_fly_sanitized
from cbfgate.conducting.gather import gather
from cbfgate.config.settings import load_settings
from cbfgate.firmware.source import describe_tree
from cbfgate.flight._aircraft import vehicle_of
from cbfgate.gate._first_files import SCENARIO, WORKFLOW, Size, write_first_files
from support import cbfgate, verdict_of
from trap_tree import make_trap_tree

ACTION = "team/cbfgate@v1"
HEXACOPTER = {
    "CA_ROTOR_COUNT": 6,
    "CA_ROTOR0_PY": 0.34,
    "CA_ROTOR1_PY": -0.34,
    "MPC_THR_HOVER": 0.6,
}
TUNING = {"CBF_ENABLED": 1, "CBF_EPSILON": 0.85, "MPC_Z_TRAJ_P": 0.3}  # the last is retired


@pytest.fixture
def tree(tmp_path, monkeypatch):
    tree = make_trap_tree(tmp_path / "px4", (assets.PACKAGE / "firmware/messages.xml").read_text())
    monkeypatch.chdir(tree)
    return tree


def exported(**values):
    rows = (f"1\t1\t{name}\t{value}\t9\n" for name, value in (HEXACOPTER | TUNING | values).items())
    (path := Path("../aircraft.params")).write_text("".join(rows))
    return path


def test_the_first_scenario_flies_the_aircraft_of_the_parameter_file(tree):
    flags = "--mass-kg", 3.5, "--propeller-m", 0.33, "--action", ACTION
    assert "PX4_DIR=. cbfgate run" in cbfgate("init", exported(), *flags).stdout
    settings = load_settings()
    assert (settings.aircraft.rotors, settings.aircraft.wheelbase_m) == (6, 0.68)
    assert vehicle_of(settings).hover_output == pytest.approx(0.6, abs=0.03)
    done = cbfgate("run", SCENARIO.parent)
    assert done.returncode == 0, done.stdout
    assert verdict_of("results")["tuning"]["CBF_EPSILON"] == pytest.approx(0.85)
    assert "MPC_Z_TRAJ_P" in verdict_of("results")["left_out"]
    if linter := shutil.which("actionlint", path=Path(sys.executable).parent):
        subprocess.run([linter, WORKFLOW], check=True)

    source = describe_tree(tree)["source_sha256"]
    Path("cbfgate-aircraft.params").write_text("CBF_EPSILON=1")
    SCENARIO.write_text("# edited")
    Path("cbfgate-expectations-fork.toml").write_text('filter = "fork"')
    assert describe_tree(tree)["source_sha256"] == source
    with pytest.raises(InputError, match="already holds settings"):
        write_first_files(None, Size(), ACTION)


@pytest.mark.parametrize(
    ("values", "size", "cause"),
    [
        ({}, Size(3.5), "both --mass-kg and --propeller-m"),
        ({"CA_ROTOR0_PX": 1, "CA_ROTOR0_PY": 1}, Size(3.5, 0.33), "pass --wheelbase-m"),
        ({"MPC_THR_HOVER": 0}, Size(3.5, 0.33), "pass --thrust-n"),
        ({"CA_ROTOR_COUNT": 3}, Size(3.5, 0.33), "SDF model"),
        ({}, Size(-1, 0.33), "mass_kg"),
        ({}, Size(3.5, 0.33, thrust_n=10), "lift|thrust"),
    ],
)
def test_bad_input_writes_nothing(tree, values, size, cause):
    with pytest.raises(InputError, match=cause):
        write_first_files(exported(**values), size, ACTION)
    assert not {"cbfgate.toml", ".github"} & {path.name for path in tree.iterdir()}


@pytest.mark.parametrize(
    ("values", "size", "warning"),
    [
        ({"CBF_ENABLED": 0}, Size(), "switches the filter off"),
        ({"CBF_EPSILON": 0.7}, Size(3.5, 0.33), "CBF_EPSILON=0.85"),
        ({}, Size(), "The shipped x500 flies"),
    ],
)
def test_it_says_what_would_spoil_the_first_run(tree, values, size, warning):
    assert warning in "\n".join(write_first_files(exported(**values), size, ACTION))


def test_a_file_in_the_tree_is_named_and_not_copied(tree):
    Path("boards/ours.params").write_text("CBF_ENABLED=1\nEKF2_EV_CTRL=15")
    write_first_files(Path("boards/ours.params"), Size(), ACTION)
    assert not list(tree.glob("cbfgate-aircraft*"))
    assert gather().others == {"EKF2_EV_CTRL": 15}
    assert gather(params_file=exported()).params["CBF_EPSILON"] == 0.85


def test_only_scenarios_that_may_need_the_sanitizer_build_wait_for_it(tree):
    write_first_files(None, Size(), ACTION)
    assert not may_fly_sanitized([SCENARIO.parent])
    SCENARIO.write_text("from marks import on_asan")
    SCENARIO.with_name("marks.py").write_text("on_asan = pytest.mark.sanitized")
    assert may_fly_sanitized([SCENARIO])
