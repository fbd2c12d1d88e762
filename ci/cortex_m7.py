"""Cross-compiles the filter for a Cortex-M7, and reports its flash, stack and RAM.

Usage: cortex_m7.py [CORE_FOLDER]. Fails if the filter links an allocator, or has no bound on its
stack.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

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


def main(core: Path) -> None:
    if not shutil.which("arm-none-eabi-g++"):
        sys.exit("install gcc-arm-none-eabi and libnewlib-arm-none-eabi")
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        sources = [*core.glob("*.cpp"), PATCH / "test" / "link_check.cpp"]
        tool("g++", *FLAGS, "-fcallgraph-info=su", f"-I{core}", "-c", *sources, cwd=work)
        objects = sorted(work.glob("*.o"))
        # Unresolved names are let through, so that an allocator is reported as one.
        link = "-Wl,--gc-sections,-e,control_step,-u,filter_storage,--warn-unresolved-symbols"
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


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else PATCH / "core")
