"""What a control step is given, and what it answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from cbfgate.base.arrays import Floats, Table, Vector
from cbfgate.board.machine import Machine
from cbfgate.board.meter import Meter
from cbfgate.record.data import CHUNK


@dataclass(frozen=True)
class ControlStep:
    time_s: float
    position_ned_m: Vector
    velocity_ned_m_s: Vector
    attitude_wxyz: Vector
    nominal_ned_m_s2: Vector
    chunks: Table = field(default_factory=lambda: np.zeros(0, CHUNK))  # since the last step


class ControlAnswer(NamedTuple):
    h: float
    input_frd_m_s2: Floats
    output_frd_m_s2: Floats
    blocks: Table


class Controller(Protocol):
    """A filter in the emulator, with whatever calls it."""

    machine: Machine
    meter: Meter
    callers: list[tuple[str, int]]  # the frames beneath the step, which are not run

    def start(self, parameters: Mapping[str, float], time_s: float) -> None:
        """Starts the filter afresh with those parameters, as if in flight."""

    def step(self, step: ControlStep) -> ControlAnswer: ...

    def heap_bytes(self) -> int: ...
