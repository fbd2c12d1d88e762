"""Times a filter call again if it seemed slow.

A host can only add to a call's time, as when it pauses a virtual machine and bills the pause to
the running thread. So of several times for the same call, the least is the call's own.
"""

from collections.abc import Callable, Collection

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.base.errors import FirmwareError, RigError
from cbfgate.checks.budget import timed_calls
from cbfgate.link.debug_message import DebugMessage
from cbfgate.link.messages import Frame
from cbfgate.link.monitor import Monitor
from cbfgate.record.data import DEBUG

_MOST_REPLAYS = 3
_FIRST_FEW = 20  # if these are slow again, the flight has failed whatever the rest are


class Retiming:
    def __init__(self, budget_s: float, uptime_s: int, debug: DebugMessage | None = None) -> None:
        self._budget_s, self._uptime_s, self._debug = budget_s, uptime_s, debug
        self._least_s: dict[float, float] = {}  # by the time of the call
        self._is_slow = False

    def settled(self, debug: Table, repeat: Callable[[Collection[int]], list[Frame]]) -> Table:
        """The debug table, with each slow call at the least of its times. `repeat` flies again, and
        gives the debug messages of the times that it is asked for."""
        replays = 0
        while not self._is_slow and len(slow := self._slow(debug)[:_FIRST_FEW]):
            self._time_again(slow, repeat)
            replays = (
                replays + 1 if np.isin(slow["time_s"], self._slow(debug)["time_s"]).any() else 0
            )
            self._is_slow = replays == _MOST_REPLAYS
        return self._with_least(debug)

    def _slow(self, debug: Table) -> Table:
        timed = timed_calls(self._with_least(debug))
        slow: Table = timed[timed["duration_s"] > self._budget_s]
        return slow

    def _with_least(self, debug: Table) -> Table:
        if self._least_s:
            debug = debug.copy()
            for time_s, least_s in self._least_s.items():
                debug["duration_s"][debug["time_s"] == time_s] = least_s
        return debug

    def _time_again(self, slow: Table, repeat: Callable[[Collection[int]], list[Frame]]) -> None:
        monitor = Monitor(self._uptime_s, self._debug)
        try:
            for frame in repeat({round((t + self._uptime_s) * 1e6) for t in slow["time_s"]}):
                monitor.from_autopilot(frame)
        except (FirmwareError, RigError):
            return  # the first times stand
        first = {row["time_s"]: row for row in slow}
        for again in np.array(monitor.debug_rows, dtype=DEBUG):
            before = first[again["time_s"]]
            same = (again[k].tobytes() == before[k].tobytes() for k in ("h", "output_frd_m_s2"))
            if all(same):  # or it was another call
                self._least_s[again["time_s"]] = min(again["duration_s"], before["duration_s"])
