"""Writes the table of what a shipped filter is known not to survive, from runs of its gate.

    python ci/known_hazards.py [--add] RUN_DIR...

Give it many seeds, and every release and rig. Without --add, the filter's rows are replaced.
"""

import argparse
import json
from pathlib import Path

from cbfgate.checks import hazards
from cbfgate.filters.known import TABLE, rows_of
from cbfgate.verdict.run import RunVerdict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--add", action="store_true")
    parser.add_argument("runs", nargs="+", type=Path)
    given = parser.parse_args()
    runs = [RunVerdict.load(folder) for folder in given.runs]
    table = json.loads(TABLE.read_text())
    if not given.add:
        table |= {rows_of(run.filter, run.rig): {} for run in runs}
    for run in runs:
        for flight in (flight for flight in run.flights if flight.verdict == "fail"):
            name = flight.name.partition("[")[0] if flight.is_drawn else flight.name
            known = table.setdefault(rows_of(run.filter, run.rig), {}).setdefault(name, {})
            for key, measure in hazards.misses(flight):
                values = [value for value in (known.get(key), measure.value) if value is not None]
                worst = min if hazards.is_lower_limit(key) else max
                known[key] = round(worst(values), 3) if values else None
    TABLE.write_text(json.dumps(table, indent=1, sort_keys=True) + "\n")


if __name__ == "__main__":
    main()
