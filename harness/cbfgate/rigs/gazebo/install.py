"""Finds Gazebo Harmonic and its Python bindings on this machine."""

import os
import shutil
import subprocess
from functools import cache

from cbfgate.firmware.build import Build

SIM_VERSION = "8"


def system_python() -> str:
    return os.environ.get("CBFGATE_GZ_PYTHON", "/usr/bin/python3")


def missing_parts(build: Build | None = None) -> list[str]:
    """Each with how to get it."""
    if build is None or build.has_gazebo_bridge:
        return list(_missing_programs())
    advice = "install Gazebo Harmonic, make sure that it accepts gz-transport13, and build it anew"
    return [*_missing_programs(), f"{build.folder} has no bin/px4-gz_bridge: {advice}"]


@cache
def _missing_programs() -> list[str]:
    missing = []
    versions = _output(["gz", "sim", "--versions"]) if shutil.which("gz") else None
    if not any(version.startswith(f"{SIM_VERSION}.") for version in (versions or "").split()):
        missing.append(
            "Gazebo Harmonic: install gz-harmonic (https://gazebosim.org/docs/harmonic/install_ubuntu)"
        )
    if _output([system_python(), "-c", "import gz.transport13, gz.msgs10.image_pb2"]) is None:
        missing.append(
            f"Gazebo's bindings for {system_python()}: install python3-gz-transport13 and "
            "python3-gz-msgs10, or set CBFGATE_GZ_PYTHON to the Python that has them"
        )
    return missing


def _output(command: list[str]) -> str | None:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=30, check=True
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
