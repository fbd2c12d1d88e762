"""Faults made by rule from all that a fork has changed, all compiled into one build."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tree_sitter import Node

from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.firmware import script_mutants
from cbfgate.firmware.compiler import compile_firmware
from cbfgate.firmware.filter_code import HEADERS, conditions, text_of
from cbfgate.firmware.fork_changes import CODE, ForkChanges
from cbfgate.firmware.marks import FIRST_HELD
from cbfgate.firmware.mutable_code import mutable_code
from cbfgate.firmware.staging import Staged
from cbfgate.firmware.twins import add_twin

# A fault may act only while one of these holds. Each is an expression within conditions.hpp.
CONDITIONS = {
    "in altitude mode": "status.nav_state == status.NAVIGATION_STATE_ALTCTL",
    "in position mode": "status.nav_state == status.NAVIGATION_STATE_POSCTL",
    "in a mission": "status.nav_state == status.NAVIGATION_STATE_AUTO_MISSION",
    "in a go-to": "status.nav_state == status.NAVIGATION_STATE_AUTO_LOITER",
    "in a return": "status.nav_state == status.NAVIGATION_STATE_AUTO_RTL",
    "in a take-off": "status.nav_state == status.NAVIGATION_STATE_AUTO_TAKEOFF",
    "in a landing": "status.nav_state == status.NAVIGATION_STATE_AUTO_LAND",
    "by acceleration alone": "offboard.acceleration && !offboard.velocity && !offboard.position",
    "above 50 m": "place.z < -50.f",
    "below 1 m": "place.z > -0.8f",
    "above 6 m/s": "hypotf(place.vx, place.vy) > 6.f",
    "above 3 m/s": "hypotf(place.vx, place.vy) > 3.05f",
    "in a climb of over 1 m/s": "place.vz < -1.f",
    "in a descent of over 1 m/s": "place.vz > 1.f",
    "heading south": "fabsf(place.heading) > 2.4f",
    "100 m from the start": "hypotf(place.x, place.y) > 100.f",
    "with over 128 points": "chunk.num_points_total > 128",
    "within 0.9 m of a point": "chunk.num_points_total > 0 && range_m < 0.9f",
    "with a point behind": "chunk.num_points_total > 0 && chunk.points_x[0] < 0.f",
    "after 2^32 microseconds": "hrt_absolute_time() >> 32 != 0",
    "after 2^16 calls": "calls >> 16 != 0",
    "in every 500th call": "calls % 500 == 0",
    "from the second flight on": "armings > 1",
}
SKIPS_THE_FILTER = "the filter returns at once"
_REAL = rb"float|double|(\w+::)*Vec(tor)?\df?"
_NUMBER = rb"float|double|bool|size_t|hrt_abstime|unsigned|u?int(\d+_t)?"
_PARAMETER = re.compile(rb"\b_param_\w+\.get\(\)")
_Change = tuple[Node, str, str, str]
_FIRST_NUMBER, _MOST_REPAIRS = 16, 20


@dataclass(frozen=True)
class Mutant:
    number: int
    file: str
    line: int
    change: str
    condition: str = ""
    part: str = "filter"  # of the firmware: one of mutable_code.PARTS

    @property
    def switch(self) -> str:
        return f"{self.number},{['', *CONDITIONS].index(self.condition)}"

    @property
    def needed_marks(self) -> set[int]:
        """The marks that a healthy flight must have left, or this mutant would fly the same."""
        return {self.number, FIRST_HELD + ["", *CONDITIONS].index(self.condition)} - {FIRST_HELD}

    def __str__(self) -> str:
        condition = f", {self.condition}" if self.condition else ""
        return f"{self.file}:{self.line}: {self.change}{condition}"


def may_be_mutated(name: str) -> bool:
    return bool(CODE.fullmatch(name) or script_mutants.SCRIPT.fullmatch(name))


def compile_mutants(
    staged: Staged,
    name: str,
    show: Show,
    changes: ForkChanges | None = None,
    parameters: Mapping[str, float] | None = None,
    sanitized: bool = False,
) -> tuple[Path, list[Mutant]]:
    """Builds the firmware with every mutant in it, and returns the build and the mutants. A line
    whose mutants do not compile is left as it is."""
    spared: set[tuple[str, int]] = set()
    name = f"{name} with mutants"
    while True:
        mutated, mutants = with_mutants(staged, spared, changes, parameters)
        try:
            build = compile_firmware(mutated, name, show)
            break
        except InputError as error:
            named = {(m.file, m.line) for m in mutants if f"{m.file}:{m.line}:" in str(error)}
            if not named or len(spared) >= _MOST_REPAIRS:
                raise
            show("leaving out " + ", ".join(f"{file}:{line}" for file, line in named))
            spared |= named
    if sanitized:
        add_twin(mutated, build, name, show)
    return build, mutants


def with_mutants(
    staged: Staged,
    spared: Collection[tuple[str, int]] = (),
    changes: ForkChanges | None = None,
    parameters: Mapping[str, float] | None = None,
) -> tuple[Staged, list[Mutant]]:
    """The source with every mutant planted in it, and those mutants. `parameters` are the filter's,
    with the values that are flown."""
    here, listed = Path(__file__).parent, ", ".join(CONDITIONS.values())
    files = staged.files | {f"{HEADERS}/{n}": here / n for n in ("probes.hpp", "mutants.hpp")}
    observer = (here / "conditions.hpp").read_text().replace("/* CONDITIONS */", listed)
    files[f"{HEADERS}/conditions.hpp"] = observer.encode()
    mutants: list[Mutant] = []

    def number(file: str, line: int, change: str, part: str = "start-up") -> int:
        mutants.append(Mutant(_FIRST_NUMBER + len(mutants), file, line, change, part=part))
        return mutants[-1].number

    for mutable in mutable_code(staged, changes):
        code, first, is_own = mutable.code, len(mutants), mutable.lines is None
        for node, owner in mutable.nodes():
            for target, change, *around in _changes(node, owner, is_own):
                if (code.name, line := target.start_point[0] + 1) not in spared:
                    own = str(number(code.name, line, change, mutable.part(node, owner)))
                    code.wrap(target, *(text.replace("#", own) for text in around))
        if made := {mutant.change for mutant in mutants[first:]}:
            header = "conditions.hpp" if SKIPS_THE_FILTER in made else "mutants.hpp"
            files[code.name] = code.wrapped(header)
    for name in sorted(filter(script_mutants.SCRIPT.fullmatch, staged.files)):
        script, in_it = staged.read(name) or b"", partial(number, name)
        last, lines = len(script.splitlines()), changes.lines(name, script) if changes else ()
        script = script_mutants.without_commands(script, lines, in_it)
        if name == script_mutants.START_UP:
            script += script_mutants.overriding(parameters or {}, partial(in_it, last))
        files |= {name: script} if script != staged.read(name) else {}
    description = {"patch": staged.description["patch"], "version": staged.description["version"]}
    return Staged(files, description | {"source_unknown": "the build holds mutants"}), mutants


def _changes(node: Node, owner: Node, is_the_filters: bool) -> Iterator[_Change]:
    """The mutations of a node: each is the node to wrap, the change in words, and the text before
    and after, in which # is the mutant's number."""
    quoted = _quoted(node)
    if node.type == "field_declaration":
        yield from _wrong_at_first(node)
    elif node.parent == owner and is_the_filters:
        if re.match(rb"void\s+\w+::filter\(", text_of(owner)):
            skip = "{ cbfgate::observe(); if (cbfgate::is_on(#)) return; "
            yield node, SKIPS_THE_FILTER, skip, " }"
    elif node.type == "expression_statement" and node.named_child_count:
        yield node, f"{quoted} is left out", "{ if (!cbfgate::is_on(#)) ", " }"
        if _PARAMETER.search(text_of(node)):
            yield node, f"{quoted} is run only once", "{ if (!cbfgate::is_spent<#>()) ", " }"
    for test in conditions(node):
        yield test, f"{_quoted(test)} is negated", "(cbfgate::is_on(#) != bool(", "))"
    if _is_handed_on(node) and not is_the_filters:
        yield node, f"{quoted} is a little off", "cbfgate::off(#, ", ", 0)"
    yield from _wrong_arithmetic(node)


def _is_handed_on(node: Node) -> bool:
    """Whether the node is a parameter's value or an assigned one. Around the filter, most code only
    copies values."""
    parent = node.parent
    if parent and parent.type == "assignment_expression":
        is_assigned = parent.child_by_field_name("right") == node
        return is_assigned and node.type not in ("initializer_list", "null", "number_literal")
    return bool(_PARAMETER.fullmatch(text_of(node)))


def _wrong_at_first(member: Node) -> Iterator[_Change]:
    kind, value = (member.child_by_field_name(part) for part in ("type", "default_value"))
    if value and value.type == "initializer_list":
        value = value.named_children[0] if value.named_child_count == 1 else None
    is_number = kind and re.fullmatch(_NUMBER, text_of(kind))
    if value and is_number and not re.match(rb"(const\s+)?static\b", text_of(member)):
        if re.fullmatch(rb"[0.]+f?|true|false", text_of(value)):
            yield value, f"{_quoted(member)} is a little off", "cbfgate::off(#, ", ", 0)"
        else:
            yield value, f"{_quoted(member)} is doubled", "cbfgate::times(#, 2, ", ", 0)"


def _wrong_arithmetic(node: Node) -> Iterator[_Change]:
    operator, right = node.child_by_field_name("operator"), node.child_by_field_name("right")
    quoted, sign = _quoted(node), operator.type if operator else ""
    if value := _real_initial_value(node):
        yield value, f"{quoted} is 10% too large", "cbfgate::times(#, 1.1f, ", ", 0)"
    elif right and sign == "<" and node.parent and node.parent.type == "for_statement":
        yield right, f"the loop on {quoted} ends one short", "cbfgate::one_less(#, ", ", 0)"
    elif right and sign in ("+", "-", "+=", "-="):
        yield right, f"{_quoted(right)} changes its sign", "cbfgate::times(#, -1, ", ", 0)"
    elif node.type == "unary_expression" and sign == "-":
        yield node, f"{quoted} changes its sign", "cbfgate::times(#, -1, ", ", 0)"
    elif right and sign in ("*", "/", "*=", "/=") and right.type != "number_literal":
        yield right, f"{_quoted(right)} is doubled", "cbfgate::times(#, 2, ", ", 0)"
    elif node.type == "number_literal" and re.search(r"[1-9].*\.|\..*[1-9]", quoted):
        yield node, f"{quoted} is doubled", "cbfgate::times(#, 2, ", ", 0)"


def _real_initial_value(node: Node) -> Node | None:
    """The initial value of a float or a vector of them, if it is given with an equals sign."""
    kind = node.parent.child_by_field_name("type") if node.parent else None
    if node.type != "init_declarator" or not (kind and re.fullmatch(_REAL, text_of(kind))):
        return None
    name, value = (node.child_by_field_name(part) for part in ("declarator", "value"))
    is_plain = name and name.type == "identifier" and value and not value.type.endswith("_list")
    return value if value and is_plain and not re.fullmatch(rb"[0.]+f?", text_of(value)) else None


def _quoted(node: Node) -> str:
    text = " ".join(text_of(node).decode(errors="replace").split())
    return f"`{text[:57] + '...' if len(text) > 60 else text}`"
