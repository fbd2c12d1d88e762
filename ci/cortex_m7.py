"""Cross-compiles the filter for a Cortex-M7, and gives it the board check, with no firmware.

Usage: cortex_m7.py [CORE_FOLDER [RUN_DIR]]. It also fails if the filter links an allocator, has no
bound on its stack, or leaves too little room. RUN_DIR has flights of the hardened filter.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from emulated_core import EmulatedCore

from cbfgate.board.elf import Elf
from cbfgate.board.flights import Flight
from cbfgate.board.trial import measure
from cbfgate.config.settings import Limits
from cbfgate.filters.registry import HARDENED
from cbfgate.record import storage
from cbfgate.verdict.board import BoardResult, describe_board

MOST_INSTRUCTIONS, SPARE_STACK_BYTES = 200_000, 500
PATCH = Path(__file__).resolve().parents[1] / "px4_fork_patch"
FLAGS = (
    *("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-Os", "-std=c++14"),
    *("-fno-exceptions", "-fno-rtti", "-fno-math-errno", "-ffunction-sections", "-fdata-sections"),
    *("-Wall", "-Wextra", "-Wdouble-promotion", "-Wfloat-equal", "-Wshadow", "-Werror"),
)
ALLOCATOR = re.compile(r"_?(malloc|calloc|realloc|free|memalign|sbrk)(_r)?|_Z(n[wa]|d[la]).*")


def tool(name: str, *arguments: str | Path, cwd: Path) -> str:
    done = subprocess.run(
        [f"arm-none-eabi-{name}", *arguments], cwd=cwd, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def deepest_stack_bytes(graphs: str) -> int:
    """Along the compiler's call graph. The C library's own frames are not in it."""
    frames = re.findall(r'title: "([^"]+)"[^}]*?(\d+) bytes \((\w+)', graphs)
    if any(kind != "static" for _, _, kind in frames):
        sys.exit("the filter has a stack frame of variable size")
    sizes = {name: int(size) for name, size, _ in frames}
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graphs)

    def depth(name: str, callers: tuple[str, ...]) -> int:
        if name in callers:
            sys.exit(f"the filter is recursive in {name}")
        below = [depth(callee, (*callers, name)) for caller, callee in calls if caller == name]
        return sizes.get(name, 0) + max(below, default=0)

    return depth("control_step", ())


def check_emulated(image: Path, flights: list[Flight]) -> None:
    controller = EmulatedCore(Elf(image), "cortex-m7")
    figures = measure(controller, HARDENED.tuning, flights)
    result = BoardResult(
        name="like mro_pixracerpro",
        processor="cortex-m7",
        clock_hz=480e6,
        queue="wq:nav_and_controllers",
        queue_stack_bytes=2240,
        compares_answers=bool(flights),
        figures=figures,
    ).judged(Limits())
    print(describe_board(result))
    if result.verdict != "pass":
        sys.exit(1)
    if figures.worst.instructions >= MOST_INSTRUCTIONS:
        sys.exit(f"the filter must stay under {MOST_INSTRUCTIONS:,} instructions")
    if result.queue_stack_bytes - figures.stack.used_bytes < SPARE_STACK_BYTES:
        sys.exit(f"the filter must leave {SPARE_STACK_BYTES} bytes of stack")


def main(core: Path, run: Path | None = None) -> None:
    if not shutil.which("arm-none-eabi-g++"):
        sys.exit("install gcc-arm-none-eabi and libnewlib-arm-none-eabi")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        sources = [*core.glob("*.cpp"), PATCH / "test" / "control_step.cpp"]
        tool("g++", *FLAGS, "-fcallgraph-info=su", f"-I{core}", "-c", *sources, cwd=work)
        objects = sorted(work.glob("*.o"))
        # Unresolved names are let through, so that an allocator is reported as one.
        link = "-Wl,--gc-sections,-e,control_step,-u,start,-u,filter_storage"
        link += ",--warn-unresolved-symbols"
        tool("gcc", *FLAGS[:4], "-nostartfiles", link, *objects, "-lm", "-o", "image", cwd=work)
        names = tool("nm", "--just-symbols", "image", *objects, cwd=work).split()
        if found := sorted({name for name in names if ALLOCATOR.fullmatch(name)}):
            sys.exit(f"the filter links an allocator: {', '.join(found)}")
        if missing := tool("nm", "--undefined-only", "image", cwd=work):
            sys.exit(f"the filter needs more than the C library:\n{missing}")
        text, data, bss = map(int, tool("size", "image", cwd=work).splitlines()[1].split()[:3])
        stack = deepest_stack_bytes("".join(path.read_text() for path in work.glob("*.ci")))
        print(f"flash {text + data} bytes, with the maths library")
        print(f"stack {stack} bytes at the deepest, without the maths library")
        print(f"RAM   {data + bss} bytes; no allocator")
        folders = sorted(run.glob("flights/*")) if run else []
        check_emulated(work / "image", [Flight(storage.load(folder)) for folder in folders])


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:] or [str(PATCH / "core")]))
