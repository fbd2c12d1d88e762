"""Marks which lines and branches of the filter's code are run. The marks go into our copy alone."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from tree_sitter import Node

from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.firmware.compiler import compile_firmware
from cbfgate.firmware.filter_code import HEADERS, CodeFile, code_files, conditions, text_of
from cbfgate.firmware.marks import FIRST_HELD
from cbfgate.firmware.staging import Staged

_BLOCK = 512  # a file takes whole blocks of slots, so an edit seldom renumbers the other files
_CONTEXT_LINES = 2


def compile_with_probes(staged: Staged, name: str, show: Show) -> Path:
    """Code that the probes break is built without them, and its coverage is then unknown."""
    try:
        return compile_firmware(with_probes(staged), name, show)
    except InputError as error:
        if "does not compile" not in str(error):
            raise
    show("that failed; trying without the probes that measure coverage")
    why = "the filter's code does not compile with the probes"
    return compile_firmware(_without_probes(staged, why), name, show)


def _without_probes(staged: Staged, why: str) -> Staged:
    return Staged(staged.files, staged.description | {"why_no_coverage": why})


def with_probes(staged: Staged) -> Staged:
    if not staged.description["patch"]:
        return staged
    files = staged.files | {f"{HEADERS}/probes.hpp": Path(__file__).with_suffix(".hpp")}
    probes: list[dict[str, Any]] = []
    sources: dict[str, dict[int, str]] = {}
    for code in code_files(staged):
        last_slot = probes[-1]["slot"] if probes else 0
        found = _plant(code, (last_slot // _BLOCK + 1) * _BLOCK)
        if not found:
            continue
        if found[-1]["slot"] >= FIRST_HELD:
            return _without_probes(staged, f"the filter's code needs over {FIRST_HELD:,} probes")
        files[code.name] = code.wrapped("probes.hpp")
        probes += found
        near = {p["line"] + k for p in found for k in range(-_CONTEXT_LINES, _CONTEXT_LINES + 1)}
        lines = enumerate(code.content.decode(errors="replace").split("\n"), start=1)
        sources[code.name] = {
            n: text.rstrip() for n, text in lines if n in near or not code.is_caller
        }
    return Staged(files, staged.description | {"coverage": {"probes": probes, "sources": sources}})


def _plant(code: CodeFile, first_slot: int) -> list[dict[str, Any]]:
    probes: list[dict[str, Any]] = []
    seen: Counter[str] = Counter()

    def add(node: Node, kind: str) -> int:
        text = re.sub(r"\s+", " ", text_of(node).decode(errors="replace").partition("\n")[0])[:100]
        seen[f"{kind} {text}"] += 1
        place = {
            "file": code.name,
            "line": node.start_point[0] + 1,
            "slot": first_slot + len(probes),
        }
        probes.append(place | {"kind": kind, "text": text, "nth": seen[f"{kind} {text}"]})
        return first_slot + len(probes) - 1

    for function in code.functions():
        body = function.child_by_field_name("body") or function
        # A choice in a one-line helper of a header stands for an instruction, such as a minimum.
        is_helper = code.name.endswith("hpp") and [n.type for n in body.named_children] == [
            "return_statement"
        ]
        for node in code.nodes(function):
            if _is_a_step(node):
                code.wrap(node, f"cbfgate::mark({add(node, 'line')}); ")
            for test in () if is_helper else conditions(node):
                slot, _ = add(test, "true"), add(test, "false")
                code.wrap(test, f"cbfgate::branch({slot}, bool(", "))")
    return probes


def _is_a_step(node: Node) -> bool:
    """A statement in a list of them, before which another can be put."""
    is_statement = node.type == "declaration" or node.type.endswith(("_statement", "_loop"))
    lists = ("compound_statement", "case_statement")
    return (
        is_statement and node.type not in lists and bool(node.parent and node.parent.type in lists)
    )
