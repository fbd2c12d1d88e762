"""Measures cbfgate against its targets.

Usage: run.py [rigs|release|previous|edit|filter|board|scaling|sites|search|rare]...

The px4 and gazebo rigs are measured if CBFGATE_PX4 names a build. With CBFGATE_PX4_HARDENED as
well, the two filters are compared. `release` and `previous` need the git history, and `previous`
and `edit` build PX4_DIR. Exits 1 if a target is missed.
"""

import os
import sys
from collections.abc import Callable, Iterator

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import board
import campaigns
import flying
import large_sites
import one_line
import previous
import release
import scaling
from figure import Figure

BENCHMARKS: dict[str, Callable[[], Iterator[Figure]]] = {
    "rigs": flying.rigs,
    "release": release.speed_ups,
    "previous": previous.speed_ups,
    "edit": one_line.to_a_verdict,
    "filter": flying.filters,
    "board": board.estimates,
    "scaling": scaling.growth,
    "sites": large_sites.large_sites,
    "search": campaigns.throughput,
    "rare": campaigns.rare_faults,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= BENCHMARKS.keys():
        sys.exit(__doc__)
    missed = False
    for name in sys.argv[1:] or BENCHMARKS:
        for figure in BENCHMARKS[name]():
            print(figure, flush=True)
            missed |= not figure.is_met
    sys.exit(missed)
