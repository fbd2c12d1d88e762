"""Plants each change of mutants.toml in a copy of the filter, and runs the core suite on it.

Usage: mutants.py [WORD...], to try only the changes with one of these words in their name.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import nanobind

from cbfgate.base import assets
from cbfgate.config.settings import read_toml
from cbfgate.verdict.run import RunVerdict

# Makes every Python process of a run load the changed build in place of the installed one.
REDIRECT = """
import importlib.util, sys
class Finder:
    def find_spec(self, name, *_):
        if name == "cbfgate._native":
            return importlib.util.spec_from_file_location(name, {!r})
sys.meta_path.insert(0, Finder())
"""


def changes() -> list[tuple[str, str, dict[str, Any]]]:
    table = read_toml(Path(__file__).with_suffix(".toml"))
    return [(kind, name, change) for kind in table for name, change in table[kind].items()]


def changed_source(change: dict[str, Any]) -> str:
    source = (assets.PATCH / "core" / str(change["file"])).read_text()
    if source.count(change["old"]) != 1:
        sys.exit(f"{change['file']} must have {change['old']!r} once")
    includes = "".join(f"#include <{header}>\n" for header in change.get("includes", ()))
    return includes + source.replace(change["old"], change["new"])


def quietly(*command: str | Path) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)


def prepare(work: Path) -> None:
    for folder in ("px4_fork_patch", "harness/native"):
        shutil.copytree(assets.ROOT / folder, work / folder)
    shutil.copy(assets.ROOT / "CMakeLists.txt", work)
    settings = {
        "CMAKE_BUILD_TYPE": "Release",
        "Python_EXECUTABLE": sys.executable,
        "nanobind_DIR": nanobind.cmake_dir(),
    }
    quietly("cmake", "-S", work, "-B", work / "build", *(f"-D{k}={v}" for k, v in settings.items()))


def gate(work: Path, is_paper: bool = False) -> RunVerdict:
    quietly("cmake", "--build", work / "build", "--parallel", "2")
    (library,) = (work / "build").glob("_native*.so")
    (work / "sitecustomize.py").write_text(REDIRECT.format(str(library)))
    command = [sys.executable, "-m", "cbfgate", "run", "--rig=model", "--filter=hardened"]
    if is_paper:
        command += ["--param=CBF_BRAKE=0", "-k", "not hazard"]
    shutil.rmtree(work / "results", ignore_errors=True)
    env = {k: v for k, v in os.environ.items() if "PX4" not in k} | {"PYTHONPATH": str(work)}
    subprocess.run([*command, "-n", "auto", "-x"], cwd=work, env=env, stdout=subprocess.DEVNULL)
    return RunVerdict.load(work / "results")


def first_failure(run: RunVerdict) -> str:
    for flight in run.flights:
        failed = [name for name, check in flight.checks.items() if check.verdict == "fail"]
        if flight.counts_as == "fail":
            return f"{flight.name}: {', '.join(failed)}"
    return ""


def main(words: list[str]) -> None:
    chosen = [c for c in changes() if not words or any(word in c[1] for word in words)]
    wrong = []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        prepare(work)
        modes = {bool(change.get("paper")) for *_, change in chosen}
        if not chosen or any(gate(work, is_paper).verdict != "pass" for is_paper in modes):
            sys.exit("no change was chosen, or the filter does not pass as it is")
        for kind, name, change in chosen:
            path = work / "px4_fork_patch" / "core" / change["file"]
            original = path.read_text()
            path.write_text(changed_source(change))
            run = gate(work, bool(change.get("paper")))
            path.write_text(original)
            if run.verdict != ("fail" if kind == "fault" else "pass"):
                wrong.append(name)
            print(f"{kind:9}{name:44}{run.verdict:13}{first_failure(run)}", flush=True)
    print(f"{len(chosen) - len(wrong)} of {len(chosen)} got the right verdict")
    if wrong:
        sys.exit("wrong: " + "; ".join(wrong))


if __name__ == "__main__":
    main(sys.argv[1:])
