"""MAVLink between the autopilot and everything else.

What the companion computer sends takes the time that its bytes need on the serial line. The ground
station has a link of its own, and the telemetry is the gate's evidence, so those have no limit.
"""

import math
from collections import deque
from collections.abc import Callable

from cbfgate.flight._account import Account
from cbfgate.flight._loop import Part
from cbfgate.link.messages import Frame
from cbfgate.link.monitor import Monitor
from cbfgate.rigs.base import Rig, Step

BITS_PER_BYTE = 10  # with the start and the stop bit
# Gets all that the autopilot has sent, and the same without the controller's setpoints.
Listener = Callable[[list[Frame], list[Frame]], None]


class Link(Part):
    """The part that exchanges MAVLink with the rig, and passes what it reads to the monitor."""

    def __init__(self, account: Account, monitor: Monitor, baud: int | None) -> None:
        self._account, self._monitor = account, monitor
        self.byte_s = BITS_PER_BYTE / baud if baud else 0.0
        self.free_s = 0.0  # when the last byte that has been handed over will have left
        self.listeners: list[Listener] = []
        self._under_way: deque[tuple[float, list[Frame], Callable[[], None] | None]] = deque()

    def attach(self, rig: Rig) -> None:
        self._rig = rig

    @property
    def due_s(self) -> float:
        return self._under_way[0][0] if self._under_way else math.inf

    def send(self, frames: list[Frame], on_arrival: Callable[[], None] | None = None) -> None:
        """Sends frames from the companion computer. They arrive once the serial line has carried
        their bytes."""
        if not self.byte_s:
            self._deliver(frames, on_arrival)
            return
        size = sum(len(frame.data) for frame in frames)
        self.free_s = max(self.free_s, self._account.time_s) + size * self.byte_s
        self._under_way.append((self.free_s - 1e-6, frames, on_arrival))

    def exchange(self, frames: list[Frame]) -> None:
        """Hands frames over at once, and reads what the autopilot has sent."""
        if answers := self._rig.exchange(frames):
            others = self._monitor.take_in(answers)
            for listener in self.listeners:
                listener(answers, others)

    def after_step(self, step: Step) -> None:
        while self._under_way and self._under_way[0][0] <= step.time_s:
            self._deliver(*self._under_way.popleft()[1:])

    def after_stretch(self) -> None:
        self.exchange([])

    def _deliver(self, frames: list[Frame], on_arrival: Callable[[], None] | None) -> None:
        if on_arrival:
            on_arrival()
        self.exchange(frames)
