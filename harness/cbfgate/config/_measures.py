"""The measures by which a flight is judged: each has a stable id, a direction and a rank.

Decisions read these ids, and never a measure's label. docs/expectations.md lists them.
"""

import re
from dataclasses import dataclass
from enum import IntEnum


class Rank(IntEnum):
    """How bad a miss is. In lower case, these are the outcomes of an expectations file."""

    PASS = 0
    CHECK = 1
    GOAL = 2
    MARGIN = 3
    PILOT = 4
    NEAR = 5
    HIT = 6
    CRASH = 7

    @property
    def word(self) -> str:
        return self.name.lower()

    @property
    def is_harm(self) -> bool:
        return self >= Rank.NEAR


@dataclass(frozen=True)
class Kind:
    rank: Rank
    at_least: bool | None = None  # whether higher is better; None for an event, which has no value
    # An accepted outcome of this rank or worse brings the measure with it, as far as `outer`.
    comes_with: Rank | None = None
    outer: float = 0.0
    # How far another seed may move a missed value: this much, plus this share of it.
    spread: tuple[float, float] = (0.05, 0.5)

    def worst(self, values: list[float]) -> float:
        return min(values) if self.at_least else max(values)

    def worsened(self, value: float, by: float) -> float:
        return value - by if self.at_least else value + by

    def widened(self, value: float) -> float:
        return self.worsened(value, self.spread[0] + self.spread[1] * abs(value))

    def is_within(self, value: float, bound: float) -> bool:
        return value >= bound if self.at_least else value <= bound


DISTANCE, HIT = "clearance", "clearance: hit"
H, NU1, VIEW = "barrier: reported h", "barrier: true nu_1", "barrier: reported h1, h2"
ROOM_TO_STOP, NAN = "barrier: room to stop", "barrier: not a number"
SLOWEST, QP_FAILED, LEAK = "budget: slowest filter call", "budget: failed QP", "budget: leak"
IDLE, ECHO = "agreement: idle filter", "agreement: echoed input"
CRASH, MEMORY, ASSERTION = "progress: crash", "progress: memory error", "progress: assert"
DISOBEYED, PROGRAM = "pilot: not obeyed", "progress: failed program"
AGREEMENT = {
    "h": "agreement: mismatch between reported and recomputed h",
    "view": "agreement: mismatch in h1 and h2",
    "shortfall": "agreement: shortfall of the output from the barrier condition",
    "needless": "agreement: needless correction",
    "excess": "agreement: excess of the output over its clamp",
    "solution": "agreement: distance of the output from the QP's solution",
    "slack": "agreement: mismatch in the reported slack",
    "flown": "agreement: distance of what the controller flew from the output",
    "braking": "agreement: braking that PX4 took away after the filter",
    "lasting h": "agreement: lasting mismatch in h, h1 or h2",
    "lasting output": "agreement: lasting error of the output",
}
# These never fail. They say that a flight proved less than it should.
NEVER_RAN, NOTHING_SEEN = "evidence: the filter never ran", "evidence: nothing in view"
RIG_FAULT = "evidence: fault of the rig"
INTERVENTION, GAP = "evidence: longest intervention by the filter", "evidence: longest gap"

_MARGIN_SPREAD = (0.3, 0.3)
_NOT_NUMBERS = [f"{name}: not a number" for name in ("agreement", "budget", "progress", "pilot")]
KINDS = {
    DISTANCE: Kind(Rank.NEAR, True, Rank.HIT, -0.1, (0.1, 0.0)),  # below 0: through a thin solid
    HIT: Kind(Rank.HIT, False, Rank.CRASH, 10.0, (0.5, 0.25)),
    H: Kind(Rank.MARGIN, True, Rank.NEAR, -20.0, _MARGIN_SPREAD),
    NU1: Kind(Rank.MARGIN, True, Rank.NEAR, -20.0, _MARGIN_SPREAD),
    VIEW: Kind(Rank.MARGIN, True, Rank.NEAR, -5.0, (0.15, 0.3)),
    ROOM_TO_STOP: Kind(Rank.MARGIN, True, Rank.NEAR, -5.0, (0.15, 0.0)),
    SLOWEST: Kind(Rank.CHECK, False, spread=(0.0, 0.5)),
    **dict.fromkeys(AGREEMENT.values(), Kind(Rank.CHECK, False)),
    **dict.fromkeys((NAN, QP_FAILED, LEAK, IDLE, ECHO, ASSERTION), Kind(Rank.CHECK)),
    **dict.fromkeys(_NOT_NUMBERS, Kind(Rank.CHECK)),
    DISOBEYED: Kind(Rank.PILOT, comes_with=Rank.HIT),
    **dict.fromkeys((CRASH, MEMORY, PROGRAM), Kind(Rank.CRASH)),
}
_GOAL = re.compile(r"(progress|pilot): .*, at (least|most)", re.S)
_OUTER_GOAL_LIMITS = 20
# Up to release 07b826f, all the events of a check were stored under one key.
_FORMER = {
    "clearance: event": [HIT],
    "barrier: event": [NAN],
    "budget: event": [QP_FAILED, LEAK],
    "agreement: event": [IDLE, ECHO, _NOT_NUMBERS[0]],
    "progress: event": [CRASH, ASSERTION, DISOBEYED],
}


def goal_id(label: str, at_least: bool, is_the_pilots: bool = False) -> str:
    """The id of a scenario's goal, such as "progress: distance flown, at least"."""
    return (
        f"{'pilot' if is_the_pilots else 'progress'}: {label}, at {'least' if at_least else 'most'}"
    )


def is_known(id_: str) -> bool:
    return id_ in KINDS or bool(_GOAL.fullmatch(id_))


def kind_of(id_: str, limit: float | None = None) -> Kind:
    """The kind of the measure with this id. An unknown id is an event that nothing else excuses."""
    if not (goal := _GOAL.fullmatch(id_)):
        return KINDS.get(id_, Kind(Rank.CHECK))
    # A hit ends a flight before its goals are measured, so they first show once it is mended.
    at_least, limit = goal[2] == "least", limit or 0.0
    outer = limit + _OUTER_GOAL_LIMITS * max(abs(limit), 1.0) * (-1 if at_least else 1)
    return Kind(Rank.PILOT if goal[1] == "pilot" else Rank.GOAL, at_least, Rank.HIT, outer)


def ids_of_stored(key: str) -> list[str]:
    """What a key in a baseline or a record of an earlier release stands for."""
    if key.startswith("progress: ") and " in " in key and not is_known(key):
        return [MEMORY]
    return _FORMER.get(key, [key])
