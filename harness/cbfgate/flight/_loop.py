"""The one loop of a flight. It moves the rig on, and gives each part its turn.

world -> sensors -> sender -> link -> autopilot -> world
             pilot | script -> [companion filter] -^
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from cbfgate.flight._account import Account
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Step

# Takes at least one step and at most so many, and adds the time and state of each to the rows. It
# returns the last, and no other has a picture or touches anything new.
Advance = Callable[[int, list[tuple[float, ...]]], Step]


class Part:
    """One job in a flight. A stretch is the time between two commands of the pilot."""

    @property
    def due_s(self) -> float:
        """When the part next wants a turn. Until then, the rig may step in compiled code."""
        return math.inf

    def before_stretch(self) -> None: ...

    def before_step(self) -> None: ...

    def after_step(self, step: Step) -> None: ...

    def after_stretch(self) -> None: ...


class Loop:
    """Steps the rig, and gives the parts their turns in the order in which they were added."""

    def __init__(self, account: Account, advance: Advance, parts: Sequence[Part]) -> None:
        self._account, self._advance = account, advance
        self._timed: list[Part] = []
        self._turns: dict[str, list[Callable[..., Any]]] = {
            name: [] for name in ("before_stretch", "before_step", "after_step", "after_stretch")
        }
        for part in parts:
            self.add(part)

    def add(self, part: Part) -> None:
        """Adds a part after the others. A turn that the part does not override costs nothing."""
        if type(part).due_s is not Part.due_s:
            self._timed.append(part)
        for name, turns in self._turns.items():
            if getattr(type(part), name) is not getattr(Part, name):
                turns.append(getattr(part, name))

    def run_for(self, seconds: float) -> None:
        """Flies one stretch, which a crash ends early."""
        account = self._account
        before_stretch, before_step, after_step, after_stretch = self._turns.values()
        end_s, had_crashed = account.time_s + seconds - 1e-6, account.crashed
        account.is_stepping = True
        try:
            for turn in before_stretch:
                turn()
            while account.time_s < end_s and account.crashed == had_crashed:
                for turn in before_step:
                    turn()
                quiet_s = max(0.0, min([end_s, *[p.due_s for p in self._timed]]) - account.time_s)
                step = self._advance(math.ceil(quiet_s / STEP_S - 1e-6), account.truth_rows)
                account.time_s, account.state = step.time_s, step.state
                for turn in after_step:
                    turn(step)
            for turn in after_stretch:
                turn()
        finally:
            account.is_stepping = False
