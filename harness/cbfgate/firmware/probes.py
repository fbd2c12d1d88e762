"""Marks what the flights make of the firmware's code. The marks go into our copy alone.

They stand in the filter, and in all that the fork changed. Where git's history does not tell what
that is, they stand in every condition of the controllers too, and a baseline tells what is new.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbfgate.base.cache import Show
from cbfgate.firmware import _probe_sites as sites
from cbfgate.firmware.compiler import CompileError, compile_firmware
from cbfgate.firmware.filter_code import HEADERS, CodeFile, code_files, text_of
from cbfgate.firmware.fork_changes import CODE, FORK_KEY
from cbfgate.firmware.marks import FIRST_HELD
from cbfgate.firmware.mutable_code import mutable_code
from cbfgate.firmware.patch import OUR_FOLDER
from cbfgate.firmware.staging import Staged

# A file takes whole blocks of slots, so an edit seldom renumbers the other files. That would have
# them compiled again, and can change how they round.
_FILTERS_BLOCK, _BLOCK = 512, 64
_CONTEXT_LINES = 2
_MOST_REPAIRS = 8
# From the pilot's or the mission's wish to the motors.
_CONTROLLERS = re.compile(
    r"src/modules/(mc_(pos|att|rate)_control|mc_hover_thrust_estimator|flight_mode_manager)/"
    r"|src/modules/control_allocator/ControlAllocator\.|src/lib/rate_control/"
)
Place = tuple[str, int]  # a file and a line; line 0 is the whole file


def compile_with_probes(staged: Staged, name: str, show: Show) -> Path:
    """A line that its probes break is built without them, and counts as never run. If that does
    not help, all is built without probes, and its coverage is unknown."""
    spared: set[Place] = set()
    for _ in range(_MOST_REPAIRS):
        probed = with_probes(staged, spared)
        try:
            return compile_firmware(probed, name, show)
        except CompileError as error:
            if "coverage" not in probed.description:
                raise
            if not (blamed := _blamed(probed, error.output) - spared):
                break
            show("leaving out the probes of " + ", ".join(f"{f}:{n}" for f, n in sorted(blamed)))
            spared |= blamed
    show("that failed; trying without the probes that measure coverage")
    why = "the filter's code does not compile with the probes"
    return compile_firmware(_described(staged, staged.files, why_no_coverage=why), name, show)


def _blamed(probed: Staged, output: str) -> set[Place]:
    places = {(p["file"], p["line"]) for p in probed.description["coverage"]["probes"]}
    errors = re.findall(r"(?m)^(\S+):(\d+):\d+: +(?:error|required from here)", output)
    unable = re.findall(r"(?m)^(\S+):\d+:\d+: fatal error: cbfgate/probes", output)
    return (places & {(file, int(line)) for file, line in errors}) | {(file, 0) for file in unable}


def _described(staged: Staged, files: dict[str, Path | bytes], **more: object) -> Staged:
    kept = {key: value for key, value in staged.description.items() if key != FORK_KEY}
    return Staged(files, kept | more)


@dataclass
class _File:
    code: CodeFile
    is_the_filters: bool  # or one that calls it
    named: Collection[int] | None  # the lines that are about the filter; None for all
    changed: Collection[int]  # by the fork
    has_history: bool
    probes: list[dict[str, Any]] = field(default_factory=list)
    stock: list[str] = field(default_factory=list)  # the keys of places that are PX4's own


def with_probes(staged: Staged, spared: Collection[Place] = ()) -> Staged:
    if not staged.description["patch"]:
        return _described(staged, staged.files)
    fork = staged.description.get(FORK_KEY, {"has_history": False, "lines": {}})
    files = staged.files | {f"{HEADERS}/probes.hpp": Path(__file__).with_suffix(".hpp")}
    topic_fields = _topic_fields(staged)
    probes: list[dict[str, Any]] = []
    sources: dict[str, dict[int, str]] = {}
    settled: dict[str, int] = {}
    follows_the_filters = True
    for file in _files(staged, fork["lines"], fork["has_history"]):
        last_slot = probes[-1]["slot"] if probes else 0
        block = _FILTERS_BLOCK if follows_the_filters else _BLOCK
        _plant(file, (last_slot // block + 1) * block, topic_fields, spared)
        settled |= dict.fromkeys(file.stock, 0)
        if not file.probes:
            continue
        if file.probes[-1]["slot"] >= FIRST_HELD:
            if fork["lines"]:  # as when a branch of PX4's was merged in, and no tag says so
                return with_probes(_described(staged, staged.files), spared)
            why = f"the filter's code needs over {FIRST_HELD:,} probes"
            return _described(staged, staged.files, why_no_coverage=why)
        if (file.code.name, 0) not in spared:
            files[file.code.name] = file.code.wrapped("probes.hpp")
        probes += file.probes
        follows_the_filters = file.is_the_filters
        if lines := _listing(file):
            sources[file.code.name] = lines
    reach = ["conditions", "history"] if fork["has_history"] else ["conditions"]
    coverage = {"probes": probes, "sources": sources, "settled": settled}
    return _described(staged, files, coverage=coverage, probed=reach)


def _files(staged: Staged, changed: dict[str, list[int]], has_history: bool) -> Iterator[_File]:
    """The filter's come first, so that no edit elsewhere renumbers them."""
    filters = {code.name: code for code in code_files(staged)}
    named = {mutable.code.name: mutable.lines for mutable in mutable_code(staged, None)}
    controllers = [n for n in staged.files if _CONTROLLERS.match(n) and CODE.fullmatch(n)]
    others = [*sorted(controllers), *sorted(named), *sorted(changed)]
    for name in dict.fromkeys([*filters, *others]):
        if name in filters or (name in staged.files and not name.startswith(OUR_FOLDER)):
            content = (staged.read(name) or b"").removeprefix(b"\xef\xbb\xbf")
            code = filters.get(name) or CodeFile(name, content, True)
            lines = named.get(name, ()), set(changed.get(name, ()))
            yield _File(code, name in filters, *lines, has_history)


def _topic_fields(staged: Staged) -> set[bytes]:
    messages = (staged.read(name) or b"" for name in staged.files if name.endswith(".msg"))
    declared = re.compile(rb"(?m)^[ \t]*\w+(?:\[\d+\])?[ \t]+([a-z]\w*)")
    return {name for message in messages for name in declared.findall(message)} - {b"timestamp"}


def _plant(
    file: _File, first_slot: int, topic_fields: Collection[bytes], spared: Collection[Place]
) -> None:
    code, seen, planted = file.code, Counter[str](), set[tuple[object, ...]]()

    def add(site: sites.Site, owner: str | None, **more: str) -> None:
        if (identity := (site.node.byte_range, site.kinds)) in planted:
            return
        planted.add(identity)
        whole = " ".join(text_of(site.node).decode(errors="replace").split())
        text = re.sub(r"\s+", " ", text_of(site.node).decode(errors="replace").partition("\n")[0])
        line, slot = site.node.start_point[0] + 1, first_slot + len(file.probes)
        is_stock = more.get("author") == "px4"
        for kind in site.kinds:
            name = f"{kind} {text[:100]}"
            if owner is not None:
                name = f"{code.name} {owner} {kind} {text if kind == 'line' else whole}"
            seen[name] += 1
            probe = {"file": code.name, "line": line, "slot": first_slot + len(file.probes)}
            probe |= {"kind": kind, "text": text[:100], "nth": seen[name], **more}
            if owner is not None:  # there are thousands, and a baseline keeps every key
                probe["digest"] = hashlib.sha256(f"{name} {seen[name]}".encode()).hexdigest()[:10]
            if is_stock:  # a later run may lack the history, and must find it in the baseline
                file.stock.append(str(probe["digest"]))
            else:
                file.probes.append(probe)
        if not is_stock and (code.name, line) not in spared:
            code.wrap(site.wrapped, site.before.replace("#", str(slot)), site.after)

    for site in sites.branches(code) if file.is_the_filters else ():
        add(site, None)
    is_watched = bool(_CONTROLLERS.match(code.name))
    for function in (n for n in code.definitions() if n.type == "function_definition"):
        first, last = function.start_point[0] + 1, function.end_point[0] + 1
        span = range(first, last + 1)
        if not (is_watched or _is_named(file, span) or _author(file, span) == "own"):
            continue
        title = text_of(function.child_by_field_name("declarator") or function)
        owner = title.partition(b"(")[0].decode(errors="replace")
        for site in sites.every_site(function, topic_fields):
            is_a_step = site.kinds == ("line",)
            start, end = site.node.start_point[0] + 1, site.node.end_point[0] + 1
            lines = range(start, (start if is_a_step else end) + 1)
            author = _author(file, lines)
            if _is_named(file, lines) or (
                is_watched and (not is_a_step or sites.opens_a_case(site))
            ):
                add(site, owner, needs="conditions", author=author)
            elif author == "own":
                needs = "history" if file.has_history else "conditions"
                add(site, owner, needs=needs, author=author)


def _is_named(file: _File, lines: range) -> bool:
    return file.named is None or any(line in file.named for line in lines)


def _author(file: _File, lines: range) -> str:
    if file.named is None or any(line in file.changed for line in lines):
        return "own"
    if file.has_history:
        return "px4"
    return "own" if _is_named(file, lines) else "unknown"


def _listing(file: _File) -> dict[int, str]:
    """The lines that the report shows, by their number."""
    shown = [probe["line"] for probe in file.probes if probe.get("author", "own") == "own"]
    near = {line + k for line in shown for k in range(-_CONTEXT_LINES, _CONTEXT_LINES + 1)}
    lines = enumerate(file.code.content.decode(errors="replace").split("\n"), start=1)
    return {n: text.rstrip() for n, text in lines if n in near or not file.code.is_caller}
