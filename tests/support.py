"""What several test files need."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cbfgate.checks.judge import judge
from cbfgate.conducting.conductor import conduct
from cbfgate.conducting.folder import RESULT_FILE, RunFolder
from cbfgate.config.options import Options
from cbfgate.flight.plan import make_plan
from cbfgate.record import storage
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import velocity
from cbfgate.verdict.run import RunVerdict

ROOT = Path(__file__).resolve().parents[1]
CBFGATE = [sys.executable, "-m", "cbfgate"]


def cbfgate(*arguments, cwd=None, **environment):
    """Runs the real command. No way of calling it may give a traceback."""
    done = subprocess.run(
        [*CBFGATE, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **{name: str(value) for name, value in environment.items()}},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=840,
    )
    assert "Traceback" not in done.stdout, done.stdout
    return done


def verdict_of(folder):
    return json.loads((Path(folder) / "verdict.json").read_text())


def fly(folder, scenario, world="wall", options=None, **changes):
    """One flight in this process. Returns its result."""
    drone = Drone(make_plan(options or Options(), "flight", folder, world, **changes))
    return asyncio.run(conduct(drone, lambda: scenario(drone)))


def spoiled(record, table, column, change, rows=slice(None), **others):
    """A copy, with a column set to a value or to a function of itself."""
    copy = getattr(record, table).copy()
    copy[column][rows] = change(copy[column][rows]) if callable(change) else change
    return replace(record, **{table: copy}, **others)


def store_run(path, record, problems=(), selected=None, log=None, **fields):
    """A run folder around one record, and the bytes of its log."""
    folder, name = RunFolder(path), record.header.name
    unflown = RunVerdict.unflown(Options(), None).model_copy(update=fields)
    with folder.claimed(unflown):
        folder.set_plan([name], selected or [name])
        folder.flight(name).mkdir(parents=True)
        storage.save(record, folder.flight(name))
        if log:
            (folder.flight(name) / "flight.ulg").write_bytes(log)
        (folder.flight(name) / RESULT_FILE).write_text(judge(record).model_dump_json())
        folder.conclude(unflown, list(problems))
    return path


async def into_the_wall(drone):
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=2.0), seconds=8)


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return outcome


def marked_processes(mark):
    """Those that inherited TEST_MARK=mark, and so descend from one that the test started."""
    found = {}
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"TEST_MARK={mark}\0".encode() in (entry / "environ").read_bytes():
                found[int(entry.name)] = (entry / "cmdline").read_text().replace("\0", " ")
    return found


def start_flying(folder, *arguments):
    """Returns the process, marked with `folder`, once a flight is under way."""
    process = subprocess.Popen(
        [*CBFGATE, *map(str, arguments), "--out", str(folder)],
        env={**os.environ, "TEST_MARK": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        # Tests that a shell runs in the background inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(
        lambda: process.poll() is not None or any(folder.glob("flights/*/progress")), "a flight"
    )
    assert process.poll() is None, process.stdout.read()
    return process


def write_world(path, body):
    path.write_text(
        f'<sdf version="1.9"><world name="w">\n<include><uri>model://floor</uri></include>\n'
        f"{body}\n</world></sdf>"
    )
    return path


def model(name, geometry, pose="0 0 0 0 0 0", attributes=""):
    shape = f"<geometry>{geometry}</geometry>"
    return (
        f'<model name="{name}"><static>true</static><pose {attributes}>{pose}</pose>'
        f'<link name="link"><collision name="c">{shape}</collision>'
        f'<visual name="v">{shape}</visual></link></model>'
    )
