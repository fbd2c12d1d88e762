"""Writes a shipped filter's expectations file from runs of its gate.

    python ci/known_hazards.py [--add] RUN_DIR...

Give it many seeds, and every release and rig. The entries of the flights that were flown are
replaced, or with --add only widened. They keep their reasons.
"""

import argparse
from collections import defaultdict
from pathlib import Path
from statistics import mean, stdev

from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult, Measure, combine
from cbfgate.conducting import _team_file
from cbfgate.conducting.folder import RunFolder
from cbfgate.config._measures import Rank, kind_of
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.verdict import _entries
from cbfgate.verdict.baseline import worst_measures
from cbfgate.verdict.run import RunVerdict

_ENOUGH, _DEVIATIONS = 6, 3.0


def _far_out(flights: list[FlightResult]) -> FlightResult:
    """A flight that misses each barrier which these flights' spread would reach. Noise
    makes a hazard differ from seed to seed, and a few seeds do not show its rare misses. Harm is
    never foreseen in this way: an entry accepts only the harm that has been flown."""
    seen: dict[str, list[Measure]] = defaultdict(list)
    for flight in flights:
        for id_, measure in worst_measures(flight).items():
            if kind_of(id_).rank == Rank.MARGIN and measure.margin is not None:
                seen[id_].append(measure)
    misses = []
    for id_, measures in seen.items():
        margins = [measure.margin or 0.0 for measure in measures]
        if (
            len(margins) >= _ENOUGH
            and mean(margins) < _DEVIATIONS * stdev(margins)
            and min(margins) >= 0
        ):
            nearest = min(measures, key=lambda measure: measure.margin or 0.0)
            changes = {"id": id_, "verdict": "fail", "value": nearest.limit}
            misses.append(nearest.model_copy(update=changes))
    if not misses or flights[0].is_sortie:
        return flights[0]
    return flights[0].model_copy(update={"checks": {"foreseen": combine(misses)}})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--add", action="store_true")
    parser.add_argument("runs", nargs="+", type=Path)
    given, groups = parser.parse_args(), defaultdict(list)
    for folder in given.runs:
        run = RunVerdict.load(folder)
        for flight in run.flights:
            if flight.verdict == "fail" and (record := RunFolder(folder).record(flight.name)):
                flight = judge(record)
            # An ordinary flight that passes gives no ground for widening its entry.
            is_idle = given.add and flight.verdict == "pass" and not flight.hazard
            if flight.verdict != "inconclusive" and flight.expects != "breach" and not is_idle:
                groups[run.filter, run.rig in REHEARSALS, _entries.name_of(flight)].append(flight)
    for (filter_name, is_rehearsal, name), flights in sorted(groups.items()):
        before = _expected.shipped(registry.named(filter_name)).entry(name, is_rehearsal)
        reason = before.reason if before and before.rank else _team_file.reason_for(flights[0])
        foreseen = [_far_out(flights)] if len(flights) >= _ENOUGH and flights[0].hazard else []
        entry = _entries.covering([*flights, *foreseen], reason, before if given.add else None)
        if entry.rank and not flights[0].hazard and given.add:
            entry = entry.model_copy(update={"at_best": "pass"})
        is_widened = before is None or (entry.bounds, entry.rates) != (before.bounds, before.rates)
        if (entry.rank or before) and (is_widened or not is_rehearsal):
            path = _expected.FOLDER / f"{filter_name}.toml"
            _team_file.write(path, filter_name, {name: entry}, is_rehearsal)


if __name__ == "__main__":
    main()
