"""Writes a team's expectations file from its runs, and keeps the file's comments and order."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import tomlkit

from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import read_text, write_atomically
from cbfgate.checks import _acceptance
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.conducting.folder import RunFolder
from cbfgate.config import _expectations
from cbfgate.config._expectations import Entry, Expectations, TeamFile
from cbfgate.config._measures import kind_of
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.record.data import Record
from cbfgate.verdict import _entries
from cbfgate.verdict.run import RunVerdict

_HEAD = "What this team accepts that the filter fails. Review each change as you would review code."


@dataclass
class Update:
    path: Path
    changes: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)


def under(record: Record, team: TeamFile | None) -> Record:
    """The record as if flown under today's expectations, the team's and the shipped ones."""
    header = record.header
    filter_, is_shipped = registry.of_record(header.filter), header.is_shipped or bool(header.known)
    entry = _expected.entry_for(filter_, team, header.rig, header.name, is_shipped)
    return replace(record, header=header.model_copy(update={"entry": entry, "known": None}))


def update(
    folders: Sequence[Path],
    config: Path | None = None,
    reason: str = "",
    tighten: bool = False,
    required: Sequence[str] = (),
    dry_run: bool = False,
) -> Update:
    """Accepts what the runs failed. With `tighten`, it also stops accepting what they survived."""
    runs = [RunVerdict.load(folder) for folder in folders]
    filter_, is_rehearsal = registry.of_record(runs[0].filter), runs[0].rig in REHEARSALS
    team = _expectations.team_file(filter_.name, config)
    found, groups = Update(_expectations.place_for(filter_.name, config)), defaultdict(list)
    for folder, run in zip(folders, runs, strict=True):
        _require_usable(folder, run, runs[0])
        for flight in _judged_again(folder, run, team):
            groups[_entries.name_of(flight)].append(flight)
    for name in sorted({*required} - groups.keys()):
        raise InputError(f"--require: no flight is named {name}.{suggestion(name, groups)}")

    entries = {}
    for name, flights in groups.items():
        before = flights[0].entry
        if name in required:
            after = Entry(outcome="pass", required=True)
        elif refusal := _refusal(flights):
            found.refusals.append(f"{name}: {refusal}")
            continue
        else:
            after = _wanted(flights, reason, tighten)
        if after != (before or Entry(outcome="pass")):
            entries[name] = after
            found.changes += _described(name, before, after)
    if entries and not dry_run:
        write(found.path, filter_.name, entries, is_rehearsal)
    return found


def write(path: Path, filter_name: str, entries: dict[str, Entry], is_rehearsal: bool) -> None:
    fresh = f"# {_HEAD}\n{tomlkit.dumps({'filter': filter_name})}"
    document = tomlkit.parse(read_text(path) if path.exists() else fresh)
    key = "rehearsed" if is_rehearsal else "flights"
    table: Any = document.setdefault(key, tomlkit.table(is_super_table=True))
    for name, entry in sorted(entries.items()):
        values = entry.model_dump(exclude_defaults=True)
        if name not in table:
            table[name] = tomlkit.table()
        for gone in table[name].keys() - values.keys():
            del table[name][gone]
        for field_, value in values.items():
            if isinstance(value, dict):
                value, items = tomlkit.inline_table(), value
                value.update(items)
            if table[name].get(field_) != value:
                table[name][field_] = value
    Expectations.model_validate(document.unwrap())
    write_atomically(path, tomlkit.dumps(document))


def _require_usable(folder: Path, run: RunVerdict, first: RunVerdict) -> None:
    if run.rig == "log" or not run.flights:
        raise InputError(f"{folder} has no flown scenarios to accept")
    if (run.filter, run.rig in REHEARSALS) != (first.filter, first.rig in REHEARSALS):
        raise InputError(f"{folder} is of another filter or autopilot than the first run")
    if run.settings.limits == run.settings.limits.strict():
        raise InputError(f"{folder} was flown with --strict, under which nothing is accepted")


def _judged_again(folder: Path, run: RunVerdict, team: TeamFile | None) -> Iterator[FlightResult]:
    for flight in run.flights:
        record = RunFolder(folder).record(flight.name)
        yield judge(under(record, team)) if record else flight


def _refusal(flights: list[FlightResult]) -> str:
    for flight in flights:
        if flight.verdict == "inconclusive" or flight.unproven:
            return "it proved nothing, and that cannot be accepted"
        if flight.verdict == "pass":
            continue
        what = _acceptance.outcome_in_words(flight) if _acceptance.misses(flight) else "fails"
        if flight.entry and flight.entry.required:
            return f"it {what}, and your file requires it to pass"
        if not _acceptance.may_be_accepted(flight):
            return (
                f"{what}, in an ordinary flight and not a hazard. Mend that, or retune the filter"
            )
    return ""


def _wanted(flights: list[FlightResult], reason: str, tighten: bool) -> Entry:
    before = flights[0].entry or Entry(outcome="pass")
    is_covered = all(flight.counts_as == "pass" for flight in flights)
    is_covered = is_covered and not _acceptance.excessive_rates(flights)
    if is_covered and not (tighten and all(map(_acceptance.is_good_news, flights))):
        return before
    reason = reason or before.reason or reason_for(flights[0])
    if min(map(_acceptance.rank_of, flights)) > before.rank:
        # These flights never did as well as that, so doing so again should be told as good news.
        before = before.model_copy(update={"at_best": None})
    return _entries.covering(flights, reason, before if before.rank and not is_covered else None)


def reason_for(flight: FlightResult) -> str:
    """The default reason for accepting a failure: what the hazard is, and how pilots avoid it."""
    if not (hazard := flight.hazard):
        return "Accepted as it was flown; the cause has not been looked into."
    return f"An accepted hazard: {hazard.what}. {hazard.avoid}".strip().removesuffix(".") + "."


def _described(name: str, before: Entry | None, after: Entry) -> Iterator[str]:
    was = _acceptance.WORDS[before.rank] if before else "passes"
    now = "must pass" if after.required else _acceptance.WORDS[after.rank]
    yield f"{name}: {now}" + (f" (before: {was})" if was != now else "")
    for id_, bound in after.bounds.items():
        if bound != (old := before.bounds.get(id_) if before else None):
            side = "down to" if kind_of(id_).at_least else "up to"
            limit = "" if bound is True else f" {side} {bound:g}"
            yield f"    {id_}{limit}" + ("" if old is None else f" (before: {old:g})")
    if after.rates != (before.rates if before else {}):
        yield "    rates: " + ", ".join(f"{word} {rate:.0%}" for word, rate in after.rates.items())
