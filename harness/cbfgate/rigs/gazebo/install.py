"""Finds Gazebo Harmonic on this machine, or installs it, and compiles the stepper against it."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

from cbfgate.base import cache
from cbfgate.base.cache import Show, to_stderr
from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import run_logged
from cbfgate.firmware.build import Build
from cbfgate.firmware.toolchain import Toolchain

SIM_VERSION = "8"
PYTHON_VARIABLE, OUR_PYTHON = "CBFGATE_GZ_PYTHON", "toolchain"
_HERE = Path(__file__).parent
_found: dict[object, "Gazebo"] = {}


@dataclass(frozen=True)
class Gazebo:
    """An installed Gazebo. It is stepped by `stepper`, or else through the bindings of `python`."""

    prefix: Path
    python: str
    is_ours: bool
    stepper: Path | None = None
    version: str = ""  # of gz-sim, as in 8.10.0

    def environment(self) -> dict[str, str]:
        # A flight has one core, so more threads would only take turns on it.
        env = {"LP_NUM_THREADS": "0", **os.environ}
        if not self.is_ours:
            return env
        foreign = ("GZ_", "IGN_", "OGRE", "LD_", "PYTHON", "CONDA", "PKG_CONFIG", "CPATH", "LIBGL")
        env = {k: v for k, v in env.items() if "FUEL" in k or not k.startswith(foreign)}
        return env | {
            "PATH": f"{self.prefix / 'bin'}{os.pathsep}{env.get('PATH', os.defpath)}",
            "OGRE2_RESOURCE_PATH": str(self.prefix / "lib" / "OGRE-Next"),
            "__EGL_VENDOR_LIBRARY_DIRS": str(self.prefix / "share/glvnd/egl_vendor.d"),
        }

    def python_environment(self) -> dict[str, str]:
        """The environment for `python`. One from outside this Gazebo gets the user's own variables,
        by which it finds its bindings."""
        is_inside = Path(self.python).resolve().is_relative_to(self.prefix)
        return self.environment() if is_inside else dict(os.environ)


def system_python() -> str:
    return _chosen_python() or "/usr/bin/python3"


def _chosen_python() -> str:
    return os.environ.get(PYTHON_VARIABLE, "")


def missing_parts(build: Build | None = None) -> list[str]:
    """What `ensure` would install. `build` makes no difference, since PX4's sensors are ours."""
    if Toolchain.named("gazebo").is_installed:
        return []
    if _chosen_python() != OUR_PYTHON and _installed_version():
        return []
    return ["Gazebo Harmonic: it is installed on first use, or now by `cbfgate toolchain`"]


def describe_bindings() -> list[str]:
    """A line naming the user's choice of bindings, if any. Raises if they cannot be used."""
    if not (chosen := _chosen_python()):
        return []
    whose = "our own Gazebo's Python" if chosen == OUR_PYTHON else _require_bindings(chosen)
    return [f"stepped through the gz-transport bindings of {whose}, as {PYTHON_VARIABLE} asks"]


def ensure(show: Show = to_stderr) -> Gazebo:
    """The Gazebo on PATH if it can be flown, and otherwise our own."""
    key = cache.root(), shutil.which("gz"), _chosen_python()
    if key not in _found:
        _found[key] = _through_bindings(show) if _chosen_python() else _fastest(show)
    return _found[key]


def _through_bindings(show: Show) -> Gazebo:
    if (chosen := _chosen_python()) == OUR_PYTHON:
        return _ours(show)
    python = _require_bindings(chosen)  # before anything is installed
    return replace(_installed() or _ours(show), python=python)


def _fastest(show: Show) -> Gazebo:
    if gazebo := _installed():
        try:
            return _with_stepper(gazebo, gazebo.version, show)
        except RigError as error:
            show(str(error).partition("\n")[0])
        if not _why_no_bindings(gazebo.python):
            return gazebo
        show(f"{gazebo.python} has no bindings for the Gazebo in {gazebo.prefix}, so ours is used")
    return _with_stepper(_ours(show), "", show)


def _require_bindings(chosen: str) -> str:
    """The absolute path of that Python, or InputError if it lacks Gazebo's bindings. A link is not
    resolved, since a virtual environment's Python is one."""
    found = shutil.which(os.path.expanduser(chosen))  # noqa: PTH111
    python = str(Path(found).absolute()) if found else ""
    if cause := _why_no_bindings(python) if python else "there is no such program":
        raise InputError(
            f"{PYTHON_VARIABLE} names {chosen}, which cannot step Gazebo: {cause}. Name a Python "
            f"with gz-transport 13 or 14, or set it to `{OUR_PYTHON}` for our own"
        )
    return python


def _why_no_bindings(python: str) -> str:
    ours = Gazebo(Toolchain.named("gazebo").prefix, python, True)
    try:
        done = subprocess.run(
            [python, str(_HERE / "bridge.py")],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=60,
            env=ours.python_environment(),
        )
    except (OSError, subprocess.SubprocessError) as error:
        return str(error)
    if not done.returncode and "gz.transport" in done.stdout:
        return ""
    return done.stderr.strip().rpartition("\n")[2] or "it does not run Python"


def _installed() -> Gazebo | None:
    if not (version := _installed_version()):
        return None
    prefix = Path(shutil.which("gz") or "").resolve().parents[1]
    return Gazebo(prefix, system_python(), False, version=version)


def _ours(show: Show) -> Gazebo:
    prefix = Toolchain.named("gazebo").ensure(show)
    record = next(prefix.glob(f"conda-meta/gz-sim{SIM_VERSION}-{SIM_VERSION}.*.json"))
    return Gazebo(prefix, str(prefix / "bin" / "python"), True, version=record.name.split("-")[2])


def _with_stepper(gazebo: Gazebo, version: str, show: Show) -> Gazebo:
    source = _HERE / "stepper.cpp"
    folder = cache.entry("steppers", gazebo.prefix, version, source.read_text())
    program = folder / "gz-sim-stepper"
    cache.mark_used(folder)
    if not program.exists():
        with cache.working_on(folder, show):
            if not program.exists():
                _compile(gazebo, source, program, show)
    return replace(gazebo, stepper=program)


def _compile(gazebo: Gazebo, source: Path, program: Path, show: Show) -> None:
    env = gazebo.environment()
    places = [str(gazebo.prefix / part / "pkgconfig") for part in ("lib", "share")]
    env["PKG_CONFIG_PATH"] = os.pathsep.join([*places, env.get("PKG_CONFIG_PATH", "")])
    flags = _output(["pkg-config", "--cflags", "--libs", f"gz-sim{SIM_VERSION}"], env)
    if flags is None or not shutil.which("g++", path=env["PATH"]):
        raise RigError(f"the Gazebo in {gazebo.prefix} lacks its headers, pkg-config or g++")
    show("compiling the program that steps Gazebo, once")
    program.parent.mkdir(exist_ok=True)
    draft, log, libraries = (
        program.with_suffix(".draft"),
        program.parent / "log",
        gazebo.prefix / "lib",
    )
    command = ["g++", "-std=c++17", "-O1", "-w", str(source), "-o", str(draft), *shlex.split(flags)]
    command += ["-pthread", f"-Wl,-rpath,{libraries}", "-Wl,--allow-shlib-undefined"]
    if run_logged(command, log, lambda _: None, env=env):
        raise RigError(f"cannot compile against {gazebo.prefix}; see {log}\n{last_lines(log, 6)}")
    draft.rename(program)


def _installed_version() -> str | None:
    versions = _output(["gz", "sim", "--versions"]) if shutil.which("gz") else None
    return next((v for v in (versions or "").split() if v.startswith(f"{SIM_VERSION}.")), None)


def _output(command: list[str], env: dict[str, str] | None = None) -> str | None:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=30, check=True, env=env
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
