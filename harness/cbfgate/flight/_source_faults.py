"""Faults of external vision, and the loss of every position source."""

import math
from dataclasses import dataclass

from cbfgate.base.arrays import Vector
from cbfgate.flight.disturbances import Disturbance


class SourceFault(Disturbance):
    """A fault of a position source. Only a rig with firmware can fly one."""

    @property
    def upsets_the_estimate(self) -> bool:
        return True


@dataclass
class PositionLoss(SourceFault):
    """Whatever gives the aircraft its position falls silent: its GPS, vision and optical flow."""

    loses_gps = True


class VisionFault(SourceFault):
    """A fault of external vision. It needs an aircraft that flies on that source."""


@dataclass
class VisionJump(VisionFault):
    """The vision pose shifts by `shift_ned_m`. With `is_reset` the source raises its reset counter,
    and PX4 follows at once. Without, PX4 doubts the pose for some seconds."""

    shift_ned_m: Vector
    is_reset: bool = False


@dataclass
class VisionScale(VisionFault):
    """Vision reports all motion `factor` times as large as it is, as a monocular source can."""

    factor: float


@dataclass
class VisionLoss(VisionFault):
    """Vision sends no pose for `seconds`."""

    seconds: float = math.inf
