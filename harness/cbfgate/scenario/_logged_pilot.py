"""A pilot who repeats the commands of a logged flight, from the table that `incident` writes."""

import bisect
import cmath
import csv
import math
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.scenario.pilots import AltitudeSticks, Setpoint, Situation, Sticks

# After time_s and mode: where the vehicle was, and then what was asked. An empty cell is not set.
COLUMNS = (
    *("was_north_m", "was_east_m", "was_down_m", "was_heading_deg"),
    *("north_m", "east_m", "down_m", "north_m_s", "east_m_s", "down_m_s"),
    *("north_m_s2", "east_m_s2", "down_m_s2", "heading_deg"),
    *("forward", "right", "up", "turn"),
)
MODES = ("offboard", "position", "altitude")
_GAIN_PER_S = 1.0  # of PX4's position loop
_STEERING_PER_S, _DAMPING, _MOST_STEERING_M_S = 2.0, 0.7, 1.5
_STICK_PER_M_S, _STICK_PER_DEG = 0.3, 0.02


class LoggedPilot:
    """A pilot who replays the table's commands from `from_s` on, and then holds the last row.

    Small differences grow as a filter goes round obstacles. So until `steers_until_s` the pilot
    also steers towards the logged path, by 1.5 m/s at most. Then the commands are the log's.
    """

    def __init__(self, table: str | Path, from_s: float = 0.0, steers_until_s: float = 0.0) -> None:
        self._from_s, self._steers_until_s = from_s, steers_until_s
        self._times_s, self._modes, self._rows = _read(Path(table))
        steps_s = np.diff(self._times_s, append=math.inf)[:, None]
        self._was_m_s = np.diff(self._rows[:, :3], axis=0, append=self._rows[-1:, :3]) / steps_s

    def __call__(self, now: Situation) -> Setpoint | Sticks:
        time_s = self._from_s + now.time_s
        index = max(bisect.bisect(self._times_s, time_s + 1e-6) - 1, 0)
        mode, row = self._modes[index], self._rows[index]
        steering_m_s, turn_deg = np.zeros(3), 0.0
        if time_s < self._steers_until_s:
            was_m = [np.interp(time_s, self._times_s, axis) for axis in self._rows[:, :3].T]
            steering_m_s = _STEERING_PER_S * (was_m - now.position_ned_m)
            steering_m_s += _DAMPING * (self._was_m_s[index] - now.velocity_ned_m_s)
            steering_m_s /= max(1.0, math.hypot(*steering_m_s) / _MOST_STEERING_M_S)
            turn_deg = math.remainder(row[3] - now.heading_deg, 360)
        if mode == "offboard":
            return _setpoint(row, now, steering_m_s)
        level = complex(*steering_m_s[:2]) * cmath.rect(1, -math.radians(now.heading_deg))
        nudges = np.array([level.real, level.imag, -steering_m_s[2]]) * _STICK_PER_M_S
        axes = np.nan_to_num(row[14:]) + np.append(nudges, turn_deg * _STICK_PER_DEG)
        return (AltitudeSticks if mode == "altitude" else Sticks)(*axes.clip(-1, 1).tolist())


def _setpoint(row: Floats, now: Situation, steering_m_s: Floats) -> Setpoint:
    place_m, velocity_m_s, acceleration_m_s2 = row[4:13].reshape(3, 3)
    heading_deg = float(row[3] if math.isnan(row[13]) else row[13])  # it was turned by a rate
    push = None if np.isnan(acceleration_m_s2).all() else np.nan_to_num(acceleration_m_s2)
    if np.isfinite(place_m).all():
        ahead = None if np.isnan(velocity_m_s).all() else np.nan_to_num(velocity_m_s)
        return Setpoint(place_m, ahead, push, heading_deg)
    if np.isnan(row[4:10]).all() and push is not None:
        return Setpoint(None, None, push, heading_deg)
    # A position on some axes only becomes the velocity that PX4 would make of it.
    pull_m_s = np.where(
        np.isnan(place_m), steering_m_s, _GAIN_PER_S * (place_m - now.position_ned_m)
    )
    return Setpoint(None, np.nan_to_num(velocity_m_s) + pull_m_s, push, heading_deg)


def _read(path: Path) -> tuple[list[float], list[str], Floats]:
    lines = [line for line in read_text(path).splitlines() if line.strip(" \t,;")]
    delimiter = max(",;\t", key="".join(lines[:1]).count)  # a spreadsheet may have saved it
    table = csv.reader(lines, delimiter=delimiter)
    header, *cells = [[cell.strip().replace(",", ".") for cell in row] for row in table] or [[]]
    header = [name.lower() for name in header]
    if lacking := [name for name in ("time_s", "mode", *COLUMNS) if name not in header]:
        raise InputError(f"{path} has no column {lacking[0]}")
    times_s, modes, rows = list[float](), [], []
    for number, row in enumerate(cells, 1):
        try:
            named = dict(zip(header, row, strict=True))
            values = [float(named[name] or "nan") for name in ("time_s", *COLUMNS)]
        except ValueError:
            raise InputError(
                f"{path}: row {number} needs a number or nothing in each column"
            ) from None
        if not (np.isfinite(values[:5]).all() and values[0] > max(times_s[-1:], default=-1)):
            raise InputError(f"{path}: row {number} needs a later time, and where the vehicle was")
        if named["mode"].lower() not in MODES:
            raise InputError(f"{path}: the mode in row {number} must be one of {', '.join(MODES)}")
        times_s.append(values[0])
        modes.append(named["mode"].lower())
        rows.append(values[1:])
    if not rows:
        raise InputError(f"{path} holds no commands")
    return times_s, modes, np.array(rows)
