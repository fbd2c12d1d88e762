"""The places in C++ code where a probe can stand, and the text that goes around each."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from tree_sitter import Node

from cbfgate.firmware.filter_code import CodeFile, conditions, operands, text_of, walk

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LIMITER = re.compile(rb"(\w*::)*(min|max|constrain|clamp|fminf?|fmaxf?)(<[\w\s]+>)?")
_NEVER_EVALUATED = ("sizeof_expression", "alignof_expression", "decltype", "noexcept")


@dataclass(frozen=True)
class Site:
    node: Node  # what the report quotes
    kinds: tuple[str, ...]  # one probe each, in consecutive slots
    wrapped: Node
    before: str  # in which # is the first slot
    after: str = ""


def branches(code: CodeFile) -> Iterator[Site]:
    """The statements of the filter and of its callers, and the tests by which they branch."""
    for function in code.functions():
        is_helper = _is_a_helper(code, function)
        for node in code.nodes(function):
            if _is_a_step(node):
                yield _step(node)
            yield from map(_test, () if is_helper else conditions(node))


def every_site(function: Node, topic_fields: Collection[bytes]) -> Iterator[Site]:
    """Each statement, condition, limit and read of a topic's field. A site may come twice."""
    for node in walk(function.child_by_field_name("body") or function):
        if node.has_error or text_of(node).startswith(b"CBFGATE_"):
            continue
        found = [_step(node)] if _is_a_step(node) else []
        found += map(_test, _tests_in(node))
        if node.type == "call_expression":
            found += _limit(node)
        elif node.type == "field_expression":
            found += _input(node, topic_fields)
        if found and not any(outer.type in _NEVER_EVALUATED for outer in _around(node)):
            yield from found


def opens_a_case(site: Site) -> bool:
    """Whether that statement's probe tells that a `case` was taken."""
    parent = site.node.parent
    if parent and parent.type == "compound_statement":
        parent = parent.parent
    return bool(parent and parent.type == "case_statement")


def _step(node: Node) -> Site:
    return Site(node, ("line",), node, "cbfgate::mark(#); ")


def _test(node: Node) -> Site:
    return Site(node, ("true", "false"), node, "cbfgate::branch(#, (", "))")


def _tests_in(node: Node) -> Iterator[Node]:
    """The tests in a node, whether they decide a branch or only make a value."""
    if node.type == "conditional_expression" and _is_a_minimum(node):
        return
    yield from conditions(node)
    if node.type == "binary_expression" and not _is_decided_when_compiled(node):
        operator = node.child_by_field_name("operator")
        if operator and operator.type in ("&&", "||", "and", "or"):
            yield from operands(node)
        elif operator and operator.type in _COMPARISONS and not _is_a_minimum(node.parent):
            yield node


def _is_decided_when_compiled(node: Node) -> bool:
    for outer in _around(node):
        if outer.type == "condition_clause" and outer.parent:
            return bool(re.match(rb"if\s+constexpr", text_of(outer.parent)))
        if outer.type.endswith("_statement"):
            break
    return False


def _is_a_minimum(choice: Node | None) -> bool:
    """Whether a `?:` is a minimum or a maximum, and all that its function does. Such a function
    stands for one instruction in inner loops, so it gets no probe."""
    statement = choice.parent if choice else None
    if not (choice and statement and statement.type == "return_statement"):
        return False
    is_all = bool(statement.parent and statement.parent.named_child_count == 1)
    shape = rb"(\w+) *[<>]=? *(\w+) *\? *(\1 *: *\2|\2 *: *\1)"
    return is_all and bool(re.fullmatch(shape, text_of(choice)))


def _limit(call: Node) -> Iterator[Site]:
    """The site of a call to a minimum, maximum or clamp, which chooses as a condition does."""
    callee, given = (call.child_by_field_name(part) for part in ("function", "arguments"))
    if callee and given and given.named_child_count > 1 and _LIMITER.fullmatch(text_of(callee)):
        before = "cbfgate::limit(#, [&](const auto... cbfgate_x) { return "
        yield Site(call, ("first", "other"), callee, before, "(cbfgate_x...); })")


def _input(node: Node, topic_fields: Collection[bytes]) -> Iterator[Site]:
    """The site of a read of a topic's field. Only the compiler knows whether the object is a topic,
    so any field of such a name counts."""
    holder, field = (node.child_by_field_name(part) for part in ("argument", "field"))
    if not (holder and field and text_of(field) in topic_fields):
        return
    read, element = node, b""
    if node.parent and node.parent.type == "subscript_expression":
        read, index = node.parent, text_of(node.parent)[len(text_of(node)) :]
        element = index if re.fullmatch(rb"\[\d+\]", index) else b""
    user = read.parent
    is_called_or_set = user and (
        (user.type == "call_expression" and user.child_by_field_name("function") == read)
        or (user.type == "assignment_expression" and user.child_by_field_name("left") == read)
    )
    if not is_called_or_set:
        value = (text_of(field) + element).decode()
        reader = f"[](const auto &cbfgate_t, auto cbfgate_f) {{ cbfgate_f(cbfgate_t.{value}); }}"
        quoted = read if element else node
        yield Site(quoted, ("input",), holder, "cbfgate::input(#, ", f", {reader})")


def _around(node: Node) -> Iterator[Node]:
    outer = node.parent
    while outer and outer.type != "function_definition":
        yield outer
        outer = outer.parent


def _is_a_helper(code: CodeFile, function: Node) -> bool:
    body = function.child_by_field_name("body") or function
    return code.name.endswith("hpp") and [n.type for n in body.named_children] == [
        "return_statement"
    ]


def _is_a_step(node: Node) -> bool:
    """Whether the node is a statement in a list of them, before which another can be put."""
    is_statement = node.type == "declaration" or node.type.endswith(("_statement", "_loop"))
    lists = ("compound_statement", "case_statement")
    return (
        is_statement and node.type not in lists and bool(node.parent and node.parent.type in lists)
    )
