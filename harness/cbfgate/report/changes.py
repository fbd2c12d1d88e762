"""A comparison with a baseline, in words and as a table."""

from collections import Counter

from cbfgate.checks import _acceptance
from cbfgate.config._measures import Rank, kind_of
from cbfgate.verdict.changes import Change, Move
from cbfgate.verdict.explain import quantity
from cbfgate.verdict.run import RunVerdict

HEADINGS = ("flight", "measure", "baseline", "now", "change", "noise")
BRIEF_ROWS = 5
_MOST_ROWS, _ROWS_OF_A_MEASURE = 12, 3
_LEAST_SHOWN = 0.01  # as a share of the noise


def first_differing(run: RunVerdict) -> str | None:
    """The flight that parts from the baseline soonest, which is the shortest to study."""
    found = {name: c.difference for name, c in _changes(run).items() if c.kind == "differs"}
    return min(found, key=lambda n: d.from_s if (d := found[n]) else float("inf"), default=None)


def headlines(run: RunVerdict) -> list[str]:
    if not (run.comparison and run.flights):
        return []
    changes, total = _changes(run), len(run.flights)
    counts = Counter(change.kind for change in changes.values())
    lines = []
    if counts["same"] == total:
        subject = "firmware" if run.firmware_flown else "rehearsal"
        flights = "the flight is" if total == 1 else f"all {total} flights are"
        lines.append(
            f"The {subject} flies exactly as before: {flights} the baseline's, bit for bit."
        )
    elif first := first_differing(run):
        lines.append(
            f"Flights that differ from the baseline: {counts['differs']} of {total}, with "
            f"{counts['same']} exactly the same. The first difference is in "
            f"{first}{_where(changes[first])}."
        )
    elif counts["same"]:
        lines.append(f"Flights that are the baseline's, bit for bit: {counts['same']} of {total}.")
    reasons = Counter(c.why_unknown for c in changes.values() if c.kind == "unknown")
    lines += [f"Flights not compared exactly, {n} of {total}: {why}." for why, n in reasons.items()]
    if left := len(run.comparison.not_flown):
        lines.append(f"Flights of the baseline that this run did not fly: {left}.")
    return lines + run.comparison.notes


def of_flight(run: RunVerdict, name: str) -> str:
    if not (change := _changes(run).get(name)):
        return ""
    if change.kind == "unknown":
        return f"Not compared exactly: {change.why_unknown}."
    is_same = change.kind == "same"
    return "Exactly as in the baseline." if is_same else f"Parts from the baseline{_where(change)}."


def rows(run: RunVerdict) -> list[list[str]]:
    """The margins that moved most. A loss of safety comes first, whatever else moved more."""
    moves, shown = [], Counter[str]()
    for id_, name, move in _ranked_moves(run):
        shown[id_] += 1
        if shown[id_] <= _ROWS_OF_A_MEASURE:
            moves.append((name, move))
    return [
        [
            name,
            move.label,
            quantity(move.before, move.unit),
            quantity(move.now, move.unit),
            f"{quantity(abs(move.loss), move.unit)} {'worse' if move.loss > 0 else 'better'}",
            quantity(move.noise, move.unit),
        ]
        for name, move in moves[:_MOST_ROWS]
    ]


def places(run: RunVerdict) -> dict[str, int]:
    """Numbers the flights whose margins moved, from the one that lost most safety."""
    names = dict.fromkeys(name for _, name, _ in _ranked_moves(run))
    return {name: place for place, name in enumerate(names)}


def _ranked_moves(run: RunVerdict) -> list[tuple[str, str, Move]]:
    """The margins that moved, each with its measure's id and its flight's name. Regressions come
    first, by how much they harm, then the other moves of clearance and barrier, then the rest."""

    def order(item: tuple[str, str, Move]) -> tuple[int, int, float]:
        rank, weight = kind_of(item[0]).rank, _weight(item[2])
        if weight > 1:
            return 0, -rank, -weight
        return 1 if rank >= Rank.MARGIN else 2, 0, -abs(weight)

    changes, found = _changes(run), []
    for flight in (flight for flight in run.flights if flight.name in changes):
        ids = {measure.label: id_ for id_, measure in _acceptance.measures(flight)}
        moves = [move for move in changes[flight.name].moves if abs(_weight(move)) > _LEAST_SHOWN]
        found += [(ids.get(move.label, move.label), flight.name, move) for move in moves]
    return sorted(found, key=order)


def caption(run: RunVerdict) -> str:
    if rows(run):
        return (
            "The margins that moved most. One that is worse by more than its noise fails the run."
        )
    return "No margin has moved by a hundredth of its noise." if first_differing(run) else ""


def _changes(run: RunVerdict) -> dict[str, Change]:
    found = run.comparison.flights if run.comparison else {}
    return {flight.name: found[flight.name] for flight in run.flights if flight.name in found}


def _weight(move: Move) -> float:
    return move.loss / move.noise if move.noise else 0.0


def _where(change: Change) -> str:
    if not (found := change.difference):
        return ""
    when = f"between {found.from_s:.1f} and {found.until_s:.1f} s"
    when = f"at {found.from_s:.3f} s" if found.from_s == found.until_s else when
    values = f": {found.values}" if found.values else ""
    return f", {when}, in {', '.join(found.quantities)}{values}"
