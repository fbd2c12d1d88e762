"""Writes a shipped filter's expectations file from runs of its gate.

    python ci/known_hazards.py [--add] RUN_DIR...

Give it many seeds, and every release and rig. The entries of the flights that were flown are
replaced, or with --add only widened. They keep their reasons.
"""

import argparse
from collections import defaultdict
from pathlib import Path

from cbfgate.checks.judge import judge
from cbfgate.conducting import _team_file
from cbfgate.conducting.folder import RunFolder
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import _expected, registry
from cbfgate.verdict import _entries
from cbfgate.verdict.run import RunVerdict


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
            if flight.verdict != "inconclusive" and flight.expects != "breach":
                groups[run.filter, run.rig in REHEARSALS, _entries.name_of(flight)].append(flight)
    for (filter_name, is_rehearsal, name), flights in sorted(groups.items()):
        before = _expected.shipped(registry.named(filter_name)).entry(name, is_rehearsal)
        reason = before.reason if before and before.rank else _team_file.reason_for(flights[0])
        entry = _entries.covering(flights, reason, before if given.add else None)
        is_widened = before is None or (entry.bounds, entry.rates) != (before.bounds, before.rates)
        if (entry.rank or before) and (is_widened or not is_rehearsal):
            path = _expected.FOLDER / f"{filter_name}.toml"
            _team_file.write(path, filter_name, {name: entry}, is_rehearsal)


if __name__ == "__main__":
    main()
