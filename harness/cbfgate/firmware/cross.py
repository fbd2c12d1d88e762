"""What a build for a flight controller needs beyond one for SITL."""

import os
import shutil
import subprocess
from pathlib import Path

from cbfgate.base.errors import InputError

# Debug data changes no instruction. It is kept where the board check reads types from it.
LAUNCHER = """case "$*" in
*/mc_pos_control/*|*/uORB/*|*/px4_work_queue/*|*/lib/parameters/*) exec ccache "$@" -w -g ;;
*) exec ccache "$@" -w -g0 ;;
esac"""


def find_compiler() -> tuple[Path, str]:
    """With its version. conda-forge has none for these boards, so it is the user's."""
    for program in ("arm-none-eabi-g++", "make"):
        if not shutil.which(program):
            raise InputError(
                f"building for a board needs {program} on the PATH. On Debian or Ubuntu, run\n"
                "  sudo apt-get install gcc-arm-none-eabi make\n"
                "or name firmware that you have built yourself with --elf"
            )
    compiler = Path(shutil.which("arm-none-eabi-g++") or "")
    done = subprocess.run([compiler, "--version"], capture_output=True, text=True)
    return compiler, done.stdout.partition("\n")[0]


def environment() -> dict[str, str]:
    """PX4's ROS 2 client clones a library while it is being built."""
    proxies = {k: v for k, v in os.environ.items() if k.lower() in ("https_proxy", "no_proxy")}
    return proxies | {"GIT_ALLOW_PROTOCOL": "https"}


def publish(build: Path, draft: Path) -> None:
    draft.mkdir()
    for path in (*build.glob("*.elf"), *build.glob("*.px4")):
        shutil.copy(path, draft)
