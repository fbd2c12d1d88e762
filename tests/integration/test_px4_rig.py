"""The px4 rig. Tests that take `px4` fly real firmware; the rest are about broken builds."""

import fcntl
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cbfgate import HeadingReset, HeightReset, PositionReset, VelocityReset, load_record
from cbfgate.base.errors import InputError
from cbfgate.config.options import Options
from cbfgate.config.parameters import FIRMWARE_DEFAULTS, HARDENED_DEFAULTS
from cbfgate.firmware.build import Build
from cbfgate.link import messages, sockets
from cbfgate.link.monitor import Monitor
from cbfgate.rigs import pairs
from cbfgate.rigs.px4 import controller, process
from cbfgate.scenario.pilots import velocity
from cbfgate.verdict.explain import explain
from support import (
    cbfgate,
    fly,
    into_the_wall,
    marked_processes,
    start_flying,
    verdict_of,
    wait_for,
)

WALL = ("fly", "--world", "wall", "--speed", "2")


def options_for(build):
    return Options(rig="px4", px4=build.folder, filter=build.filter)


@pytest.fixture
def unscheduled(monkeypatch):
    for module in (pairs, controller):
        monkeypatch.setattr(module, "why_unscheduled", lambda _: "no scheduler")


def broken_build(folder, names=("CBF_ENABLED",), crc=68):
    files = {
        "bin/px4": "#!/bin/sh\necho no licence today\nexit 7\n",
        "etc/init.d-posix/rcS": "",
        "mavlink/common/mavlink_msg_cbf_debug.h": f"#define MAVLINK_MSG_ID_CBF_DEBUG_CRC {crc}",
        "parameters.json": json.dumps(
            {"parameters": [{"name": name, "type": "Int32", "default": 0} for name in names]}
        ),
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    (folder / "bin" / "px4").chmod(0o755)
    return folder


@pytest.mark.parametrize(
    ("symbol", "name"), [("_ZN7qpOASES8QProblem", "fork"), ("_ZN3cbf12SafetyFilter", "hardened")]
)
def test_parameters_left_from_the_hardened_filter_do_not_name_the_build(tmp_path, symbol, name):
    broken_build(tmp_path, names=["CBF_ENABLED", *HARDENED_DEFAULTS])
    (tmp_path / "bin" / "px4").write_text(symbol)
    assert Build.at(tmp_path).filter == name


@pytest.mark.parametrize(
    ("flaw", "cause"),
    [
        ({"names": ["MPC_XY_P"]}, "PX4 without the CBF safety filter"),
        ({"crc": 99}, "CBF_DEBUG has another layout"),
        ({}, "exited with code 7 while starting"),
    ],
)
def test_a_broken_build_gets_one_message(tmp_path, flaw, cause):
    build = broken_build(tmp_path / "build", **flaw)
    done = cbfgate("run", "-n", "2", "--px4", build, cwd=tmp_path)
    assert (done.returncode, done.stdout.count(cause)) == (2, 1), done.stdout


def test_another_layout_is_also_noticed_on_the_wire():
    with pytest.raises(InputError, match="another layout"):
        Monitor().from_autopilot(
            messages.Codec(1, 1).pack_payload(messages.DEBUG_ID, 99, b"x" * 52)
        )


def test_a_safe_flight_keeps_its_logs(px4, tmp_path):
    done = cbfgate(*WALL, "--out", tmp_path / "a b", CBFGATE_PX4=px4.folder)
    assert done.returncode == 0, done.stdout
    verdict, folder = verdict_of(tmp_path / "a b"), tmp_path / "a b" / "flights" / "wall-2ms"
    assert (verdict["rig"], verdict["firmware_flown"]) == ("px4", True)
    assert (folder / "flight.ulg").read_bytes().startswith(b"ULog")
    assert "Armed" in (folder / "autopilot.log").read_text()


@pytest.mark.parametrize(
    "flags",
    [
        ["--param=CBF_ENABLED=0"],
        [f"--param={k}={v}" for k, v in (FIRMWARE_DEFAULTS | {"CBF_ENABLED": 1}).items()],
        ["--heading=90"],
    ],
    ids=["filter off", "default parameters", "sideways"],
)
def test_the_authors_firmware_fails(px4, tmp_path, flags):
    if px4.filter != "fork":
        pytest.skip("needs a build with the authors' filter")
    assert cbfgate(*WALL, *flags, "--px4", px4.folder, "--out", tmp_path).returncode == 1


def test_without_the_scheduler_it_still_flies_and_says_so(px4, tmp_path, unscheduled):
    result = fly(tmp_path, into_the_wall, options=options_for(px4))
    assert (result.verdict, result.unrepeatable) == ("pass", "no scheduler")


def test_a_taken_port_is_named(px4, tmp_path, monkeypatch, unscheduled):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind((sockets.LOOPBACK, 0))
        port = holder.getsockname()[1]
        monkeypatch.setattr(sockets, "free_udp_port", lambda: port)
        result = fly(tmp_path, into_the_wall, options=options_for(px4))
    assert result.verdict == "inconclusive"
    assert f"took UDP port {port}" in explain(result)


def test_an_instance_that_another_px4_holds_is_passed_over(px4, tmp_path, monkeypatch):
    lock = Path("/tmp/px4_lock-98")
    hold = (
        f"import fcntl; f = open('{lock}', 'a'); fcntl.lockf(f, {fcntl.LOCK_EX}); print(); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold], **pipes) as holder:
        holder.stdout.readline()
        monkeypatch.setattr(process, "_INSTANCES", range(98, 99))
        result = fly(tmp_path, into_the_wall, options=options_for(px4))
        holder.communicate(b"\n")
    assert "all in use" in explain(result)
    lock.unlink()


def test_a_start_up_script_that_switches_the_filter_off_fails(px4, tmp_path):
    build = tmp_path / "build"
    shutil.copytree(px4.folder, build, symlinks=True, ignore=shutil.ignore_patterns("sanitized"))
    with (build / "etc/init.d/rc.mc_apps").open("a") as script:
        script.write("param set CBF_ENABLED 0\n")
    result = fly(tmp_path, into_the_wall, options=options_for(Build.at(build)))
    assert (result.verdict, "CBF_ENABLED was saved as 1" in explain(result)) == ("fail", True)


def test_never_armable_quotes_px4(px4, tmp_path):
    result = fly(tmp_path, into_the_wall, options=options_for(px4), params={"SYS_HAS_NUM_DIST": 2})
    assert result.verdict == "inconclusive"
    assert "not armable" in explain(result)
    assert "Preflight Fail" in explain(result)


@pytest.mark.parametrize(("how", "cause"), [(signal.SIGSTOP, "hung"), (signal.SIGKILL, "signal 9")])
def test_a_firmware_that_stops_in_flight_fails(px4, tmp_path, monkeypatch, how, cause):
    async def scenario(drone):
        await into_the_wall(drone)
        (pid,) = (p for p, line in marked_processes(tmp_path).items() if "/bin/px4 " in line)
        os.kill(pid, how)
        await drone.fly(velocity(north=2.0), seconds=5)

    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    result = fly(tmp_path, scenario, options=options_for(px4))
    assert result.verdict == "fail"
    assert cause in explain(result)
    assert "autopilot.log ends" in explain(result)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("rig", ["px4", "gazebo"])
def test_no_px4_or_server_outlives_a_stopped_run(request, tmp_path, rig, how):
    build = request.getfixturevalue(rig)
    run = start_flying(tmp_path, "run", "-k", "paper", "--rig", rig, "--px4", build.folder)
    lines = " ".join(marked_processes(tmp_path).values())
    assert "/bin/px4 " in lines
    assert ("gz-sim-stepper" in lines) == (rig == "gazebo")
    run.send_signal(how)
    run.communicate()
    wait_for(lambda: not marked_processes(tmp_path), "the processes to end", 10)


@pytest.mark.parametrize(
    ("reset", "column", "axis", "jump"),
    [
        (HeadingReset(turn_deg=-66, seconds=1), "attitude_wxyz", 3, 0.545),  # the sine of half
        (HeightReset(up_m=2), "position_ned_m", 2, 2),
        (PositionReset(north_m=0, east_m=5), "position_ned_m", 1, 5),
        (VelocityReset((0, 0.8, 0)), "velocity_ned_m_s", 1, 0.8),
    ],
)
def test_a_reset_makes_the_estimate_jump_by_what_was_asked(
    px4, tmp_path, reset, column, axis, jump
):
    async def scenario(drone):
        await drone.take_off(height=4.0)
        drone.inject(reset)
        await drone.fly(velocity(), seconds=6)

    fly(tmp_path, scenario, "empty", options_for(px4), expects="nothing")
    record = load_record(tmp_path)
    values = record.estimate[record.is_aloft(record.estimate["time_s"])][column][:, axis]
    assert np.abs(np.diff(values)).max() == pytest.approx(jump, rel=0.15)
    assert not record.events("scenario")
