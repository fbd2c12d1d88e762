"""What a person sees on a terminal: the banner, and the verdict on one screen or in full."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from cbfgate.config.options import Options
from cbfgate.report import _brief, card, changes, margins
from cbfgate.verdict.run import RunVerdict

STYLES = {"pass": "green", "fail": "bold red", "inconclusive": "yellow"}
_LOG_WIDTH, _TABLE_WIDTH = 200, 100
_NAMES_SHOWN = 30


class Screen(Console):
    """A console that knows whether the user asked for --verbose."""

    is_verbose = False


def is_verbose(console: Console) -> bool:
    return isinstance(console, Screen) and console.is_verbose


def make_console(stderr: bool = False, verbose: bool = False) -> Screen:
    console = Screen(stderr=stderr, markup=False, highlight=False, emoji=False)
    console.is_verbose = verbose
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    return console


def say(console: Console, text: str, style: str = "") -> None:
    """Prints text unwrapped, so that commands can be copied, and without a quoted log's escape
    codes."""
    plain = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f]", "", text)
    console.print(Text(plain, style=style), soft_wrap=True)


def show_banner(
    console: Console, options: Options, left_out: Sequence[str] = (), warnings: Sequence[str] = ()
) -> None:
    what = margins.rehearsal(options.rig, options.why_rehearsed)
    what = what or f"{options.rig} rig, {options.px4}"
    flown = margins.filter_in_words(options.filter)
    say(console, f"cbfgate: {what} ({flown}, seed {options.seed})", "bold")
    if left_out:
        is_listed = is_verbose(console) or len(left_out) <= _NAMES_SHOWN
        names = " ".join(left_out) if is_listed else "--verbose and verdict.json name them"
        why = "of the hardware, or not in this autopilot"
        say(console, f"{len(left_out)} parameters left out, as {why}: {names}", "yellow")
    _show_warnings(console, warnings)


def show_verdict(
    console: Console, run: RunVerdict, location: object = None, flags: Sequence[str] = ()
) -> None:
    """Prints the verdict on one screen, or in full under --verbose. `location` is the run's folder,
    and `flags` are those that the run was started with."""
    in_full = is_verbose(console)
    console.line()
    if run.flights and (in_full or len(run.flights) <= _brief.FEW_FLIGHTS):
        _show_margins(console, run)
        for note in margins.notes(run) if in_full else [margins.caption(run)]:
            say(console, note)
        console.line()
    reasons = margins.reasons(run) if in_full else [*_brief.what_failed(run), *_brief.remarks(run)]
    for reason in reasons:
        say(console, reason + "\n" if "\n" in reason or reason == reasons[-1] else reason)
    _show_changes(console, run)
    if sections := card.sections(run) if in_full else _brief.what_it_hits(run):
        show_sections(console, sections)
        if hint := _brief.about_the_hardened_filter(run):
            say(console, hint)
        console.line()
    _show_warnings(console, run.warnings)
    say(console, _brief.answer(run), "bold")
    for step in _brief.next_commands(run, location, flags):
        say(console, step)
    if location and (failed := _brief.failures(run)):
        page = (Path(str(location)) / "report.html").absolute().as_uri()
        say(console, f"Next, see the worst flight: {page}#{_brief.anchors(run)[failed[0].name]}")
    if location:
        more = "" if in_full else "; --verbose prints more"
        say(console, f"Results: {location} (open report.html{more})")
    say(console, margins.last_line(run), STYLES[run.verdict])


def show_sections(console: Console, sections: Mapping[str, Sequence[str]]) -> None:
    """Prints lines under headings. A single line follows its heading on the same row."""
    for heading, lines in sections.items():
        if len(lines) == 1:
            say(console, f"{heading}: {lines[0]}")
            continue
        say(console, f"{heading}:")
        for line in lines:
            width = console.width if console.is_terminal else len(line) + 4
            say(console, textwrap.fill(f"  - {line}", width, subsequent_indent="    "))


def _show_margins(console: Console, run: RunVerdict) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, heading in enumerate(margins.headings()):
        side: JustifyMethod = "left" if index < 2 else "right"
        table.add_column("\n".join(heading), justify=side, overflow="fold", no_wrap=index > 0)
    for flight, row in zip(margins.listed(run), margins.rows(run), strict=True):
        style = "" if flight.counts_as == "pass" else STYLES[flight.counts_as]
        table.add_row(*map(Text, row), style=style)
    console.print(table, width=min(console.width, _TABLE_WIDTH))


def _show_warnings(console: Console, warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(console, f"Warning: {warning}", "yellow")


def _show_changes(console: Console, run: RunVerdict) -> None:
    for headline in (headlines := changes.headlines(run)):
        say(console, headline, "bold")
    if moved := changes.rows(run)[: None if is_verbose(console) else changes.BRIEF_ROWS]:
        table = Table(box=None, padding=(0, 0, 0, 2))
        for index, heading in enumerate(changes.HEADINGS):
            table.add_column(heading, justify="left" if index < 2 else "right", overflow="fold")
        for row in moved:
            table.add_row(*map(Text, row))
        console.print(table)
    if caption := changes.caption(run):
        say(console, caption)
    if headlines:
        console.line()
