"""The file that probes.hpp maps: what PX4 is told through it, and what it leaves there."""

import json
import os
from pathlib import Path

import numpy as np

SLOTS = 65536
FIRST_HELD = SLOTS - 64  # from here on, the conditions of mutants that were seen to hold
MUTANT_VARIABLE = "CBFGATE_MUTANT"  # NUMBER,CONDITION; only a build of `cbfgate mutate` heeds it
MAPPED_FILE, _KEPT = "cbfgate-probes", "marks.json"


def prepare(work: Path) -> None:
    marks = np.zeros(SLOTS, dtype=np.int16)
    marks[1:3] = [int(n) for n in os.environ.get(MUTANT_VARIABLE, "0,0").split(",")]
    marks[3] = marks[2] > 0  # dormant until its condition is seen to hold
    marks.tofile(work / MAPPED_FILE)


def keep(work: Path, flight: Path) -> None:
    """Saves the probes that a flight took; slot 0 says that the firmware has any. An input that had
    only one value holds a digest of it, and is saved as its slot plus SLOTS times that digest."""
    if (marks := np.fromfile(work / MAPPED_FILE, dtype=np.int16).astype(int))[0]:
        numbers = np.arange(SLOTS) + np.where(marks > 1, SLOTS * marks, 0)
        (flight / _KEPT).write_text(json.dumps(numbers[marks != 0].tolist()))


def read(flight: Path) -> set[int]:
    return set(json.loads((flight / _KEPT).read_text())) if (flight / _KEPT).exists() else set()
