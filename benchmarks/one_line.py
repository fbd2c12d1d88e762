"""The time from a one-line change in the filter to a first verdict, on a copy of PX4_DIR."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from figure import Figure

from cbfgate.filters.authors import AuthorsFilter

_TARGET_S = 15.0
_RUNS = {
    "one flight": ["fly", "--world", "wall", "--speed", "2"],
    "a shipped flight, with both builds": ["run", "-k", "test_wall.py and joystick"],
}


def to_a_verdict() -> Iterator[Figure]:
    if not (source := os.environ.get("PX4_DIR")):
        return
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(shutil.copytree(source, Path(folder, "px4"), symlinks=True))
        edited = (tree / AuthorsFilter.source.header).with_suffix(".cpp")
        env = {k: v for k, v in os.environ.items() if k != "CBFGATE_PX4"} | {"PX4_DIR": str(tree)}

        def seconds(*words: str) -> float:
            started, command = time.monotonic(), [sys.executable, "-m", "cbfgate", *words]
            subprocess.run(command, cwd=folder, env=env, check=True, capture_output=True)
            return time.monotonic() - started

        def edit() -> None:
            with edited.open("a") as file:  # the time makes it new to every cache
                file.write(f"long long edited_at_{time.time_ns()};\n")

        edit()  # or a cached build would be taken, and the copy would have no build folder yet
        seconds("build")
        for what, words in _RUNS.items():
            edit()
            taken_s = seconds(*words, "--rig", "px4", "--no-docker")
            yield Figure(f"seconds from a one-line change to {what}", taken_s, at_most=_TARGET_S)
