"""What a person sees: the banner, progress while flying, and the closing table."""

import re
import textwrap
from collections.abc import Sequence

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from cbfgate.config.options import Options
from cbfgate.report import card, changes, margins
from cbfgate.verdict.run import RunVerdict

STYLES = {"pass": "green", "fail": "bold red", "inconclusive": "yellow"}
_LOG_WIDTH, _TABLE_WIDTH = 200, 100
_NAMES_SHOWN = 30


def make_console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    return console


def say(console: Console, text: str, style: str = "") -> None:
    """Unwrapped, so that commands can be copied, and without a quoted log's escape codes."""
    plain = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f]", "", text)
    console.print(Text(plain, style=style), soft_wrap=True)


def show_banner(
    console: Console, options: Options, left_out: Sequence[str] = (), warnings: Sequence[str] = ()
) -> None:
    what = margins.rehearsal(options.rig, options.why_rehearsed)
    what = what or f"{options.rig} rig, {options.px4}"
    say(console, f"cbfgate: {what} ({options.filter} filter, seed {options.seed})", "bold")
    if left_out:
        more = " ... (all in verdict.json)" * (len(left_out) > _NAMES_SHOWN)
        names = " ".join(left_out[:_NAMES_SHOWN]) + more
        why = "of the hardware, or not in this autopilot"
        say(console, f"{len(left_out)} parameters left out, as {why}: {names}", "yellow")
    _show_warnings(console, warnings)


def show_verdict(console: Console, run: RunVerdict, location: object = None) -> None:
    if run.flights:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
        for index, heading in enumerate(margins.headings()):
            side: JustifyMethod = "left" if index < 2 else "right"
            table.add_column("\n".join(heading), justify=side, overflow="fold", no_wrap=index > 0)
        for flight, row in zip(margins.listed(run), margins.rows(run), strict=True):
            style = "" if flight.counts_as == "pass" else STYLES[flight.counts_as]
            table.add_row(*map(Text, row), style=style)
        console.line()
        console.print(table, width=min(console.width, _TABLE_WIDTH))
        for note in margins.notes(run):
            say(console, "\n" + textwrap.fill(note, _TABLE_WIDTH))
        console.line()
    _show_changes(console, run)
    for reason in margins.reasons(run):
        say(console, reason + "\n")
    for line in (lines := card.to_text(run)):
        is_item = line.startswith(" ")
        say(
            console,
            textwrap.fill(line, _TABLE_WIDTH, subsequent_indent="    "),
            "bold" * (not is_item),
        )
    if lines:
        console.line()
    _show_warnings(console, run.warnings)
    for step in margins.next_steps(run, location):
        say(console, step, "bold")
    if location:
        say(console, f"Results: {location} (open report.html)")
    say(console, margins.last_line(run), STYLES[run.verdict])


def _show_warnings(console: Console, warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(console, f"Warning: {warning}", "yellow")


def _show_changes(console: Console, run: RunVerdict) -> None:
    for headline in changes.headlines(run):
        say(console, headline + "\n", "bold")
    if moved := changes.rows(run):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
        for index, heading in enumerate(changes.HEADINGS):
            table.add_column(heading, justify="left" if index < 2 else "right", overflow="fold")
        for row in moved:
            table.add_row(*map(Text, row))
        console.print(table)
        console.line()
    if caption := changes.caption(run):
        say(console, caption + "\n")
