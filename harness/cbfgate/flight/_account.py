"""What every part of a flight may read: the time, the true state, and what has happened so far."""

from dataclasses import dataclass, field

from cbfgate.record.data import Event, EventKind


@dataclass
class Account:
    time_s: float = 0.0
    state: tuple[float, ...] = ()  # true position NED, velocity NED, attitude (w, x, y, z)
    crashed: bool = False
    is_stepping: bool = False  # the loop is at work, and not the scenario
    unrepeatable: str = ""  # why a second flight would differ
    truth_rows: list[tuple[float, ...]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    shortfalls: list[str] = field(default_factory=list)

    def log(self, kind: EventKind, text: str) -> None:
        self.events.append(Event(time_s=self.time_s, kind=kind, text=text))

    def log_afterwards(self, text: str) -> None:
        """Notes that the flight proves less than its scenario claims. The note is dated after the
        end, so that it withdraws no failure."""
        if text not in self.shortfalls:
            self.shortfalls.append(text)

    def cannot_repeat(self, why: str) -> None:
        """Marks the flight as one that does not repeat. The first reason stands."""
        self.unrepeatable = self.unrepeatable or why
