"""This checkout against the first release, on that release's 18 core flights."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from figure import Figure

from cbfgate.base import assets, cache
from cbfgate.config.options import named_build
from cbfgate.firmware.build import Build
from cbfgate.rigs.gazebo import install

RELEASE = "6e29555"


def _release(commit: str = RELEASE) -> Path:
    """Installed in the cache. The first one's bridge is given the names of our bindings."""
    folder = cache.entry("releases", commit)
    if not (folder / "installed").exists():
        (folder / "source").mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "-C", assets.ROOT, "archive", commit])
        subprocess.run(["tar", "-xC", folder / "source"], input=archive, check=True)
        for name in ("bridge.py", "install.py") if commit == RELEASE else ():
            file = folder / "source/harness/cbfgate/rigs/gazebo" / name
            file.write_text(
                file.read_text().replace("transport13", "transport14").replace("msgs10", "msgs11")
            )
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-q", folder / "source"], check=True)
        (folder / "installed").touch()
    return folder


def _one_flight(python: Path | str, *arguments: str | Path) -> dict[str, float]:
    command = [python, Path(__file__).with_name("one_flight.py"), *arguments]
    flights = [json.loads(subprocess.check_output(command)) for _ in range(3)]
    return {key: statistics.median(flight[key] for flight in flights) for key in flights[0]}


def _core_s(python: Path | str, scenarios: Path, rig: str, px4: Path, env: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-m", "cbfgate", "run", scenarios, "--suite=core", "-n", "auto"]
        start_s = time.monotonic()
        subprocess.run(
            [*command, "--rig", rig, "--px4", px4], cwd=folder, env=env, capture_output=True
        )
        seconds = time.monotonic() - start_s
        flights = json.loads(Path(folder, "results/verdict.json").read_text())["flights"]
    if sum(flight["sim_seconds"] > 5 for flight in flights) != 18:
        sys.exit(f"{python} did not fly the 18 flights on the {rig} rig")
    return seconds


def speed_ups() -> Iterator[Figure]:
    release = _release()
    old, scenarios = release / "bin/python", release / "source/tests/scenarios"
    before, now = _one_flight(old, "model"), _one_flight(sys.executable, "model")
    yield Figure("model in flight: release / now", before["wall"] / now["wall"], at_least=2)
    yield Figure("model: MB of a worker, now / release", now["MB"] / before["MB"], at_most=1.02)
    if not (px4 := named_build(None)):
        print("px4 and gazebo against the release: not measured; set CBFGATE_PX4")
        return

    px4, gazebo = px4.resolve(), install.ensure()
    for rig, target in (("px4", 3.0), ("gazebo", 2.5)):
        cost = _one_flight(sys.executable, rig, px4)
        for part, name in (
            ("harness", "the harness"),
            ("px4", "PX4"),
            ("gz-sim-stepper", "Gazebo"),
        ):
            if part in cost:
                yield Figure(f"{rig}: CPU ms of {name} alone for a simulated second", cost[part])
        if rig == "px4":
            yield Figure(
                "px4: the harness's CPU / PX4's", cost["harness"] / cost["px4"], at_most=0.5
            )
        now_s = _core_s(sys.executable, scenarios, rig, px4, dict(os.environ))
        yield Figure(f"{rig}: seconds for the 18 flights", now_s)
        if rig == "gazebo" and not Build.at(px4).has_gazebo_bridge:
            print("gazebo against the release: not measured; it needs a build with gz_bridge")
            continue
        env = gazebo.environment() | {"CBFGATE_GZ_PYTHON": gazebo.python}
        del env["LP_NUM_THREADS"]
        before_s = _core_s(old, scenarios, rig, px4, env)
        yield Figure(f"{rig}: the 18 flights, release / now", before_s / now_s, at_least=target)
