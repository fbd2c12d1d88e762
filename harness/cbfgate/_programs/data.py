"""What a team's sender or companion filter is given in each step, and what it answers."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats, Vector
from cbfgate.link.messages import CHUNK_CRC_EXTRA, CHUNK_ID, Chunk, Codec
from cbfgate.world.frames import from_quaternion

_FREE = (math.nan,) * 3


@dataclass(frozen=True)
class Target:
    """A SET_POSITION_TARGET_LOCAL_NED. PX4 ignores what is NaN."""

    frame: Literal["local", "body"] = "local"  # north, east, down; or forward, right, down
    position_m: Vector = _FREE
    velocity_m_s: Vector = _FREE
    acceleration_m_s2: Vector = _FREE
    yaw_rad: float = math.nan
    yaw_rate_rad_s: float = math.nan


@dataclass(frozen=True)
class DepthFrame:
    """One frame of one sensor. A pixel's point is origin_frd_m + depth_m * rays_frd."""

    depth_m: Floats  # (height, width). NaN: no reading; inf: nothing in range; -inf: too near
    rays_frd: Floats  # (height, width, 3)
    origin_frd_m: Floats  # (3,)
    range_m: float


@dataclass
class Tick:
    """What a program knows in one step. The motion is the autopilot's estimate."""

    time_s: float = 0.0
    parameters: dict[str, float] = field(default_factory=dict)
    position_ned_m: Floats = field(default_factory=lambda: np.zeros(3))
    velocity_ned_m_s: Floats = field(default_factory=lambda: np.zeros(3))
    attitude_wxyz: Floats = field(default_factory=lambda: np.array([1.0, 0, 0, 0]))
    is_in_air: bool = False  # by PX4's landed state, so not while it takes off or lands
    mode: str = ""

    # For a sender. There are none in a step for which the camera gave nothing.
    frames: list[DepthFrame] = field(default_factory=list)

    # For a companion filter: the latest of each, and the time at which it came.
    points_frd_m: Floats = field(default_factory=lambda: np.empty((0, 3)))  # (n, 3)
    points_s: float = -math.inf
    command: Target | None = None
    sticks: Vector | None = None  # forward, right, up and turn, each from -1 to 1
    command_s: float = -math.inf
    wanted_frd_m_s2: Floats = field(default_factory=lambda: np.zeros(3))  # follows the command
    wanted_yaw_rate_rad_s: float = 0.0

    @property
    def ned_from_body(self) -> Floats:
        return from_quaternion(self.attitude_wxyz)


@dataclass(frozen=True)
class Reply:
    """A companion filter's answer: what goes to PX4, and what it reports of itself."""

    target: Target | None = None
    sticks: Vector | None = None
    h: float = 0.0
    input_frd_m_s2: Vector | None = None  # what it corrected, if not `wanted_frd_m_s2`


class DepthSender:
    """A sender of a team's own. One is made for each flight."""

    def step(self, now: Tick) -> list[tuple[float, bytes]]:
        """The MAVLink to send, each with the seconds after `now.time_s` at which it leaves."""
        raise NotImplementedError


_CODEC = Codec(1, mavlink.MAV_COMP_ID_OBSTACLE_AVOIDANCE)


def pack_chunks(points_frd_m: Floats) -> list[bytes]:
    """The TOF_OBSTACLES_CHUNK messages of one frame of points, (n, 3)."""
    chunks = Chunk.split(np.reshape(points_frd_m, (-1, 3)))
    return [_CODEC.pack_payload(CHUNK_ID, CHUNK_CRC_EXTRA, c.payload()).data for c in chunks]
