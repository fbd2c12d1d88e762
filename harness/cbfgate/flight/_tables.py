"""A flight's rows as the tables of a record, no finer than the checks need."""

from typing import Any

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Table
from cbfgate.record.data import COMMAND, TABLES
from cbfgate.rigs.base import STEP_US
from cbfgate.world.frames import from_quaternion

# Powers of two, so that the low bytes are zeros and pack well: 0.1 mm, 0.1 mm/s, 0.004 degrees.
_STATE_GRID = {"position_ned_m": 2**-13, "velocity_ned_m_s": 2**-13, "attitude_wxyz": 2**-15}
_COMMAND_GRID = {"acceleration_ned_m_s2": 2**-10, "down_ned": 2**-13}
# A chord of four steps lies within 0.4 mm of the path, at 1 g.
_STEPS_PER_SAMPLE = 4


def from_rows(name: str, rows: list[tuple[Any, ...]]) -> Table:
    table = np.empty(len(rows), TABLES[name])
    if not rows:
        return table
    fields = list(table.dtype.names or ())
    if name == "chunks":  # its last column holds arrays
        table[fields.pop()], rows = [row[-1] for row in rows], [row[:-1] for row in rows]
    numbers, start = np.frombuffer(_native._flattened(rows)).reshape(len(rows), -1), 0
    for column in (table[field].reshape(len(rows), -1) for field in fields):
        column[...] = numbers[:, start : (start := start + column.shape[1])]
    return _rounded(table, _STATE_GRID) if name == "truth" else table


def command_table(times_s: Floats, accelerations_ned_m_s2: Floats, attitudes_wxyz: Floats) -> Table:
    commands = np.empty(len(times_s), COMMAND)
    commands["time_s"], commands["acceleration_ned_m_s2"] = times_s, accelerations_ned_m_s2
    with np.errstate(invalid="ignore", divide="ignore"):
        commands["down_ned"] = from_quaternion(attitudes_wxyz).reshape(-1, 3, 3)[:, :, 2]
    return commands


def coarser(tables: dict[str, Table]) -> dict[str, Table]:
    """The tables, thinned and rounded for a long flight, since those are most of a run's bytes.
    What the filter was sent and what it reported stay exact."""
    truth = tables["truth"]
    is_kept = np.rint(truth["time_s"] * 1e6 / STEP_US) % _STEPS_PER_SAMPLE == 0
    is_kept[-2:] = True  # a contact, and the speed that it came at
    return tables | {
        "truth": truth[is_kept],
        "estimate": _rounded(tables["estimate"], _STATE_GRID),
        "commands": _rounded(tables["commands"], _COMMAND_GRID),
    }


def _rounded(table: Table, grid: dict[str, float]) -> Table:
    """Rounds the fields to their grid, in place. Adding 0 turns -0.0 into 0.0."""
    with np.errstate(invalid="ignore", over="ignore"):
        for field, step in grid.items():
            table[field] = np.rint(table[field] / step) * step + 0.0
    return table
