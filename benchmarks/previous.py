"""This checkout against the previous release: 24 of the core flights, each on its own build."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import release
from figure import Figure

RELEASE = "07b826f"
_TARGETS = {"px4": 1.0}
_FILES = ("cost", "envelope", "obstacles", "paper", "quiet", "wall")


def _build(python: Path | str, tree: str) -> str:
    printed = subprocess.check_output([python, "-m", "cbfgate", "build", tree], text=True)
    return printed.splitlines()[-1]


def _memory_mb(root: int) -> float:
    """Of that process and all below it, with shared pages counted once."""
    try:
        proc = Path(f"/proc/{root}")
        own_kb = int((proc / "smaps_rollup").read_text().partition("Pss:")[2].split()[0])
        children = " ".join(path.read_text() for path in proc.glob("task/*/children"))
    except (OSError, IndexError):  # it has just ended
        return 0.0
    return own_kb / 1000 + sum(_memory_mb(int(child)) for child in children.split())


def _core(python: Path | str, rig: str, px4: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-m", "cbfgate", "run", "-n", "auto", "--rig", rig, "--px4", px4]
        command += ["-k", " or ".join(f"test_{name}.py" for name in _FILES)]
        if python == sys.executable:  # the same flights: its sensors, and none of the later ones
            Path(folder, "cbfgate.toml").write_text('[sensors]\nnoise = "quiet"\n')
            command[-1] = f"({command[-1]}) and not own_aircraft"
        start_s, peak_mb = time.monotonic(), 0.0
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                peak_mb = max(peak_mb, _memory_mb(run.pid))
                time.sleep(0.5)
        seconds, results = time.monotonic() - start_s, Path(folder, "results")
        flights = json.loads((results / "verdict.json").read_text())["flights"]
        stored_mb = sum(p.stat().st_size for p in results.rglob("*") if p.is_file()) / 1e6
    if sum(flight["sim_seconds"] > 5 for flight in flights) != 24:
        sys.exit(f"{python} did not fly the 24 flights on the {rig} rig")
    return {"seconds": seconds, "peak MB": peak_mb, "stored MB": stored_mb}


def speed_ups() -> Iterator[Figure]:
    if not (tree := os.environ.get("PX4_DIR")):
        print("against the previous release: not measured; set PX4_DIR")
        return
    pythons: dict[str, Path | str] = {
        RELEASE: release._release(RELEASE) / "bin/python",
        "now": sys.executable,
    }
    builds = {name: _build(python, tree) for name, python in pythons.items()}
    for rig, target in _TARGETS.items():
        costs = {name: _core(python, rig, builds[name]) for name, python in pythons.items()}
        for name, cost in costs.items():
            yield from (Figure(f"{rig}, {name}: {what}", value) for what, value in cost.items())
        before, now = costs.values()
        yield Figure(f"{rig}: seconds, before / now", before["seconds"] / now["seconds"], target)
        yield Figure(f"{rig}: memory, now / before", now["peak MB"] / before["peak MB"], at_most=1)
