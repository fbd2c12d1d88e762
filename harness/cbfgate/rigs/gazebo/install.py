"""Finds Gazebo Harmonic and its Python bindings on this machine."""

import os
import shutil
import subprocess
from functools import cache

SIM_VERSION = "8"


def system_python() -> str:
    return os.environ.get("CBFGATE_GZ_PYTHON", "/usr/bin/python3")


@cache
def missing_parts() -> list[str]:
    """Each with how to get it."""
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
        return subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
