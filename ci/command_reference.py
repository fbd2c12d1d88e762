"""Writes docs/commands.md from the command line's own definitions: `make docs`."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import typer

from cbfgate.commands.cli import app

PAGE = Path(__file__).resolve().parents[1] / "docs" / "commands.md"
_SHARED_BY = 3  # a flag of this many commands is described once
_OPENING = """\
[Manual](README.md) / Reference

# Commands

`make docs` writes this page from the code, and `cbfgate COMMAND --help` prints the same.
Every command exits 0 on a pass, 1 on a failure, 2 on bad input, and 3 if it is inconclusive.
"""


def page() -> str:
    commands = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    rows = {name: _rows(command) for name, command in commands.items()}
    uses = Counter(row for each in rows.values() for row in each if row[0].startswith("-"))
    shared = [row for row, count in uses.items() if count >= _SHARED_BY]
    blocks = [_OPENING.rstrip(), " · ".join(f"[{name}](#{name})" for name in commands)]
    for name, command in commands.items():
        blocks += [f"## {name}", " ".join(command.help.split())]
        if own := [row for row in rows[name] if row not in shared]:
            blocks.append(_table(own))
        if flags := [f"`{row[0].split()[0].rstrip(',')}`" for row in rows[name] if row in shared]:
            blocks.append(f"[Shared flags](#shared-flags): {', '.join(flags)}.")
    return "\n\n".join([*blocks, "## Shared flags", _table(shared)]) + "\n"


def _rows(command: Any) -> list[tuple[str, str]]:
    """Each argument and flag with its help. Typer's own wording varies between its releases."""
    context = typer.Context(command)
    return [(_usage(each, context), _meaning(each)) for each in command.params if not each.hidden]


def _usage(parameter: Any, context: typer.Context) -> str:
    choices = "".join(re.findall(r"[\w-]+(?:\|[\w-]+)+", parameter.get_help_record(context)[0])[:1])
    if parameter.param_type_name == "argument":
        return str(parameter.metavar or choices or parameter.name.upper())
    flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return flags if parameter.is_flag else f"{flags} {parameter.metavar or choices or 'N'}"


def _meaning(parameter: Any) -> str:
    default = getattr(parameter.default, "value", parameter.default)
    is_told = (
        isinstance(default, str | int | float | Path) and default is not False and default != ""
    )
    note = "[required]" if parameter.required else f"[default: {default}]" if is_told else ""
    return f"{parameter.help or ''} {note}".strip()


def _table(rows: list[tuple[str, str]]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"\s+", " ", text).replace("|", r"\|")

    lines = (f"| `{escaped(words)}` | {escaped(meaning)} |" for words, meaning in rows)
    return "\n".join(["| Argument | Meaning |", "|---|---|", *lines])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
