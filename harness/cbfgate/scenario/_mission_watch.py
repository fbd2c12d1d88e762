"""Tells a mission that has been flown to its end from one that was cut short."""

import math
from collections.abc import Sequence
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.monitor import Monitor, Task
from cbfgate.scenario._mission import last_place
from cbfgate.scenario.pilots import Situation

_STILL_M_S, _HEADWAY_M, _PATIENCE_S = 0.2, 1.0, 30.0
_MOST_LAPS = 1000
_WAITING = (
    mavlink.MAV_CMD_NAV_WAYPOINT,
    mavlink.MAV_CMD_NAV_LOITER_TIME,
    mavlink.MAV_CMD_NAV_DELAY,
    mavlink.MAV_CMD_CONDITION_DELAY,
)


class MissionWatch:
    """Tells when a mission is over, and in `shortfall` why it ended early. Make it before the
    mission starts. With `gives_up`, 30 s without progress, beyond any planned wait, ends it too."""

    def __init__(self, items: Sequence[Any], monitor: Monitor, gives_up: bool) -> None:
        returns = [i.seq for i in items if i.command == mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH]
        self._monitor, self._count, self._gives_up = monitor, len(items), gives_up
        self._last = returns[0] if returns else last_place(items)
        self._returns = bool(returns)
        self._lands = self._returns or items[self._last].command == mavlink.MAV_CMD_NAV_LAND
        laps = [item.param2 for item in items if item.command == mavlink.MAV_CMD_DO_JUMP]
        self._jumps, self.is_endless = bool(laps), not all(0 <= n < _MOST_LAPS for n in laps)
        waits_s = [i.param1 for i in items if i.command in _WAITING and i.param1 > 0]
        self._patience_s = _PATIENCE_S + max(waits_s, default=0.0)
        self._visits_left = math.inf if self.is_endless else _visits(items, self._last)
        self._item, self._texts_before = -1, len(monitor.texts)
        self._mark: tuple[float, Sequence[float], int] | None = None
        self._is_done = False
        self.shortfall = "its time ran out"
        monitor.reached_item = monitor.current_item = -1

    def is_over(self, now: Situation) -> bool:
        monitor = self._monitor
        self._is_done = self._is_done or self._has_done_every_item()
        is_still = math.hypot(*now.velocity_ned_m_s) < _STILL_M_S
        if self._is_done and (not monitor.armed if self._lands else is_still):
            self.shortfall = ""
            return True
        here, item = now.position_ned_m.tolist(), monitor.reached_item
        if not self._mark or math.dist(here, self._mark[1]) > _HEADWAY_M or item != self._mark[2]:
            self._mark = now.time_s, here, item
        still_s = now.time_s - self._mark[0]
        # What PX4 does in its place is flown too, until the vehicle is at rest.
        if not self._is_done and (monitor.task != Task.MISSION or not monitor.armed):
            self.shortfall = f"PX4 left it for {monitor.mode_name} mode{monitor.said_lately()}"
            return still_s > 3 and is_still
        if self._gives_up and still_s > self._patience_s:
            self.shortfall = f"the vehicle made no headway for {self._patience_s:g} s"
            return True
        return False

    def describe(self) -> str:
        return (
            f"the mission was not flown to its end: at item {self._monitor.current_item + 1} of "
            f"{self._count}, {self.shortfall}. If it is meant to stop early, say when with until="
        )

    def _has_done_every_item(self) -> bool:
        monitor = self._monitor
        if any(text.startswith("Mission finished") for text in monitor.texts[self._texts_before :]):
            return True
        if self._returns:
            return monitor.current_item >= self._last and monitor.task == Task.RETURN
        if not self._jumps:
            return monitor.reached_item >= self._last
        # After a last DO_JUMP, PX4 ends the mission without a word.
        if monitor.current_item == self._last != self._item:
            self._visits_left, monitor.reached_item = self._visits_left - 1, -1
        self._item = monitor.current_item
        return self._visits_left <= 0 and monitor.reached_item >= self._last


def _visits(items: Sequence[Any], place: int) -> int:
    """How often the route comes to item `place` from another. PX4 never resets a jump's count."""
    jumps_left = {i.seq: int(i.param2) for i in items if i.command == mavlink.MAV_CMD_DO_JUMP}
    visits, number, previous = 0, 0, -1
    while number < len(items):
        if jumps_left.get(number):
            jumps_left[number] -= 1
            number = int(items[number].param1)
            continue
        if number not in jumps_left:
            visits, previous = visits + (number == place != previous), number
        number += 1
    return max(visits, 1)
