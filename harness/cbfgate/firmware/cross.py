"""What a build for a flight controller needs beyond one for SITL."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from cbfgate.base.errors import InputError

# Debug data changes no instruction. It is kept where the board check reads types from it.
LAUNCHER = """case "$*" in
*/mc_pos_control/*|*/uORB/*|*/px4_work_queue/*|*/lib/parameters/*) exec ccache "$@" -w -g ;;
*) exec ccache "$@" -w -g0 ;;
esac"""
_CURE = (
    "On Debian or Ubuntu, run\n"
    "  sudo apt-get install gcc-arm-none-eabi libstdc++-arm-none-eabi-newlib make\n"
    "or name firmware that you have built yourself with --elf"
)


def find_compiler() -> tuple[Path, str]:
    """The ARM compiler on the PATH, and its version. conda-forge has none for these boards."""
    for program in ("arm-none-eabi-g++", "make"):
        if not shutil.which(program):
            raise InputError(f"building for a board needs {program} on the PATH. {_CURE}")
    compiler = Path(shutil.which("arm-none-eabi-g++") or "")
    _require_libraries(compiler)
    done = subprocess.run([compiler, "--version"], capture_output=True, text=True)
    return compiler, done.stdout.partition("\n")[0]


def _require_libraries(compiler: Path) -> None:
    """Refuses a compiler that cannot link an empty program, which PX4's CMake tries first. Debian
    packs the compiler's libraries apart."""
    with tempfile.TemporaryDirectory(prefix="cbfgate-") as scratch:
        done = subprocess.run(
            [compiler.absolute(), "--specs=nosys.specs", "-x", "c++", "-"],
            input="int main() {}",
            cwd=scratch,
            capture_output=True,
            text=True,
            errors="replace",
        )
    if done.returncode:
        said = "".join(f"\n  | {line}" for line in done.stderr.splitlines()[:3])
        raise InputError(
            f"{compiler} cannot link an empty program, so the fault is not the firmware's:{said}\n"
            f"It needs its C and C++ libraries, newlib and libstdc++. {_CURE}"
        )


def environment() -> dict[str, str]:
    """The variables that let PX4's ROS 2 client clone a library while it is being built."""
    proxies = {k: v for k, v in os.environ.items() if k.lower() in ("https_proxy", "no_proxy")}
    return proxies | {"GIT_ALLOW_PROTOCOL": "https"}


def publish(build: Path, draft: Path) -> None:
    draft.mkdir()
    for path in (*build.glob("*.elf"), *build.glob("*.px4")):
        shutil.copy(path, draft)
