"""Faults of external vision, and the loss of every position source."""

import math
from dataclasses import dataclass

from cbfgate.base.arrays import Vector
from cbfgate.flight.disturbances import Disturbance


class SourceFault(Disturbance):
    """It needs firmware."""

    @property
    def upsets_the_estimate(self) -> bool:
        return True


@dataclass
class PositionLoss(SourceFault):
    """Whatever gives the aircraft its position falls silent: its GPS, vision and optical flow."""

    loses_gps = True


class VisionFault(SourceFault):
    """It needs an aircraft that flies on external vision."""


@dataclass
class VisionJump(VisionFault):
    """The pose shifts by this much. With `is_reset` the source says so, by its reset counter, and
    PX4 follows at once. Without, PX4 doubts it for some seconds."""

    shift_ned_m: Vector
    is_reset: bool = False


@dataclass
class VisionScale(VisionFault):
    """All motion is told this many times as large as it is, as by a monocular source."""

    factor: float


@dataclass
class VisionLoss(VisionFault):
    """No pose comes for so long."""

    seconds: float = math.inf
