"""The closing table of margins and the last line, for the terminal and for Markdown."""

import re
from collections import Counter

from cbfgate.checks.result import CheckResult
from cbfgate.config.options import REHEARSALS
from cbfgate.verdict.explain import explain, quantity, status
from cbfgate.verdict.run import RunVerdict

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


def rehearsal(rig: str, why: str) -> str:
    """Empty for a rig that flies firmware."""
    said = REHEARSAL.replace("model", rig) + f", because {why}" * bool(why)
    return said if rig in REHEARSALS else ""


def rows(run: RunVerdict) -> list[list[str]]:
    table = []
    for flight in run.flights:
        cells = [
            "not judged" if name in flight.not_judged else _cell(name, flight.checks.get(name))
            for name in COLUMNS[2:]
        ]
        table.append([flight.name, status(flight), *cells])
    return table


def _cell(name: str, check: CheckResult | None) -> str:
    if check is None or check.verdict == "inconclusive":
        return "?"
    if check.margin is None or name == "evidence":
        return "ok" if check.verdict == "pass" else "fail"
    return quantity(check.margin, check.unit, "+")


def last_line(run: RunVerdict) -> str:
    counts: Counter[str] = Counter(
        "known" if status(flight) == "known failure" else flight.counts_as for flight in run.flights
    )
    tally = f"{counts['pass']} pass, {counts['fail']} fail, {counts['inconclusive']} inconclusive"
    tally += f", {counts['known']} known to fail" * bool(counts["known"])
    tally += ", and a slower filter" * bool(run.regressions)
    flown = "a log" if run.rig == "log" else f"{run.rig} rig"
    where = rehearsal(run.rig, run.why_rehearsed) or f"{flown}, {run.filter} filter"
    return f"{run.verdict.upper()}: {tally} ({where})"


def reasons(run: RunVerdict) -> list[str]:
    misses = [explain(f) for f in run.flights if f.verdict != "pass" or f.regressions]
    gaps = [f"not judged: {name}: {why}" for f in run.flights for name, why in f.not_judged.items()]
    notes = [f.reason for f in run.flights if f.not_judged and f.reason and f.verdict == "pass"]
    return misses + gaps + notes + run.regressions + run.problems


def caption(run: RunVerdict) -> str:
    clock = "as the firmware logged it" if run.rig == "log" else "host time, not board time"
    return f"Margins to each limit; negative is a miss. The budget is {clock}."


def to_markdown(run: RunVerdict) -> str:
    table = [COLUMNS, ["---"] * len(COLUMNS), *([_escaped(c) for c in row] for row in rows(run))]
    lines = [f"## {_escaped(last_line(run))}", "", *(f"| {' | '.join(row)} |" for row in table)]
    lines += ["", caption(run)]
    for reason in reasons(run):
        lines += ["", *(f"    {line}" for line in reason.splitlines())]
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~#!$@\n\r]", lambda match: f"&#{ord(match[0])};", text)
