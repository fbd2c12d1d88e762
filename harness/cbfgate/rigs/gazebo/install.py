"""Finds Gazebo Harmonic on this machine, or installs it, and compiles the stepper against it."""

import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

from cbfgate.base import cache
from cbfgate.base.cache import Show, to_stderr
from cbfgate.base.errors import RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import run_logged
from cbfgate.firmware.build import Build
from cbfgate.firmware.toolchain import Toolchain

SIM_VERSION = "8"
_HERE = Path(__file__).parent
_found: dict[object, "Gazebo"] = {}


@dataclass(frozen=True)
class Gazebo:
    """It is flown through `stepper`, or with none through the bindings of `python`."""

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


def system_python() -> str:
    return os.environ.get("CBFGATE_GZ_PYTHON", "/usr/bin/python3")


def missing_parts(build: Build | None = None) -> list[str]:
    """What `ensure` would install. Any build will do, since PX4 is given its sensors by us."""
    if Toolchain.named("gazebo").is_installed or _installed_version():
        return []
    return ["Gazebo Harmonic: it is installed on first use, or now by `cbfgate toolchain`"]


def ensure(show: Show = to_stderr) -> Gazebo:
    """The Gazebo on PATH if it can be flown, and otherwise our own."""
    key = cache.root(), shutil.which("gz"), system_python()
    if key not in _found:
        _found[key] = _installed(show) or _ours(show)
    return _found[key]


def _installed(show: Show) -> Gazebo | None:
    if not (version := _installed_version()):
        return None
    prefix = Path(shutil.which("gz") or "").resolve().parents[1]
    gazebo = Gazebo(prefix, system_python(), False, version=version)
    if "CBFGATE_GZ_PYTHON" not in os.environ:
        try:
            return _with_stepper(gazebo, version, show)
        except RigError as error:
            show(str(error).partition("\n")[0])
    if _output([gazebo.python, str(_HERE / "bridge.py")]) is not None:
        return gazebo
    show(f"{gazebo.python} has no bindings for the Gazebo in {gazebo.prefix}, so ours is used")
    return None


def _ours(show: Show) -> Gazebo:
    prefix = Toolchain.named("gazebo").ensure(show)
    record = next(prefix.glob(f"conda-meta/gz-sim{SIM_VERSION}-{SIM_VERSION}.*.json"))
    gazebo = Gazebo(prefix, str(prefix / "bin" / "python"), True, version=record.name.split("-")[2])
    return _with_stepper(gazebo, "", show)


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
