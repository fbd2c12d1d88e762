"""The closing table of margins and the last line, for the terminal and for Markdown."""

import re
from collections import Counter

from cbfgate.checks.result import CheckResult
from cbfgate.report.explain import explain, quantity
from cbfgate.report.verdict import RunVerdict

COLUMNS = (
    "flight",
    "verdict",
    "clearance",
    "barrier",
    "budget",
    "agreement",
    "progress",
    "evidence",
)
REHEARSAL = "rehearsal on the model rig: no firmware was flown"
CAPTION = "Margins to each limit; negative is a miss. The budget is host time, not board time."


def rows(run: RunVerdict) -> list[list[str]]:
    table = []
    for flight in run.flights:
        cells = [_cell(name, flight.checks.get(name)) for name in COLUMNS[2:]]
        is_control = flight.expects == "breach" and flight.verdict == "pass"
        table.append([flight.name, "pass (control)" if is_control else flight.verdict, *cells])
    return table


def _cell(name: str, check: CheckResult | None) -> str:
    if check is None or check.verdict == "inconclusive":
        return "?"
    if check.margin is None or name == "evidence":
        return "ok" if check.verdict == "pass" else "fail"
    return quantity(check.margin, check.unit, "+")


def last_line(run: RunVerdict) -> str:
    counts = Counter(flight.verdict for flight in run.flights)
    tally = f"{counts['pass']} pass, {counts['fail']} fail, {counts['inconclusive']} inconclusive"
    where = REHEARSAL if run.rig == "model" else f"{run.rig} rig, {run.filter} filter"
    return f"{run.verdict.upper()}: {tally} ({where})"


def reasons(run: RunVerdict) -> list[str]:
    return [explain(flight) for flight in run.flights if flight.verdict != "pass"] + run.problems


def to_markdown(run: RunVerdict) -> str:
    table = [COLUMNS, ["---"] * len(COLUMNS), *([_escaped(c) for c in row] for row in rows(run))]
    lines = [f"## {_escaped(last_line(run))}", "", *(f"| {' | '.join(row)} |" for row in table)]
    lines += ["", CAPTION]
    for reason in reasons(run):
        lines += ["", *(f"    {line}" for line in reason.splitlines())]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~#!$@\n\r]", lambda match: f"&#{ord(match[0])};", text)
