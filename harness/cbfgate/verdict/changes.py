"""What a comparison with a baseline found, beyond its regressions."""

from typing import Literal

from pydantic import BaseModel

from cbfgate.verdict.fingerprint import Difference


class Move(BaseModel):
    """How the worst value of one measure of one flight moved since the baseline."""

    label: str
    unit: str
    before: float
    now: float
    loss: float  # how much worse it is; negative if better
    noise: float  # the loss that is allowed


class Change(BaseModel):
    """How one flight differs from the baseline's."""

    kind: Literal["same", "differs", "unknown"]
    why_unknown: str = ""
    difference: Difference | None = None
    moves: list[Move] = []


class Comparison(BaseModel):
    """How a run differs from its baseline, flight by flight."""

    baseline_sha256: str
    notes: list[str] = []  # what differs besides the firmware and its parameters
    flights: dict[str, Change] = {}
    not_flown: list[str] = []  # of the baseline's flights
