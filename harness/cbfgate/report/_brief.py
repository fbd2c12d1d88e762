"""What a run's one screen says. The terminal, the job summary and the report all draw on it."""

import os
import shlex
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult
from cbfgate.config._measures import Rank
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.filters.authors import ClosedForm
from cbfgate.report import card, changes, margins
from cbfgate.report._outcomes import CRASH, HIT, NEAR, outcome_of, severity, worst_miss
from cbfgate.verdict.board import describe_board
from cbfgate.verdict.explain import describe, explain, status
from cbfgate.verdict.run import RunVerdict

FEW_FLIGHTS = 8  # up to here, every flight has its own line
_IN_FULL, _IN_A_LINE, _CAUSES, _HAZARDS_IN_FULL, _NOTES = 3, 6, 3, 4, 6
_NAMES_WIDTH = 400
_OF_VERIFY = ("--params", "--param", "--config", "--filter")


def answer(run: RunVerdict) -> str:
    """The answer to "may I flash this?", as far as a run can give it."""
    if run.rig == "log":
        return "A log clears no firmware for flashing. It shows how that flight went."
    if run.verdict == "fail":
        return "Do not flash: something failed that nobody has accepted."
    if run.verdict == "inconclusive":
        return "Do not flash: this run does not show that the firmware is safe."
    if run.rig in REHEARSALS:
        return "Do not flash on this: it was a rehearsal, and no firmware was flown."
    if not _is_the_gate(run):
        return "Do not flash yet: these flights passed, but they are not the whole core suite."
    if any(danger.is_harm for danger in run.card.dangers):
        return "You may flash once `verify` agrees, if you keep clear of what it does not survive."
    return "You may flash once `verify` agrees."


def _is_the_gate(run: RunVerdict) -> bool:
    scope, flown = run.scope, {flight.name for flight in run.flights} | run.not_flown.keys()
    if not scope or scope.paths or scope.keyword:
        return False
    return scope.suite in ("core", "all") and flown >= set(run.selected)


def failures(run: RunVerdict) -> list[FlightResult]:
    """The flights that keep the run from passing, the worst first."""
    failed = (flight for flight in margins.listed(run) if flight.counts_as != "pass")
    places = changes.places(run)
    return sorted(failed, key=lambda f: (severity(f), places.get(f.name, len(places))))


def in_a_line(flight: FlightResult) -> str:
    """The worst that happened in a flight that does not count as a pass."""
    miss = worst_miss(flight)
    # A loss of safety since the baseline says more than a check that only follows from it.
    has_lost_safety = _acceptance.rank_of(flight) >= Rank.MARGIN and not flight.known_failure
    told = [describe(miss)] if miss and (has_lost_safety or not flight.regressions) else []
    unproven = [describe(m) for id_, m in _acceptance.measures(flight) if id_ in flight.unproven]
    lines = (*unproven, *told) if flight.known_failure else (*told, *unproven)
    return next(filter(None, (*lines, *flight.regressions, flight.reason)), "").partition("\n")[0]


def causes(run: RunVerdict) -> list[tuple[str, list[FlightResult]]]:
    """Each likely cause with the flights that point to it, the commonest first."""
    failed = failures(run)
    counts = Counter(cause for flight in failed for cause in flight.causes)
    return [(c, [f for f in failed if c in f.causes]) for c, _ in counts.most_common(_CAUSES)]


def what_failed(run: RunVerdict) -> list[str]:
    """The failures as text: a few in full. Of many, the worst get a line each, followed by their
    likely causes."""
    failed = failures(run)
    if len(failed) <= _IN_FULL:
        return [explain(flight) for flight in failed]
    most = FEW_FLIGHTS if len(failed) <= FEW_FLIGHTS else _IN_A_LINE
    lines = [f"{status(f).upper()} {f.name}: {in_a_line(f)}" for f in failed[:most]]
    if rest := failed[most:]:
        lines.append(f"... and {len(rest)} more")
    lines += [f"  likely cause: {cause} ({_count(flights)})" for cause, flights in causes(run)]
    if failed[0].repeat:
        lines.append(f"  repeat: {failed[0].repeat}")
    return ["\n".join(lines)]


def remarks(run: RunVerdict) -> list[str]:
    """All else that decides the verdict, and the first few notes on what was left out."""
    notes = margins.side_notes(run)
    if len(run.flights) > FEW_FLIGHTS and len(notes) > _NOTES:
        notes = [*notes[:_NOTES], f"... and {len(notes) - _NOTES} more notes"]
    board = [describe_board(run.board)] if run.flights and run.rig != "log" else []
    return [*notes, *board, *margins.faults_of_the_run(run)]


def what_it_hits(run: RunVerdict, width: int | None = _NAMES_WIDTH) -> dict[str, list[str]]:
    """The card, shortened: lines under headings. `width` bounds each list of hazards."""
    whole, dangers = card.sections(run), run.card.dangers
    if len(dangers) + len(run.card.guarded) <= _HAZARDS_IN_FULL:
        found = whole
    elif len(failures(run)) > _IN_FULL:  # they need the room
        found = {card.HARMS: _harms(run, _NAMES_WIDTH // 4)}
    else:
        guards = [*card.walls(run), f"{len(run.card.guarded)} hazards, which the report shows"]
        counted = sum(not (d.is_harm or d.ignores_pilot) for d in dangers)
        found = {
            card.GUARDS: guards if run.card.guarded else guards[:-1],
            card.HARMS: _harms(run, width),
            card.DISOBEYS: whole.get(card.DISOBEYS, []),
            card.STRAINS: [f"in {counted} hazards"] if counted else [],
            card.UNSURE: whole.get(card.UNSURE, []),
            card.SORTIES: whole.get(card.SORTIES, []),
        }
    return {heading: lines for heading, lines in found.items() if lines}


def _harms(run: RunVerdict, width: int | None) -> list[str]:
    by_name = {flight.name: flight for flight in run.flights}
    lines = []
    for outcome in (CRASH, HIT, NEAR):
        places = [
            card.where(danger)
            for danger in run.card.dangers
            if outcome_of(max(map(by_name.__getitem__, danger.flights), key=_acceptance.rank_of))
            == outcome
        ]
        if places:
            lines.append(f"{outcome.word}: {_first_of(places, width)}")
    return lines


def _first_of(names: Sequence[str], width: int | None) -> str:
    count = len(names)
    while width and count > 1 and len("; ".join(names[:count])) > width:
        count -= 1
    more = [f"and {len(names) - count} more"] if count < len(names) else []
    return "; ".join([*names[:count], *more])


def about_the_hardened_filter(run: RunVerdict) -> str:
    """Says how many of the hazards that harm the authors' filter the hardened one survives."""
    is_the_authors = run.filter in (registry.AUTHORS.name, ClosedForm.name)
    if run.verdict != "pass" or not is_the_authors:
        return ""
    shipped = {flight.name for flight in run.flights if flight.is_shipped and flight.is_expected}
    harms = [d for d in run.card.dangers if d.is_harm and shipped.issuperset(d.flights)]
    expected = _expected.shipped(registry.HARDENED)

    def is_harmed(name: str) -> bool:
        entry = expected.entry(name, run.rig in REHEARSALS)
        return bool(entry and entry.rank.is_harm)

    survived = sum(not any(map(is_harmed, danger.flights)) for danger in harms)
    if not survived:
        return ""
    return (
        f"On the shipped aircraft, the hardened filter survives {survived} of the {len(harms)} "
        "hazards that this one does not. To fly it, add --filter hardened."
    )


def next_commands(run: RunVerdict, folder: object = None, flags: Sequence[str] = ()) -> list[str]:
    """What to do now. `flags` are those that the run was started with."""
    steps = margins.next_steps(run, folder, flags)
    if run.verdict != "pass" or run.rig == "log":
        return [] if causes(run) else steps  # a fault with a likely cause is to be mended
    kept = margins.only_flags(flags, _OF_VERIFY)
    if run.rig in REHEARSALS:
        command = shlex.join(["cbfgate", "run", "-n", "auto", *kept])
        return [*steps, f"Next, fly your firmware: PX4_DIR=YOUR_CHECKOUT {command}"]
    if not _is_the_gate(run):
        command = shlex.join(["cbfgate", "run", "-n", "auto", *_lasting(flags)])
        return [*steps, f"Next, fly the whole gate: {_named_tree('PX4_DIR={} ')}{command}"]
    place = shlex.quote(str(folder or "RUN_DIR"))
    command = f"cbfgate verify {place} {_named_tree('{}') or 'YOUR_CHECKOUT'} {shlex.join(kept)}"
    return [*steps, f"Next, before you flash: {command.rstrip()}"]


def anchors(run: RunVerdict) -> dict[str, str]:
    """By flight, the name of its place in the report."""
    return {flight.name: f"flight-{index}" for index, flight in enumerate(run.flights)}


def _lasting(flags: Sequence[str]) -> list[str]:
    """The flags without the default seed, and without a build that PX4_DIR would make anew."""
    words = list(flags)
    for flag, value in pairwise(flags):
        if (flag, value) == ("--seed", "0") or (flag == "--px4" and _named_tree("{}")):
            del words[words.index(flag) : words.index(flag) + 2]
    return words


def _named_tree(template: str) -> str:
    tree = os.environ.get("PX4_DIR")
    return template.format(shlex.quote(tree)) if tree else ""


def _count(flights: Sequence[FlightResult]) -> str:
    return f"in {len(flights)} flights" if len(flights) > 1 else f"in {flights[0].name}"
