"""A team's own sender, companion filter and real-time program, in the loop."""

import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from test_repeating import without_host_timings

from cbfgate import CameraLoss, InputError, Latency, LostChunks, joystick, velocity
from cbfgate._programs import process
from cbfgate.conducting import equipment
from cbfgate.conducting.gather import gather
from cbfgate.config.settings import LinkSettings, load_settings
from cbfgate.filters import registry
from cbfgate.flashing import _link
from cbfgate.record import storage
from cbfgate.verdict.explain import explain
from support import ROOT, fly, into_the_wall, marked_processes

PYTHON_SENDER, CPP_SENDER = '"sender.py:NearestSender"', '["./sender"]'


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = shutil.copytree(ROOT / "examples", tmp_path_factory.mktemp("own") / "examples")
    for name in ("sender", "companion"):
        subprocess.run(
            ["g++", "-O1", "-std=c++17", "-o", name, f"{name}.cpp"], cwd=folder, check=True
        )
    return folder


@pytest.fixture
def options_with(built, tmp_path, monkeypatch):
    """Options from that text as the settings, beside a copy of the examples."""
    for name in ("_known", "_loaded", "_files", "_specs"):
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))
    monkeypatch.setattr("cbfgate.config.parameters._adopted", set())
    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    shutil.copytree(built, tmp_path, dirs_exist_ok=True)

    def made(text, **flags):
        (tmp_path / "cbfgate.toml").write_text(text)
        return gather(config=tmp_path / "cbfgate.toml", **flags)

    return made


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize(
    "settings",
    [
        f"[sender]\nprogram = {PYTHON_SENDER}",
        f"[sender]\nprogram = {CPP_SENDER}",
        'filter = "companion.py:InPython"',
        'filter = "companion.py:InCpp"',
    ],
)
def test_each_example_stops_at_the_wall_and_repeats(options_with, tmp_path, settings):
    options = options_with(settings)
    result = fly(tmp_path / "one", into_the_wall, options=options)
    assert (result.verdict, result.unrepeatable) == ("pass", ""), explain(result)
    assert {"budget", "agreement"} <= result.checks.keys()
    fly(tmp_path / "two", into_the_wall, options=options)
    one, two = (without_host_timings(tmp_path / name) for name in ("one", "two"))
    assert [name for name in one if one[name] != two[name]] == []


def test_a_companion_filter_flies_stock_firmware(options_with, tmp_path, px4):
    options = options_with('filter = "companion.py:InCpp"', px4=px4.folder)
    assert fly(tmp_path / "on", into_the_wall, options=options).verdict == "pass"
    off = fly(tmp_path / "off", into_the_wall, options=options, params={"COMPANION_ON": 0})
    assert "hit wall" in explain(off)


def test_a_companion_filter_that_leaves_its_equations_fails(options_with, tmp_path):
    edit(tmp_path / "companion.py", 'given["ALPHA"] * h', '0.5 * given["ALPHA"] * h')
    result = fly(
        tmp_path / "f", into_the_wall, options=options_with('filter = "companion.py:InPython"')
    )
    assert (result.checks["clearance"].verdict, result.checks["agreement"].verdict) == (
        "pass",
        "fail",
    )


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ("print('last words'); raise SystemExit(4)", "exited with code 4"),
        ("print('last words'); __import__('time').sleep(99)", "hung"),
        ("print('last words'); return []", "fell silent"),
        ("print('last words'); return [(0, b'junk')]", "not whole MAVLink"),
    ],
)
def test_a_broken_sender_fails_with_its_output(options_with, tmp_path, monkeypatch, fault, told):
    monkeypatch.setattr(process, "_STEP_S", 3.0)
    line = "        points = nearest_of"
    edit(tmp_path / "sender.py", line, f"        if now.position_ned_m[0] > 4: {fault}\n{line}")
    options = options_with(f"[sender]\nprogram = {PYTHON_SENDER}")
    said = explain(result := fly(tmp_path / "f", into_the_wall, options=options))
    assert (result.verdict, told in said, "last words" in said) == ("fail", True, True), said
    assert marked_processes(tmp_path) == {}


def test_a_silent_companion_filter_fails(options_with, tmp_path):
    line = "        turn = now"
    edit(
        tmp_path / "companion.py",
        line,
        f"        if now.position_ned_m[0] > 2: return None\n{line}",
    )
    result = fly(
        tmp_path / "f", into_the_wall, options=options_with('filter = "companion.py:InPython"')
    )
    assert (result.verdict, "fell silent" in explain(result)) == ("fail", True)


@pytest.mark.parametrize(("is_lasting", "is_slow"), [(True, True), (False, False)])
def test_a_slow_step_counts_only_if_it_is_slow_again(tmp_path, is_lasting, is_slow):
    """The third step burns 50 ms of CPU time: in each process, or in the first alone."""
    source = (
        "import os, sys, time\n"
        "for number, _ in enumerate(sys.stdin):\n"
        f" if number == 2 and ({is_lasting} or not os.path.exists('once')):\n"
        "  open('once', 'w'); end = time.process_time() + 0.05\n"
        "  while time.process_time() < end: pass\n"
        " print('> done', flush=True)\n"
    )
    # By a shell, whose child's time must count.
    command = process.Command(
        "it", ["sh", "-c", '"$0" -c "$1"; true', sys.executable, source], tmp_path
    )
    with ExitStack() as cleanup:
        program = process.Stepped(command, tmp_path / "log", 0.02, cleanup)
        took_s = [program.step(b"step\n", list, True)[1] for _ in range(3)]
    assert (took_s[-1] > 0.02) == is_slow


def test_faults_act_on_both_sides_of_a_sender(options_with, tmp_path):
    marks_s = []

    async def scenario(drone):
        await drone.take_off()
        await drone.fly(velocity(north=2.0), seconds=4)
        for fault in (None, LostChunks(0.5), CameraLoss(), Latency(0.3)):
            drone.set_feed()
            drone.inject(*filter(None, [fault]))
            marks_s.append(drone.time_s)
            await drone.fly(velocity(), seconds=1)

    fly(tmp_path / "f", scenario, options=options_with(f"[sender]\nprogram = {CPP_SENDER}"))
    sent_s = storage.load(tmp_path / "f").chunks["time_s"] - 0.06  # a frame takes 48 ms
    usual, lossy, blind, late = np.histogram(sent_s, [*marks_s, np.inf])[0]
    assert (usual, lossy, blind, late) == pytest.approx((75, 37, 0, 48), abs=10)
    assert blind == 0


def test_verify_is_bound_to_a_programs_files(options_with, tmp_path):
    (tmp_path / "bins.yaml").write_text("bins: 10")
    (tmp_path / "helper.py").write_text("")
    edit(tmp_path / "sender.py", "import numpy", "import helper\nimport numpy")
    settings = options_with(f'[sender]\nprogram = {PYTHON_SENDER}\nfiles = ["bins.yaml"]').settings
    seen = [equipment.digests(settings)["sender"]]
    for name in ("cleared.params", "sender.py", "helper.py", "bins.yaml"):
        with (tmp_path / name).open("a") as file:
            file.write("\n# more")
        seen.append(equipment.digests(settings)["sender"])
    assert seen[0] == seen[1]
    assert len(set(seen)) == 4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ('[sender]\nprogram = ["./nothing"]', "cannot be run"),
        ('[sender]\nprogram = "./sender"', "FILE.py:CLASS"),
        ('[sender]\nprogram = "sender.py:Other"', "no class Other"),
        (f'[sender]\nprogram = {CPP_SENDER}\nfiles = ["gone"]', "gone"),
        (f"[feed]\nmax_points = 20\n[sender]\nprogram = {CPP_SENDER}", "replaces"),
        ('filter = "companion.py:Brake"', "either a `step`"),
        (f'filter = "companion.py:InCpp"\n[sender]\nprogram = {CPP_SENDER}', "sends to PX4"),
    ],
)
def test_a_program_that_cannot_be_flown_is_refused(options_with, tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        fly(tmp_path / "f", into_the_wall, options=options_with(settings))


@pytest.mark.parametrize("sender", ["", f"[sender]\nprogram = {CPP_SENDER}"])
@pytest.mark.parametrize(("baud", "frames_per_s"), [(57_600, 4.45), (921_600, 15)])
def test_the_link_carries_what_its_speed_allows(options_with, tmp_path, sender, baud, frames_per_s):
    """A frame of 100 points is five messages of 259 bytes, and a byte is ten bits."""

    async def scenario(drone):
        await drone.take_off()
        await drone.fly(velocity(north=1.0), seconds=12)

    fly(tmp_path / "f", scenario, options=options_with(f"[link]\nbaud = {baud}\n{sender}"))
    record = storage.load(tmp_path / "f")
    chunks = (record.chunks["time_s"] > record.end_s - 4).sum()
    assert chunks / 5 / 4 == pytest.approx(frames_per_s, rel=0.04)


@pytest.mark.parametrize(
    ("aircraft", "count"),
    [
        ({"SER_TEL2_BAUD": 921600, "MAV_0_CONFIG": 101, "MAV_1_CONFIG": 102}, 0),
        ({"SER_TEL2_BAUD": 57600}, 1),
        ({"SER_TEL1_BAUD": 921600}, 1),
        ({"SER_TEL2_BAUD": 921600, "MAV_0_CONFIG": 101, "MAV_1_CONFIG": 0}, 1),
    ],
)
def test_the_aircrafts_port_is_held_to_the_link(aircraft, count):
    link = LinkSettings(baud=921_600, port="Telem 2")
    assert len(list(_link.objections(link, aircraft, is_all=True))) == count


def test_settings_with_no_link_or_sender_are_stored_as_before():
    assert not {"link", "sender"} & load_settings().model_dump().keys()


PYMAVLINK = """
import sys, time
from pymavlink import mavutil
link = mavutil.mavlink_connection("udpin:127.0.0.1:" + sys.argv[1])
link.wait_heartbeat()
start_ms = now_ms = link.recv_match(type="ATTITUDE", blocking=True).time_boot_ms
while now_ms < start_ms + 5000:
    link.mav.set_position_target_local_ned_send(0, 1, 1, 1, 0xDC7, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0)
    now_ms = link.recv_match(type="ATTITUDE", blocking=True).time_boot_ms
print("last words")
sys.exit(int(sys.argv[2]))
"""


@pytest.mark.parametrize("code", [0, 3])
def test_an_unchanged_program_flies_in_real_time(tmp_path, code):
    async def scenario(drone):
        await drone.take_off()
        await drone.run_program(
            [sys.executable, "-c", PYMAVLINK, "${CBFGATE_MAVLINK_PORT}", str(code)]
        )

    result = fly(tmp_path, scenario)
    assert "ran in real time" in result.unrepeatable
    assert 0.6 < result.checks["clearance"].value < 1.9
    assert result.wall_seconds > 5
    assert (result.verdict == "fail", "last words" in explain(result)) == (bool(code), bool(code))


def test_a_program_that_outlasts_its_time_is_ended_and_no_pass(tmp_path, monkeypatch):
    async def scenario(drone):
        await drone.take_off()
        await drone.run_program(["sh", "-c", "sleep 99 & sleep 99"], seconds=0.3)

    monkeypatch.setenv("TEST_MARK", str(tmp_path))
    assert "had not ended" in explain(fly(tmp_path, scenario, "empty", expects="nothing"))
    assert marked_processes(tmp_path) == {}


def test_a_companion_filter_may_guard_the_sticks(options_with, tmp_path):
    (tmp_path / "sticks.py").write_text(
        "from cbfgate import CompanionFilter, Reply\n"
        "class Pull(CompanionFilter):\n"
        " modes = ('position',)\n"
        " def step(self, now):\n"
        "  if now.sticks is not None:\n"
        "   room_m = now.points_frd_m[:, 0].min(initial=9) - 2.5\n"
        "   return Reply(sticks=(max(-0.3, min(now.sticks[0], room_m / 2)), *now.sticks[1:]))\n"
    )

    async def scenario(drone):
        await drone.take_off()
        await drone.fly(joystick(forward=1.0), seconds=9)

    options = options_with('filter = "sticks.py:Pull"\n[params]\nMPC_VEL_MANUAL = 1.5')
    result = fly(tmp_path / "f", scenario, options=options)
    assert (result.verdict, result.envelope["modes"]) == ("pass", ["position"]), explain(result)
