"""What AddressSanitizer and UBSan found in a flight, without what they find in stock PX4 too."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

from cbfgate.config.settings import read_toml

SANITIZER_LOG = "sanitizer.log"
_REPORT = re.compile(r"^(?:.*: runtime error|==\d+==ERROR: \w+Sanitizer): (.*)", re.M)
_SUMMARY = re.compile(r"^SUMMARY: \w+Sanitizer: ([\w-]+)", re.M)
_FIRST_STACK = re.compile(r"(?:^ +#\d+ .*\n?)+", re.M)
_FRAME = re.compile(r" in (.+) (\S+?):(\d+)(?::\d+)?$", re.M)
_BARE_FRAME = re.compile(r" in (.+?) +\(\S+\)$")
_IN_THE_TREE = re.compile(r"(?:.*?/)??source/((?:src|platforms|boards|msg)/.*)")
# These do as their caller says, so the fault is looked for there.
_HELPERS = ("src/include/", "src/lib/matrix/", "src/lib/mathlib/")
_UNKNOWN = "an unknown function", "an unknown file", 0
_ADDRESSES = re.compile(r" (?:on unknown address|on address|at pc|on 0x).*")


@dataclass(frozen=True)
class _Finding:
    kind: str
    function: str
    file: str
    line: int
    detail: str
    is_wild: bool  # memory was in fact read or written where it must not be

    def __str__(self) -> str:
        detail = f": {self.detail}" if self.detail != self.kind else ""
        return f"{self.kind} in {self.function} at {self.file}:{self.line}{detail}"


def environment(work: Path) -> dict[str, str]:
    """The sanitizers' environment variables, which replace any that the user has set."""
    both = f"log_path='{work / SANITIZER_LOG}':print_summary=1:color=never"
    both += ":handle_abort=1:handle_sigill=1"
    address = (
        "halt_on_error=0:detect_stack_use_after_return=1:print_legend=0:detect_odr_violation=0"
        ":allocator_may_return_null=1"
        ":detect_leaks=0"  # PX4 is killed, and heap_watch.hpp sees the filter's
        ":malloc_fill_byte=0"  # as in the plain build: the authors' filter counts on a fresh heap
    )
    return {
        "ASAN_OPTIONS": f"{both}:{address}",
        "UBSAN_OPTIONS": f"{both}:print_stacktrace=1:report_error_type=1",
    }


def written_in(work: Path) -> str:
    """The text of all sanitizer logs in the folder. Their names end in a process id."""
    logs = sorted(work.glob(f"{SANITIZER_LOG}.*"))
    return "".join(log.read_text(errors="replace") for log in logs)


def memory_errors(flight: Path) -> list[str]:
    """The memory errors in a flight's folder, once its rig is closed. Each reads `KIND in FUNCTION
    at FILE:LINE`, and what stands before ` at ` outlasts edits elsewhere in the file."""
    log = flight / SANITIZER_LOG
    return errors_in(log.read_text("utf-8", "replace")) if log.exists() else []


def errors_in(log: str) -> list[str]:
    """The first error of each kind in each function, without those of stock PX4. The list ends at a
    wild access, since later errors may only follow from it."""
    first: dict[tuple[str, str], str] = {}
    for found in _findings(log):
        if not _is_of_stock_px4(found):
            first.setdefault((found.kind, found.function), str(found))
            if found.is_wild:
                break
    return list(first.values())


def _is_of_stock_px4(found: _Finding) -> bool:
    return any(
        found.kind == kind
        and fnmatchcase(found.file, file)
        and fnmatchcase(found.function, function)
        for kind, file, function in _of_stock_px4()
    )


@cache
def _of_stock_px4() -> set[tuple[str, str, str]]:
    table = read_toml(Path(__file__).with_name("stock_findings.toml"))
    return {
        (kind, file, function)
        for kind, files in table.items()
        for file, functions in files.items()
        for function in functions
    }


def _findings(log: str) -> Iterator[_Finding]:
    """Each report in a sanitizer's log, even one that was cut short or that names no source."""
    starts = list(_REPORT.finditer(log))
    for start, after in zip(starts, [*starts[1:], None], strict=False):
        report = log[start.start() : after.start() if after else None]
        summary, stack = _SUMMARY.search(report), _FIRST_STACK.search(report)
        detail = _ADDRESSES.sub("", start[1]).strip()
        is_ubsan = "runtime error" in start[0]
        kind = summary[1] if summary else "undefined-behavior" if is_ubsan else detail.split()[0]
        yield _Finding(kind, *_place(stack[0] if stack else "", start[0]), detail, not is_ubsan)


def _place(stack: str, headline: str) -> tuple[str, str, int]:
    frames = [(_bare_name(function), *at) for function, *at in _FRAME.findall(stack)]
    if not _FRAME.search(top := stack.partition("\n")[0]):  # that file has no debug data
        named = _BARE_FRAME.search(top)
        function = _bare_name(named[1]) if named else _UNKNOWN[0]
        frames[:0] = [(function, *at) for at in re.findall(r"^(\S+?):(\d+):", headline)]
    places = [
        (function, inside[1], int(line))
        for function, path, line in frames
        if (inside := _IN_THE_TREE.fullmatch(path))
    ]
    callers = [place for place in places if not place[1].startswith(_HELPERS)]
    return next(iter(callers + places), _UNKNOWN)


def _bare_name(function: str) -> str:
    """A C++ function's name, without its parameters, template arguments and return type."""
    name, count = function.replace("(anonymous namespace)::", ""), 1
    name = re.sub(r"operator\W+?(?=\(|<\w|$)", "operator", name)
    while count:
        name, count = re.subn(r"<[^<>]*>|\([^()]*\)|\[[^][]*\]", "", name)
    return next((word for word in reversed(name.split()) if word != "const"), function)
