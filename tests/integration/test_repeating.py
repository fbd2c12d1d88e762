"""A flight is a function of the binary, the settings and the seed."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest
from test_px4_rig import broken_build, options_for

from cbfgate import _native, box, joystick, position, velocity
from cbfgate.base.errors import FirmwareError
from cbfgate.base.ulog_file import open_log
from cbfgate.config.options import Options
from cbfgate.flight.plan import make_plan
from cbfgate.flight.retiming import Retiming
from cbfgate.link import messages
from cbfgate.record import storage
from cbfgate.record.data import TABLES
from cbfgate.rigs.pairs import Px4Rig
from cbfgate.rigs.px4 import _boot as boot
from cbfgate.rigs.px4 import scheduled
from cbfgate.rigs.px4.process import why_unscheduled
from cbfgate.rigs.simulation import Simulation, body_at_rest
from cbfgate.scenario.pilots import Setpoint, Sticks
from cbfgate.scenario.stream import CommandStream
from support import ROOT, fly, into_the_wall, spoiled


@contextmanager
def busy_host(loops=4):
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(loops)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def without_host_timings(folder):
    record = spoiled(storage.load(folder), "debug", "duration_s", 0)
    tables = {name: getattr(record, name).tobytes() for name in (*TABLES, "commands")}
    return tables | record.header.model_dump(
        exclude={"wall_seconds", "calibration_s", "sender_step_s"}
    )


async def in_several_modes(drone):
    await drone.take_off(height=2.0)
    await drone.set_parameters(CBF_EPSILON=0.8)
    await drone.fly(joystick(forward=0.4), seconds=1)
    drone.spawn(box("panel", (5, 0, -2), (0.2, 4, 4)), (-0.1, 0, 0))
    await drone.fly(velocity(north=1.5), seconds=3)
    if drone.plan.setup.options.px4:
        await drone.fly_mission([(1, 0, 3), (0, 0, 3)], until=lambda now: now.time_s >= 3)
        await drone.land()


@pytest.mark.parametrize("rig", ["model", "model-gazebo", "px4", "gazebo"])
def test_a_flight_is_the_same_on_a_busy_host(request, tmp_path, rig):
    options = Options(rig=rig)
    if rig == "model-gazebo":
        request.getfixturevalue("simulator")
    elif rig != "model":
        options = options_for(request.getfixturevalue(rig)).model_copy(update={"rig": rig})
    assert not fly(tmp_path / "idle", in_several_modes, options=options).unrepeatable
    with busy_host():
        fly(tmp_path / "busy", in_several_modes, options=options)
    idle, busy = (without_host_timings(tmp_path / name) for name in ("idle", "busy"))
    assert [name for name in idle if idle[name] != busy[name]] == []
    assert len(idle["chunks"]) > 10_000
    assert [event for event in idle["events"] if event["kind"] != "note"] == []


def test_steps_in_compiled_code_are_those_of_python(px4, tmp_path, monkeypatch):
    async def scenario(drone):
        await in_several_modes(drone)
        await drone.set_parameters(CBF_ENABLED=0)
        await drone.take_off(height=2.0)
        await drone.fly(velocity(north=3.0), seconds=8)

    fly(tmp_path / "compiled", scenario, options=options_for(px4))
    monkeypatch.delattr(Px4Rig, "advance")
    fly(tmp_path / "python", scenario, options=options_for(px4))
    compiled, python = (without_host_timings(tmp_path / name) for name in ("compiled", "python"))
    assert [name for name in python if python[name] != compiled[name]] == []
    assert "contact" in [event["kind"] for event in python["events"]]


@pytest.mark.parametrize("rate_hz", [4, 15, 25, 29.97])
def test_a_run_of_steps_ends_at_the_next_picture(tmp_path, rate_hz):
    setup = make_plan(Options(), "flight", tmp_path, "empty", camera={"rate_hz": rate_hz}).setup
    singly, in_runs = Simulation(setup), Simulation(setup)
    wanted_s = [step.time_s for step in (singly.step(()) for _ in range(2500)) if step.picture]
    steps = []
    while not steps or steps[-1].time_s < wanted_s[-1]:
        steps.append(in_runs._arrive(in_runs.body.state, max(in_runs._leeway(99)[0], 1)))
    assert len(steps) < 2 * len(wanted_s)
    assert [step.time_s for step in steps if step.picture] == wanted_s


def test_a_scenario_that_listens_to_the_outside_says_that_it_cannot_repeat(tmp_path):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        async with await asyncio.start_server(print, "127.0.0.1"):
            await asyncio.sleep(0.1)

    assert "outside the simulation" in fly(tmp_path, scenario).unrepeatable


@pytest.mark.parametrize(
    "command",
    [Setpoint((1, 2, -3), None, (0.5, 0, 0), -70.0), Sticks(forward=0.37, up=-0.4, turn=-1)],
)
def test_our_frames_are_those_that_mavsdk_makes(tmp_path, command):
    frames = [CommandStream(1).frame(command)]

    async def scenario(drone):
        is_it = drone._client._hand_to_mavsdk(command)
        while len(frames) < 2:
            frames.extend(filter(is_it, drone.recorder.session.relay.receive(0.1)))

    fly(tmp_path, scenario)
    ours, theirs = (messages.Codec(0, 0).decode(frame).to_dict() for frame in frames[:2])
    assert ours == pytest.approx(theirs | {k: 0 for k in ours if k == "time_boot_ms"}, nan_ok=True)


@pytest.fixture
def toy(tmp_path):
    """Gives a function that takes a step, and returns what the toy's threads said in it."""
    build = broken_build(tmp_path / "build")
    source = ROOT / "tests" / "toy_autopilot.cpp"
    subprocess.run(
        ["g++", "-std=c++17", "-w", source, "-pthread", "-o", build / "bin/px4"], check=True
    )
    setup = make_plan(Options(), "flight", tmp_path, "empty").setup
    setup = replace(setup, options=Options(px4=build))
    with ExitStack() as cleanup:
        px4, sensors = scheduled._ScheduledPx4(setup, cleanup), _native.Sensors(0)

        def step(order=b""):
            px4.turns.exchange(order)
            time_us = px4.turns.time_us + 4000
            px4.turns.step(sensors, body_at_rest(setup), time_us)
            if px4.turns.time_us != time_us:
                px4.await_rest()
            return "".join(chr(letter) for letter, _ in px4.turns.exchange(b""))

        yield step


def test_threads_run_by_priority_and_wait_in_simulated_time(toy):
    # Each command sleeps 5 ms, the reader times out after 10, and the script's own sleep is free.
    assert [toy() for _ in range(6)] == ["", "c", "t", "cb", "", "t"]
    assert toy(b"w") == "HrL"


def test_the_holder_of_a_lock_is_pre_empted_and_inherits_the_priority_of_its_waiter(toy):
    assert "b" in "".join(toy() for _ in range(6))
    assert toy(b"l") == "uhUM"


def test_locks_taken_in_opposite_orders_deadlock_and_the_log_says_so(toy, tmp_path):
    assert "b" in "".join(toy() for _ in range(6))
    assert toy(b"d") == "uM"
    log = (tmp_path / "autopilot.log").read_text()
    assert "deadlock: reader waits for a lock that urgent holds" in log


def test_a_thread_that_never_waits_is_a_hang_and_is_named(toy, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduled, "_HUNG_AFTER_CPU_S", 0.05)
    with pytest.raises(FirmwareError, match="never waits"):
        toy(b"s")
    assert "is reader" in (tmp_path / "autopilot.log").read_text()


def test_only_px4s_commands_are_taken_out_of_the_background(tmp_path):
    (script := tmp_path / "init.d" / "rc").parent.mkdir()
    script.write_text("\tekf2 start &\nekf2 a && b\nmine start &\n")
    boot.run_commands_in_order(tmp_path, ["px4", "px4-ekf2"])
    assert script.read_text() == "\tekf2 start \nekf2 a && b\nmine start &\n"


def test_a_sanitized_build_keeps_its_own_threads(tmp_path):
    (tmp_path / "px4").write_bytes(b"\x7fELF libc.so.6 libasan.so.8")
    assert "sanitizer" in why_unscheduled(tmp_path / "px4")


def as_frame(row, duration_us, h=None):
    values = (row["h"] if h is None else h, 0, 0, 0, 0, 0, *row["output_frd_m_s2"], 0, 0, 0)
    payload = messages.DEBUG_LAYOUT.pack(round(row["time_s"] * 1e6), duration_us, *values)
    return messages.Codec(1, 1).pack_payload(messages.DEBUG_ID, messages.DEBUG_CRC_EXTRA, payload)


@pytest.mark.parametrize(
    ("again_us", "h", "counted_us"),
    [
        ([70], None, 70),
        ([9000, 80], None, 80),
        ([3100, 3000, 3200], None, 3000),
        ([70] * 3, 9, 4000),
    ],
)
def test_a_slow_call_counts_with_its_least_time(safe_record, again_us, h, counted_us):
    debug, left_us = spoiled(safe_record, "debug", "duration_s", 0.004, -50).debug, list(again_us)
    retiming = Retiming(0.0025, 0)
    for _ in range(2):  # and is not timed anew when the record is asked for again
        settled = retiming.settled(debug, lambda _: [as_frame(debug[-50], left_us.pop(0), h)])
        assert (round(settled["duration_s"].max() * 1e6) >= counted_us, left_us) == (True, [])
        assert round(settled["duration_s"][-50] * 1e6) == counted_us


def test_px4_makes_the_very_same_call_again(px4, tmp_path):
    async def with_a_stalled_host(drone):
        await into_the_wall(drone)
        rows = drone.recorder.session.monitor.debug_rows
        rows[-50] = (rows[-50][0], 0.004, *rows[-50][2:])

    assert fly(tmp_path, with_a_stalled_host, options=options_for(px4)).verdict == "pass"


@pytest.mark.parametrize("is_on", [1, 0])
def test_only_a_flight_that_goes_wrong_keeps_every_topic(px4, tmp_path, is_on):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.fly(position(north=9, east=0, height=2), seconds=8)

    params = {"CBF_ENABLED": is_on, "MPC_XY_VEL_MAX": 2.0}
    fly(tmp_path, scenario, options=options_for(px4), params=params)
    assert bool(open_log(tmp_path / "flight.ulg", ["actuator_motors"])[0].data_list) != is_on
