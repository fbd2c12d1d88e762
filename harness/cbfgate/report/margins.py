"""The table of margins, the reasons for a verdict and its last line, as text."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from cbfgate.checks import _acceptance
from cbfgate.checks.judge import ONLY_MEMORY
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config.options import IN_GAZEBO, REHEARSALS
from cbfgate.filters import registry
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.explain import KNOWN_TO_FAIL, explain, status
from cbfgate.verdict.run import CUT_SHORT, RunVerdict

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
_SHARE = "of limit"
_UNITS = {
    "clearance": "m",
    "barrier": "m²/s",
    "budget": "ms",
    "agreement": _SHARE,
    "progress": _SHARE,
}
_OF_THE_FILTER = ("barrier", "budget", "agreement")
REHEARSAL = "rehearsal on the model rig: no firmware was flown"


def rehearsal(rig: str, why: str) -> str:
    """The words that mark a rehearsal. Empty for a rig that flies firmware."""
    said = REHEARSAL.replace("model", rig) + (f", because {why}" if why else "")
    return said if rig in REHEARSALS else ""


def filter_in_words(name: str) -> str:
    return f"{registry.in_words(name)} filter"


def headings() -> list[tuple[str, str]]:
    """Each column's name, and the one unit of its cells."""
    return [(name, _UNITS.get(name, "")) for name in COLUMNS]


def rows(run: RunVerdict) -> list[list[str]]:
    return [
        [flight.name, status(flight), *(_cell(name, flight) for name in COLUMNS[2:])]
        for flight in listed(run)
    ]


def listed(run: RunVerdict) -> list[FlightResult]:
    """The flights that have a row. One line tells of all those that a run was cut short of."""
    return [flight for flight in run.flights if flight.reason != CUT_SHORT]


def _cell(name: str, flight: FlightResult) -> str:
    check = flight.checks.get(name)
    if name in flight.not_judged or (flight.expects == "breach" and name in _OF_THE_FILTER):
        return "n/a"
    if check is None or check.verdict == "inconclusive":
        return "unsure"
    margins = [margin for m in check.measures if (margin := _margin(name, m)) is not None]
    if not margins or (check.verdict == "fail") != (min(margins) < 0):
        return "ok" if check.verdict == "pass" else "fail"
    return _share(min(margins)) if _UNITS[name] == _SHARE else f"{min(margins):+.2f}"


def _share(margin: float) -> str:
    """A margin as a percentage of its limit, given exactly only up to 100%."""
    return ">+100%" if margin > 1 else "<-100%" if margin < -1 else f"{margin:+.0%}"


def _margin(name: str, measure: Measure) -> float | None:
    """A measure's margin in the unit of its column, if it can be given in that."""
    if measure.margin is None or name not in _UNITS:
        return None
    if _UNITS[name] == _SHARE:
        return measure.margin / abs(measure.limit) if measure.limit else None
    scales = {"clearance": {"m": 1}, "barrier": {"": 1, "m^2/s": 1}, "budget": {"s": 1000}}[name]
    return measure.margin * scales[measure.unit] if measure.unit in scales else None


def last_line(run: RunVerdict) -> str:
    counts: Counter[str] = Counter(
        "known" if status(flight) == KNOWN_TO_FAIL else flight.counts_as for flight in run.flights
    )
    tally = f"{counts['pass']} pass, {counts['fail']} fail, {counts['inconclusive']} inconclusive"
    tally += f", {counts['known']} {KNOWN_TO_FAIL}" if counts["known"] else ""
    tally += f", {len(run.not_flown)} not flown" if run.not_flown else ""
    tally += ", too many failed sorties" if run.excesses else ""
    tally += ", and a slower filter" if run.regressions else ""
    tally += f"; board: {run.board.verdict}" if run.board and run.board.check else ""
    flown = "a log" if run.rig == "log" else f"{run.rig} rig"
    where = rehearsal(run.rig, run.why_rehearsed) or f"{flown}, {filter_in_words(run.filter)}"
    hits = sum(map(_acceptance.has_hit, (f for f in run.flights if f.expects != "breach")))
    in_gazebo = sum((flight.rig or run.rig) in IN_GAZEBO for flight in run.flights)
    facts = f"{hits} of {len(run.flights)} flights hit something"
    facts += "" if run.rig == "log" else f", {in_gazebo} flew in Gazebo"
    return f"{run.verdict.upper()}: {tally} ({where}); {facts}"


def only_flags(flags: Sequence[str], names: Sequence[str]) -> list[str]:
    """The flags of those names, each followed by its value."""
    return [word for pair in pairwise(flags) if pair[0] in names for word in pair]


def next_steps(run: RunVerdict, folder: object = None, flags: Sequence[str] = ()) -> list[str]:
    """How to accept what a red run failed, and to stop accepting what a run survived. `flags` are
    those that the run was started with."""
    kept = only_flags(flags, ("--config", "--filter"))
    command, steps = shlex.join(["cbfgate", "accept", str(folder or "RUN_DIR"), *kept]), list[str]()
    if run.rig == "log" or not run.scope or run.settings.limits == run.settings.limits.strict():
        return steps
    failed = [f for f in run.flights if f.verdict == "fail" and not (f.known_failure or f.unproven)]
    if run.excesses or any(map(_acceptance.may_be_accepted, failed)):
        steps.append(f"If your team accepts these failures, write them down for review: {command}")
    if mended := [flight.name for flight in run.flights if _acceptance.is_good_news(flight)]:
        steps.append(
            f"Good news: better than expected in {', '.join(mended)}. To keep it so, tighten your "
            f"expectations: {command} --tighten"
        )
    return steps


def reasons(run: RunVerdict) -> list[str]:
    """Everything that a run has to explain, in full."""
    misses = [explain(flight) for flight in listed(run) if flight.counts_as != "pass"]
    board = [describe_board(run.board)] if run.flights and run.rig != "log" else []
    return [*misses, *side_notes(run), *board, *faults_of_the_run(run)]


def faults_of_the_run(run: RunVerdict) -> list[str]:
    """What keeps a run from passing, and is no single flight's failure."""
    found = run.excesses + run.regressions + run.problems
    if unflown := [flight.name for flight in run.flights if flight.reason == CUT_SHORT]:
        named = f"{unflown[0]} was" if len(unflown) == 1 else f"{len(unflown)} flights were"
        return [f"INCONCLUSIVE {named} {CUT_SHORT}", *found]
    return found


def side_notes(run: RunVerdict) -> list[str]:
    """What was not judged or not flown, and what only a baseline accepts."""
    unjudged = (pair for flight in run.flights for pair in flight.not_judged.items())
    gaps = [f"not judged: {name}: {why}" for name, why in unjudged if why != ONLY_MEMORY]
    notes = [
        f"{f.name}: {f.reason}"
        for f in run.flights
        if f.reason and f.verdict == "pass" and f.expects != "breach"
    ]
    for why in dict.fromkeys(run.not_flown.values()):
        names = [name for name, own in run.not_flown.items() if own == why]
        notes.append(f"not flown: {', '.join(names)}: {why}")
    if idle := _idle_entries(run):
        notes.append(f"in your expectations, but not among these flights: {', '.join(idle)}")
    known = [f for f in run.flights if status(f) == KNOWN_TO_FAIL and not f.is_expected]
    return [*dict.fromkeys(gaps), *notes, *map(explain, known)]


def _idle_entries(run: RunVerdict) -> list[str]:
    """The team's entries that match no flight. Only a whole suite can tell a misspelt name."""
    if not (run.expectations and run.scope) or run.scope.keyword or run.scope.paths:
        return []
    return run.expectations.unmatched(run.selected)


def caption(run: RunVerdict) -> str:
    clock = "as the firmware logged it" if run.rig == "log" else "host time, not board time"
    return f"Margins to each limit; negative is a miss. The budget is {clock}."


def envelope(run: RunVerdict) -> str:
    """The conditions flown, as a sentence. Empty if no flight that passed saw the filter at
    work."""
    parts = []
    for key, values in run.envelope.items():
        name, unit = re.split(r"_(?=(?:m_s|m|s|deg)$)|$", key, maxsplit=1)
        if values and isinstance(values[0], str):
            parts.append(f"{name} {' '.join(map(str, values))}")
        elif values:
            parts.append(f"{name} {values[0]:g} to {values[1]:g} {unit.replace('_', '/')}".strip())
    joined = re.sub(r"(?<=[a-z])_(?=[a-z])", " ", "; ".join(parts))
    return f"Flown with points in view: {joined}." if parts else ""


def notes(run: RunVerdict) -> list[str]:
    """The table's caption, and what the flights covered of the filter's code."""
    why = "only `cbfgate build` adds its probes, and only to a filter whose source it is told"
    why = (run.firmware or {}).get("why_no_coverage", why)
    is_expected = run.firmware_flown and run.rig != "log"
    unmeasured = f"Coverage was not measured: {why}." if is_expected else ""
    coverage = run.coverage.summary() if run.coverage else unmeasured
    return [note for note in (caption(run), run.sensors, coverage) if note]


def markdown_table(heads: Sequence[str], body: list[list[str]]) -> list[str]:
    table = [heads, ["---"] * len(heads), *([escaped(cell) for cell in row] for row in body)]
    return [f"| {' | '.join(row)} |" for row in table]


def escaped(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~#!$@\n\r]", lambda match: f"&#{ord(match[0])};", text)
