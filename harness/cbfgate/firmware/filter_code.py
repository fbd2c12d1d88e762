"""Which of a firmware's code is the filter's or calls it, parsed so that it can be wrapped."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import tree_sitter_cpp
from tree_sitter import Language, Node, Parser

from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.firmware.patch import OUR_FOLDER
from cbfgate.firmware.staging import Staged

_MODULE = "src/modules/mc_pos_control/"
_RECEIVER = "src/modules/mavlink/mavlink_receiver.cpp"
_NOT_THE_FILTER = re.compile(
    r"PositionControl|ControlMath|Takeoff|Goto|Test$|timing|thread_cpu_time|heap_watch"
)
_MENTION = re.compile(rb"(?i)cbf(?!gate)|tof_obstacles")
_IS_ALL_ABOUT_IT = re.compile(rb"(?i)cbf\w*(\(\))?\.filter\(|::handle_message_tof_obstacles")
# What the compiler must be able to work out cannot hold a call.
_CONSTANT = (
    "static_assert_declaration",
    "template_argument_list",
    "array_declarator",
    "enumerator",
)
HEADERS = "src/include/cbfgate"


@dataclass
class CodeFile:
    name: str
    content: bytes
    is_caller: bool
    _wraps: list[tuple[tuple[int, ...], str]] = field(default_factory=list)
    _mention: re.Pattern[bytes] = _MENTION
    _is_all_about_it: re.Pattern[bytes] = _IS_ALL_ABOUT_IT

    def functions(self) -> Iterator[Node]:
        for node in self.definitions():
            is_wanted = not self.is_caller or self._mention.search(text_of(node))
            if node.type == "function_definition" and is_wanted:
                yield node

    def definitions(self) -> Iterator[Node]:
        """Every function with a body, and every member with an initial value."""
        root = Parser(Language(tree_sitter_cpp.language())).parse(self.content).root_node
        parts = {"function_definition": "body", "field_declaration": "default_value"}
        for node in walk(root):
            if node.type in parts and node.child_by_field_name(parts[node.type]):
                yield node

    def nodes(self, function: Node) -> Iterator[Node]:
        """The nodes of a function's body. In a caller of the filter, only those that lead to the
        filter, unless the whole function serves it."""
        is_whole = not self.is_caller or self._is_all_about_it.search(text_of(function))
        for node in walk(function.child_by_field_name("body") or function):
            is_ours = text_of(node).startswith(b"CBFGATE_")
            if not (node.has_error or is_ours) and (
                is_whole or self._mention.search(text_of(node))
            ):
                yield node

    def wrap(self, node: Node, before: str, after: str = "") -> None:
        """Puts text around a node. The first wrap is outermost, and lines keep their numbers."""
        order = len(self._wraps)
        self._wraps.append(((node.start_byte, 1, -node.end_byte, order), before))
        self._wraps.append(((node.end_byte, 0, -node.start_byte, -order), after))

    def wrapped(self, header: str) -> bytes:
        parts, done = [f"#include <cbfgate/{header}>\n#line 1\n".encode()], 0
        for (offset, *_), text in sorted(self._wraps):
            parts += [self.content[done:offset], text.encode()]
            done = offset
        return b"".join([*parts, self.content[done:]])


def code_files(staged: Staged) -> list[CodeFile]:
    if not staged.description["patch"]:
        return []
    filter_ = registry.named(staged.description["patch"])
    source = filter_.source or AuthorsFilter.source
    header, callers = PurePosixPath(source.header), [source.caller, source.reporter, _RECEIVER]
    sources = {
        name: (staged.read(name) or b"").removeprefix(b"\xef\xbb\xbf")
        for name in staged.files
        if (name.startswith((_MODULE, f"{header.parent}/")) or name in callers)
        and re.search(r"\.(cpp|hpp|h)$", name)
    }
    stems = {name: PurePosixPath(name).stem for name in sources}
    candidates = [name for name in sources if not _NOT_THE_FILTER.search(stems[name])]
    if filter_.is_ours:
        own = [name for name in candidates if name.startswith(OUR_FOLDER)]
    else:
        own = [
            name
            for name in candidates
            if re.search(f"(?i)cbf|^{re.escape(header.stem)}$", stems[name])
        ]
        for name in own:  # it grows by what they include
            included = re.findall(
                r'#\s*include\s*["<](?:.*/)?(\w+)\.', sources[name].decode("latin-1")
            )
            own += [other for other in candidates if stems[other] in included and other not in own]
    callers = [name for name in dict.fromkeys(callers) if name in sources]
    mention, is_all_about_it = (
        re.compile(b"|".join([usual.pattern, *(theirs.encode() for theirs in statements)]))
        for usual, statements in (
            (_MENTION, (source.call, source.report)),
            (_IS_ALL_ABOUT_IT, (source.call,)),
        )
    )
    return [
        CodeFile(name, sources[name], name in callers, [], mention, is_all_about_it)
        for name in (*callers, *sorted(own))
    ]


def text_of(node: Node) -> bytes:
    return node.text or b""


def conditions(node: Node) -> Iterator[Node]:
    """The tests by which that statement or expression branches, split at && and ||."""
    kinds = (
        "if_statement",
        "while_statement",
        "for_statement",
        "do_statement",
        "conditional_expression",
    )
    test = node.child_by_field_name("condition") if node.type in kinds else None
    if test and not re.match(rb"if\s+constexpr", text_of(node)):
        yield from operands(test)


def operands(test: Node) -> Iterator[Node]:
    """The parts of a test, split at && and ||."""
    operator = test.child_by_field_name("operator")
    if test.type in ("condition_clause", "parenthesized_expression"):
        inner = test.child_by_field_name("value") or test.named_children[-1]
        yield from operands(inner)
    elif (
        test.type == "binary_expression" and operator and operator.type in ("&&", "||", "and", "or")
    ):
        for side in (part for part in test.named_children if part.type != "comment"):
            yield from operands(side)
    elif test.type not in ("declaration", "true", "false", "number_literal", "comment"):
        yield test


def walk(node: Node) -> Iterator[Node]:
    """The node and all nodes within it, except those where no call may be added."""
    is_constant = any(
        part.type == "type_qualifier" and text_of(part) == b"constexpr" for part in node.children
    )
    # PX4's build reads each event from the source, and only if the line holds nothing else.
    is_event = node.type == "expression_statement" and text_of(node).startswith(b"events::send")
    if not (is_constant or is_event or node.type in _CONSTANT):
        yield node
        label = node.child_by_field_name("value") if node.type == "case_statement" else None
        if node.type in ("preproc_if", "preproc_elif"):
            label = node.child_by_field_name("condition")
        for child in node.named_children:
            if child != label:
                yield from walk(child)
