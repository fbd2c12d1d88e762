"""The code that mutants are planted in: the filter, and what the fork changed around it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath

from tree_sitter import Node

from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.base import Filter, Source
from cbfgate.firmware.filter_code import CodeFile, code_files, text_of, walk
from cbfgate.firmware.fork_changes import CODE, ForkChanges
from cbfgate.firmware.patch import OUR_FOLDER
from cbfgate.firmware.staging import Staged

PARTS = ("filter", "receiver", "parameters", "start-up", "controller", "telemetry", "other")
_PART_BY_PLACE = {
    "receiver": ("src/modules/mavlink/mavlink_receiver",),
    "telemetry": ("src/modules/mavlink/", "src/modules/logger/"),
    "controller": ("src/modules/mc_", "src/modules/flight_mode_manager/"),
}
_NOT_A_FAULT = (b"CBFGATE_", b"PX4_", b"perf_")  # our timing, and messages to the console


@dataclass(frozen=True)
class MutableCode:
    code: CodeFile
    lines: frozenset[int] | None  # None in the filter's own files, which count whole

    def nodes(self) -> Iterator[tuple[Node, Node]]:
        """The nodes to mutate, each with its function or the member that it initialises."""
        for owner in self.code.definitions():
            if body := owner.child_by_field_name("body"):
                yield from ((node, owner) for node in walk(body) if self._counts(node))
            elif self._counts(owner):
                yield owner, owner

    def part(self, node: Node, owner: Node) -> str:
        if re.search(rb"\b_param_\w+\.get\(", text_of(_statement(node))):
            return "parameters"
        if not owner.child_by_field_name("type") or owner.type == "field_declaration":
            return "start-up"  # a constructor has no type
        if self.lines is None:
            is_setter = re.match(rb"void\s+(\w+::)?set[A-Z_]", text_of(owner))
            return "parameters" if is_setter else "filter"
        parts = (k for k, places in _PART_BY_PLACE.items() if self.code.name.startswith(places))
        return next(parts, "other")

    def _counts(self, node: Node) -> bool:
        is_wanted = self.lines is None or node.start_point[0] + 1 in self.lines
        is_idle = text_of(_statement(node)).startswith(_NOT_A_FAULT) if is_wanted else True
        return not (is_idle or node.has_error)


def mutable_code(staged: Staged, changes: ForkChanges | None) -> list[MutableCode]:
    if not staged.description["patch"]:
        return []
    filter_ = registry.named(staged.description["patch"])
    source = filter_.source or AuthorsFilter.source
    own = {code.name: code for code in code_files(staged) if not code.is_caller}
    mention, found = _mention(filter_, source), [MutableCode(code, None) for code in own.values()]
    replaced = str(PurePosixPath(AuthorsFilter.source.header).with_suffix("")) + "."
    for name in sorted(filter(CODE.fullmatch, staged.files.keys() - own.keys())):
        if name.startswith(OUR_FOLDER) or (filter_.is_ours and name.startswith(replaced)):
            continue
        content = (staged.read(name) or b"").removeprefix(b"\xef\xbb\xbf")
        code, lines = CodeFile(name, content, True), set[int]()
        lines |= changes.lines(name, content) if changes else set()
        if _is_named(content.lower(), mention):
            lines |= _lines_about_the_filter(code, mention, None if changes else source)
        found += [MutableCode(code, frozenset(lines))] if lines else []
    return found


def _mention(filter_: Filter, source: Source) -> tuple[bytes, ...]:
    """The words, in lower case, by which PX4's code speaks of the filter."""
    words = ["cbf", "tof_obstacles", PurePosixPath(source.header).stem, filter_.switch]
    words += [filter_.debug.topic] if filter_.debug else []
    words += [name for name in filter_.tuning if not name.startswith(("MPC_", "MC_"))]
    words = [word.lower() for word in words if word]
    return tuple({word.encode() for word in words if not any(w in word for w in {*words} - {word})})


def _is_named(text: bytes, mention: tuple[bytes, ...]) -> bool:
    if not any(word in text for word in mention):
        return False
    text = re.sub(rb"//.*|\b0x\w+|cbfgate", b"", text)
    return any(word in text for word in mention)


def _lines_about_the_filter(
    code: CodeFile, mention: tuple[bytes, ...], source: Source | None
) -> set[int]:
    """The lines that name the filter, or lie in a function or file named after it. `source` is
    given if no history says what was changed, and then the whole calling function counts."""
    numbered = list(enumerate(code.content.lower().split(b"\n"), start=1))
    if _is_named(PurePosixPath(code.name).name.lower().encode(errors="replace"), mention):
        return {number for number, _ in numbered}
    lines = {number for number, line in numbered if _is_named(line, mention)}
    for owner in code.definitions():
        title = text_of(owner.child_by_field_name("declarator") or owner).lower()
        if _is_named(title, mention) or (
            source and re.search(source.call.encode(), text_of(owner))
        ):
            lines |= set(range(owner.start_point[0] + 1, owner.end_point[0] + 2))
    return lines


def _statement(node: Node) -> Node:
    """The nearest statement or declaration around the node; within a condition, that condition."""
    ends = ("_statement", "declaration", "condition_clause")
    while node.parent and not node.type.endswith(ends):
        node = node.parent
    return node
