"""Several filters' runs of the same flights, as one table and one page."""

from collections.abc import Callable, Mapping
from importlib import resources
from itertools import cycle
from pathlib import Path

import jinja2
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cbfgate.base.files import read_text
from cbfgate.record.data import Record
from cbfgate.report import margins
from cbfgate.verdict.outline import outline
from cbfgate.verdict.run import RunVerdict

PAGE, SUMMARY = "report.html", "summary.md"
CAPTION = "Each cell gives the flight's verdict and its least distance to an obstacle."
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
Runs = Mapping[str, RunVerdict]  # by the filter's name


def is_ours(path: Path) -> bool:
    """Whether the file is the page or the summary of a comparison."""
    return CAPTION.partition("'")[0] in read_text(path)  # the page escapes the apostrophe


def rows(runs: Runs) -> list[list[str]]:
    names = dict.fromkeys(name for run in runs.values() for name in run.selected)
    table = [[name, *(_cell(run, name) for run in runs.values())] for name in names]
    passed = (sum(f.verdict == "pass" for f in run.flights) for run in runs.values())
    totals = [f"{n} of {len(run.flights)}" for n, run in zip(passed, runs.values(), strict=True)]
    return [*table, ["passed", *totals]]


def _cell(run: RunVerdict, name: str) -> str:
    flight = next((flight for flight in run.flights if flight.name == name), None)
    if flight is None:
        return "not flown"
    if flight.expects == "breach" and flight.verdict == "pass":
        return "filter off"
    if not (clearance := flight.checks.get("clearance")):
        return flight.verdict
    is_hit = any(measure.key == "contact" for measure in clearance.measures)
    least_m = clearance.details.get("least_without_floor_m", clearance.value)
    distance = "hits" if is_hit else "" if least_m is None else f"{least_m:.2f} m"
    missed = [k for k, check in flight.checks.items() if check.verdict == flight.verdict != "pass"]
    verdict = flight.verdict + (f" ({', '.join(missed)})" if missed and not is_hit else "")
    return ", ".join(filter(None, (verdict, distance)))


def _caption(runs: Runs) -> str:
    rehearsals = dict.fromkeys(margins.rehearsal(run.rig, "") for run in runs.values())
    return CAPTION + "".join(f" This was a {said}." for said in rehearsals if said)


def show(console: Console, runs: Runs) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for heading in ("flight", *runs):
        table.add_column(Text(heading), overflow="fold")
    for row in rows(runs):
        table.add_row(*map(Text, row))
    console.line()
    console.print(table, Text(f"\n{_caption(runs)}\n"))


def to_markdown(runs: Runs) -> str:
    heads = [margins.escaped(name) for name in ("flight", *runs)]
    return "\n".join([*margins.markdown_table(heads, rows(runs)), "", _caption(runs), ""])


def to_html(runs: Runs, record_of: Callable[[str, str], Record | None]) -> str:
    colours = dict(zip(runs, cycle(_COLOURS), strict=False))

    def plot(flight: str) -> dict[str, object]:
        """The clearance from the end of the take-off on, for each filter."""
        curves = {}
        for name in runs:
            if (record := record_of(name, flight)) and (thinned := outline(record)):
                pairs = zip(thinned.time_s, thinned.clearance_m, strict=True)
                curves[name] = [(t - record.airborne_s, d) for t, d in pairs if t and d is not None]
        every = [point for curve in curves.values() for point in curve]
        end_s, top_m = (max((point[i] for point in every), default=0) or 1 for i in (0, 1))
        return {"flight": flight, "curves": curves, "end_s": end_s, "top_m": top_m}

    table = rows(runs)
    template = (resources.files("cbfgate.report") / "page" / "versus.html").read_text("utf-8")
    return (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            colours=colours,
            rows=table,
            caption=_caption(runs),
            plots=[plot(row[0]) for row in table[:-1]],
            limit_m=next(iter(runs.values())).settings.limits.clearance_m,
        )
    )
