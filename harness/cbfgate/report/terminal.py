"""What a person sees: the banner, progress while flying, and the closing table."""

import re
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cbfgate.config.options import Options
from cbfgate.report import margins
from cbfgate.verdict.run import RunVerdict

STYLES = {"pass": "green", "fail": "bold red", "inconclusive": "yellow"}
_LOG_WIDTH = 200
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


def show_banner(console: Console, options: Options, left_out: Sequence[str] = ()) -> None:
    what = margins.rehearsal(options.rig, options.why_rehearsed)
    what = what or f"{options.rig} rig, {options.px4}"
    say(console, f"cbfgate: {what} ({options.filter} filter, seed {options.seed})", "bold")
    if left_out:
        more = " ... (all in verdict.json)" * (len(left_out) > _NAMES_SHOWN)
        names = " ".join(left_out[:_NAMES_SHOWN]) + more
        why = "of the hardware, or not in this autopilot"
        say(console, f"{len(left_out)} parameters left out, as {why}: {names}", "yellow")


def show_verdict(console: Console, run: RunVerdict, location: object = None) -> None:
    if run.flights:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=console.width < 140)
        for index, column in enumerate(margins.COLUMNS):
            table.add_column(column, justify="left" if index < 2 else "right", overflow="fold")
        for flight, row in zip(run.flights, margins.rows(run), strict=True):
            style = "" if flight.counts_as == "pass" else STYLES[flight.counts_as]
            table.add_row(*map(Text, row), style=style)
        console.print(table)
        say(console, margins.caption(run) + "\n")
    for reason in margins.reasons(run):
        say(console, reason + "\n")
    if location:
        say(console, f"Results: {location} (open report.html)")
    say(console, margins.last_line(run), STYLES[run.verdict])
