"""The command line on the model rig, as a user calls it."""

import json
import resource
import signal
import subprocess
import sys

import pytest

from support import CBFGATE, cbfgate, marked_processes, start_flying, verdict_of, wait_for

WALL = ("fly", "--world", "wall", "--speed", "2")


def clearances(folder):
    return {f["name"]: f["checks"]["clearance"]["value"] for f in verdict_of(folder)["flights"]}


@pytest.fixture(scope="module")
def safe_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "résultats du jour"
    return out, cbfgate(*WALL, "--rig", "model", "--out", out)


def test_a_safe_flight_exits_0_and_says_rehearsal(safe_run):
    out, done = safe_run
    lines, verdict = done.stdout.splitlines(), verdict_of(out)
    assert done.returncode == 0, done.stdout
    assert "rehearsal" in lines[0]
    assert "rehearsal" in lines[-1]
    contract = {"format": 1, "verdict": "pass", "rig": "model", "firmware_flown": False}
    assert contract.items() <= verdict.items()
    (flight,) = verdict["flights"]
    assert {"name", "verdict", "sim_seconds", "wall_seconds"} <= flight.keys()
    assert flight["checks"]["budget"]["limit"] == 0.0025
    assert (out / "flights" / "wall-2ms" / "record.npz").is_file()
    assert (out / "junit.xml").is_file()


def test_the_filter_off_exits_1_with_a_command_that_repeats_it(tmp_path):
    done = cbfgate(*WALL, "--param", "CBF_ENABLED=0", cwd=tmp_path)
    assert done.returncode == 1
    assert "hit wall" in done.stdout
    first = clearances(tmp_path / "results")
    repeat = verdict_of(tmp_path / "results")["flights"][0]["repeat"]
    assert cbfgate(*repeat.split()[1:], cwd=tmp_path).returncode == 1
    assert clearances(tmp_path / "results") == first


def test_a_flight_that_meets_nothing_exits_3(tmp_path):
    done = cbfgate("fly", "--world=empty", "--speed=1", "--seconds=2", cwd=tmp_path)
    assert done.returncode == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("fly", "--world", "wal", "--speed", "2"), "Did you mean wall?"),
        ((*WALL, "--param", "CBF_ENABLE=1"), "Did you mean CBF_ENABLED?"),
        ((*WALL, "--param", "CBF_ENABLED=0.5"), "integer"),
        ((*WALL, "--seconds", "nan"), "--seconds"),
        ((*WALL, "--params", "gone.params"), "cannot read gone.params"),
        ((*WALL, "--rig", "px4", "--px4", "."), "not a PX4 SITL build"),
        (("run", "gone.py"), "no scenario file"),
        (("run", "-n", "0"), "-n takes"),
        (("check", "."), "not the folder of a run"),
        (("patch", "."), "Nothing was changed"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, arguments, cause):
    done = cbfgate(*arguments, cwd=tmp_path)
    assert (done.returncode, cause in done.stdout) == (2, True), done.stdout
    assert not any(tmp_path.iterdir())


def test_a_run_that_flew_nothing_is_not_a_pass(tmp_path):
    assert cbfgate("run", "-k", "no_such_scenario", "--out", tmp_path).returncode == 2
    assert verdict_of(tmp_path)["verdict"] == "inconclusive"


def test_check_judges_a_stored_run_under_other_limits(safe_run, tmp_path):
    out, _ = safe_run
    before = (out / "verdict.json").read_bytes()
    assert cbfgate("check", out).returncode == 0
    assert cbfgate("check", out, "--strict").returncode == 1
    (tmp_path / "far.toml").write_text("[limits]\nclearance_m = 1.5\n")
    again = tmp_path / "again"
    assert cbfgate("check", out, "--config", tmp_path / "far.toml", "--out", again).returncode == 1
    assert verdict_of(again)["flights"][0]["checks"]["clearance"]["limit"] == 1.5
    assert (out / "verdict.json").read_bytes() == before


def test_the_core_suite_passes_and_repeats_in_shards_on_a_busy_machine(tmp_path):
    done = cbfgate("run", "-n", "2", "--out", tmp_path / "whole")
    assert done.returncode == 0, done.stdout
    whole, subset = (
        clearances(tmp_path / "whole"),
        ("-k", "(pillar or joystick or angle) and not hazard"),
    )
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        for shard in "12":
            cbfgate("run", *subset, "--shard", f"{shard}/2", "--out", tmp_path / shard)
    finally:
        busy.kill()
        busy.wait()
    merged = tmp_path / "merged"
    assert cbfgate("merge", tmp_path / "1", tmp_path / "2", "--out", merged).returncode == 0
    assert len(clearances(merged)) == 3
    assert clearances(merged) == pytest.approx({k: whole[k] for k in clearances(merged)}, abs=1e-3)

    lost = cbfgate("merge", tmp_path / "1", "--out", merged)
    assert (lost.returncode, "no shard has it" in lost.stdout) == (3, True)
    other = verdict_of(tmp_path / "2") | {"seed": 7}
    (tmp_path / "2" / "verdict.json").write_text(json.dumps(other))
    assert "differs in seed" in cbfgate("merge", tmp_path / "1", tmp_path / "2", cwd=merged).stdout


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_process_and_no_pass(tmp_path, how):
    process = start_flying(tmp_path, "run", "-k", "paper")
    assert len(marked_processes(tmp_path)) > 1
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[0]
    assert process.returncode == (-how if how == signal.SIGKILL else 3)
    wait_for(lambda: not marked_processes(tmp_path), "the processes to end", 10)
    assert verdict_of(tmp_path)["verdict"] == "inconclusive"


def test_a_full_disk_leaves_no_pass_and_readable_flights(tmp_path):
    assert cbfgate(*WALL, "--out", tmp_path).returncode == 0
    limit = 2_000_000  # room for a record, but not for the report
    done = subprocess.run(
        [*CBFGATE, *WALL, "--out", tmp_path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Traceback" in done.stderr) == (3, False)
    assert verdict_of(tmp_path)["verdict"] == "inconclusive"
    assert cbfgate("check", tmp_path / "flights" / "wall-2ms").returncode == 0
    assert not list(tmp_path.rglob("*.tmp"))


def test_with_no_firmware_in_reach_a_forced_rig_does_not_rehearse(tmp_path):
    forced = cbfgate(*WALL, "--rig", "gazebo", cwd=tmp_path, GIT_ALLOW_PROTOCOL="")
    assert (forced.returncode, "no firmware to fly" in forced.stdout) == (3, True)
    assert verdict_of(tmp_path / "results")["verdict"] == "inconclusive"


def test_doctor_names_what_each_rig_lacks(tmp_path):
    bare = {"DOCKER_HOST": f"unix://{tmp_path}/none.sock", "PATH": tmp_path}
    done = cbfgate("doctor", "--rig", "gazebo", CBFGATE_CACHE=tmp_path, **bare)
    assert done.returncode == 3
    for advice in (
        "model: ready",
        "PX4_DIR",
        "cbfgate toolchain",
    ):
        assert advice in done.stdout
