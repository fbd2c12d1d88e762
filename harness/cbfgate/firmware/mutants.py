"""Faults made from the filter's own source by rule, all compiled into one build."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from tree_sitter import Node

from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.firmware.compiler import compile_firmware
from cbfgate.firmware.filter_code import HEADERS, CodeFile, code_files, conditions, text_of
from cbfgate.firmware.marks import FIRST_HELD
from cbfgate.firmware.staging import Staged

# A fault may act only while one of these holds. Each is an expression within mutants.hpp.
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
_FIRST_NUMBER, _MOST_REPAIRS = 16, 20


@dataclass(frozen=True)
class Mutant:
    number: int
    file: str
    line: int
    change: str
    condition: str = ""

    @property
    def switch(self) -> str:
        return f"{self.number},{['', *CONDITIONS].index(self.condition)}"

    @property
    def needed_marks(self) -> set[int]:
        """A healthy flight that lacks one of these would fly just the same with this mutant."""
        return {self.number, FIRST_HELD + ["", *CONDITIONS].index(self.condition)} - {FIRST_HELD}

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.change}" + f", {self.condition}" * bool(
            self.condition
        )


def compile_mutants(staged: Staged, name: str, show: Show) -> tuple[Path, list[Mutant]]:
    """A line whose mutants do not compile is left as it is."""
    spared: set[tuple[str, int]] = set()
    while True:
        mutated, mutants = with_mutants(staged, spared)
        try:
            return compile_firmware(mutated, f"{name} with mutants", show), mutants
        except InputError as error:
            named = {(m.file, m.line) for m in mutants if f"{m.file}:{m.line}:" in str(error)}
            if not named or len(spared) >= _MOST_REPAIRS:
                raise
            show("leaving out " + ", ".join(f"{file}:{line}" for file, line in named))
            spared |= named


def with_mutants(
    staged: Staged, spared: Collection[tuple[str, int]] = ()
) -> tuple[Staged, list[Mutant]]:
    here = Path(__file__).parent
    header = (
        (here / "mutants.hpp")
        .read_text()
        .replace("/* CONDITIONS */", ", ".join(CONDITIONS.values()))
    )
    files = staged.files | {f"{HEADERS}/probes.hpp": here / "probes.hpp"}
    files[f"{HEADERS}/mutants.hpp"] = header.encode()
    mutants: list[Mutant] = []
    for code in code_files(staged):
        for function in code.functions():
            for node, change, before, after in _changes(code, function):
                if (code.name, line := node.start_point[0] + 1) not in spared:
                    mutants.append(Mutant(_FIRST_NUMBER + len(mutants), code.name, line, change))
                    code.wrap(
                        node,
                        *(part.replace("#", str(mutants[-1].number)) for part in (before, after)),
                    )
        files[code.name] = code.wrapped("mutants.hpp")
    description = {"patch": staged.description["patch"], "version": staged.description["version"]}
    return Staged(files, description | {"source_unknown": "the build holds mutants"}), mutants


def _changes(code: CodeFile, function: Node) -> Iterator[tuple[Node, str, str, str]]:
    """A node, what is done to it, and the text around it, in which # is the mutant's number."""
    body = function.child_by_field_name("body") or function
    if re.match(rb"void\s+\w+::filter\(", text_of(function)):
        yield body, SKIPS_THE_FILTER, "{ cbfgate::observe(); if (cbfgate::is_on(#)) return; ", " }"
    for node in code.nodes(function):
        quoted = _quoted(node)
        if node.type == "expression_statement" and node.named_child_count:
            is_the_filters = not code.is_caller or re.search(r"(?i)cbf", quoted)
            if is_the_filters and not re.match(r"`(PX4_|perf_)", quoted):
                yield node, f"{quoted} is left out", "{ if (!cbfgate::is_on(#)) ", " }"
        if code.is_caller:
            continue
        for test in conditions(node):
            yield test, f"{_quoted(test)} is negated", "(cbfgate::is_on(#) != bool(", "))"
        operator, right = node.child_by_field_name("operator"), node.child_by_field_name("right")
        sign = operator.type if operator else ""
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
    """Of a float or a vector of them, if it is given with an equals sign."""
    kind = node.parent.child_by_field_name("type") if node.parent else None
    if node.type != "init_declarator" or not (kind and re.fullmatch(_REAL, text_of(kind))):
        return None
    name, value = (node.child_by_field_name(part) for part in ("declarator", "value"))
    is_plain = name and name.type == "identifier" and value and not value.type.endswith("_list")
    return value if value and is_plain and not re.fullmatch(rb"[0.]+f?", text_of(value)) else None


def _quoted(node: Node) -> str:
    text = " ".join(text_of(node).decode(errors="replace").split())
    return f"`{text[:57] + '...' if len(text) > 60 else text}`"
