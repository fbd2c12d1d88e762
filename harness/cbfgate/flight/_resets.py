"""Makes PX4's own estimator reset a part of its estimate, at a known moment.

EKF2 resets a state to a vision source whenever that source raises its reset counter. So for a few
seconds the rig plays such a source, and hands it that one state by parameters. Nothing in the
firmware is changed.
"""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.errors import InputError
from cbfgate.flight.disturbances import Disturbance
from cbfgate.link.messages import Codec, Frame
from cbfgate.world.frames import heading_rad

_TAKE_UP_S = 1.6  # EKF2 reads changed parameters once a second
_STEADYING_S = 0.3  # until the steadied GPS has come through EKF2's delay
_INTERVAL_S, _SHOWN_WITHIN_S = 0.02, 0.5
_VARIANCE = 1e-4
_GPS_HEIGHT_ONLY, _GPS_WITHOUT_HEIGHT = 2, 5  # of EKF2_GPS_CTRL


class Reset(Disturbance):
    """The estimate jumps 1.6 s after this is injected. It needs firmware."""

    handed_over: ClassVar[Mapping[str, int]] = {}  # the parameters that give vision the state
    seconds = 0.0  # after which an estimate that is now wrong jumps back

    @property
    def upsets_the_estimate(self) -> bool:
        return True

    def error(self) -> Floats:
        """What the jump adds to the position (3), the velocity (3) and the heading (1)."""
        raise NotImplementedError


@dataclass
class HeadingReset(Reset):
    """The estimated heading turns by this angle, and after `seconds` back again."""

    turn_deg: float = 30.0
    seconds: float = 2.0
    handed_over: ClassVar[Mapping[str, int]] = {"EKF2_EV_CTRL": 8}

    def error(self) -> Floats:
        return np.array([0, 0, 0, 0, 0, 0, math.radians(self.turn_deg)])


@dataclass
class HeightReset(Reset):
    """The estimated height rises by this much, for good, and the GPS agrees from then on."""

    up_m: float = 1.0
    handed_over: ClassVar[Mapping[str, int]] = {
        "EKF2_EV_CTRL": 2,
        "EKF2_BARO_CTRL": 0,
        "EKF2_RNG_CTRL": 0,
        "EKF2_GPS_CTRL": _GPS_WITHOUT_HEIGHT,
    }

    def error(self) -> Floats:
        return np.array([0, 0, -self.up_m, 0, 0, 0, 0.0])


@dataclass
class PositionReset(Reset):
    """The estimated position shifts by this much, for good, and the GPS agrees from then on."""

    north_m: float = -3.0
    east_m: float = 0.0
    handed_over: ClassVar[Mapping[str, int]] = {
        "EKF2_EV_CTRL": 5,
        "EKF2_GPS_CTRL": _GPS_HEIGHT_ONLY,
    }

    def error(self) -> Floats:
        return np.array([self.north_m, self.east_m, 0, 0, 0, 0, 0.0])


@dataclass
class VelocityReset(Reset):
    """The estimated velocity jumps by this much, and after `seconds` back again."""

    jump_ned_m_s: Vector = (-0.5, 0.0, 0.0)
    seconds: float = 0.3
    handed_over: ClassVar[Mapping[str, int]] = {
        "EKF2_EV_CTRL": 4,
        "EKF2_OF_CTRL": 0,
        "EKF2_GPS_CTRL": _GPS_HEIGHT_ONLY,
    }

    def error(self) -> Floats:
        return np.array([0, 0, 0, *self.jump_ned_m_s, 0.0])


class VisionSource:
    """Plays one reset, from handing the state over to handing it back."""

    def __init__(
        self,
        reset: Reset,
        system_id: int,
        time_s: float,
        usual: Mapping[str, float],
        shift_own: Callable[[Floats, bool], None] | None = None,
        idle: Sequence[str] = (),
    ) -> None:
        """`usual` are the parameters that the flight otherwise has. `shift_own` makes the
        aircraft's own vision jump, if it has that, and no other is then played. `idle` are the
        parameters of sensors that it lacks."""
        self.reset, self._error = reset, reset.error()
        is_sound = self._error.shape == (7,) and (np.abs(self._error) < 1e4).all()
        if not (is_sound and self._error.any() and 0 <= reset.seconds <= 60):
            raise InputError(f"{reset} needs a finite jump that is not 0, and 60 seconds at most")
        if lacking := sorted(reset.handed_over.keys() - usual.keys()):
            raise InputError(f"{reset} needs the parameter {lacking[0]}, which this firmware lacks")
        self._codec = Codec(system_id, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._system_id, self._due_s = system_id, time_s
        self._jump_s = time_s + _TAKE_UP_S
        self._back_s = self._jump_s + reset.seconds if reset.seconds else math.inf
        hand_back_s = self._jump_s + reset.seconds + _SHOWN_WITHIN_S
        self._end_s = hand_back_s + _TAKE_UP_S
        handed = {
            k: _handed(k, v, int(usual[k]), bool(shift_own)) for k, v in reset.handed_over.items()
        }
        handed = {name: value for name, value in handed.items() if name not in idle}
        before = {name: int(usual[name]) for name in handed}
        self._settings = [(time_s + _STEADYING_S, handed), (hand_back_s, before)]
        self._offset_m: Floats | None = None
        self._has_jumped = False
        self._shift_own, self._jumps = shift_own, 0

    def is_over(self, time_s: float) -> bool:
        return time_s > self._end_s

    def has_shown(self, resets_s: Sequence[float]) -> bool:
        return any(0 <= time_s - self._jump_s < _SHOWN_WITHIN_S for time_s in resets_s)

    def take_gps_jump_m(self, time_s: float) -> Floats | None:
        """The jump that keeps the GPS in step with the reset. It is given once, when due."""
        if self._has_jumped or time_s < self._jump_s:
            return None
        self._has_jumped = True
        return self._error[:3]

    def frames(
        self, time_s: float, truth: Sequence[float], estimated_m: Callable[[], Floats]
    ) -> list[Frame]:
        """The messages that are due. `truth` is the position, velocity and attitude now."""
        if time_s < self._due_s - 1e-6:
            return []
        self._due_s = time_s + _INTERVAL_S
        if self._offset_m is None:
            self._offset_m = np.subtract(estimated_m(), truth[:3])
        due = self._settings.pop(0)[1] if self._settings and time_s >= self._settings[0][0] else {}
        jumps = (time_s >= self._jump_s) + (time_s >= self._back_s)
        settings = [self._setting(*each) for each in due.items()]
        if self._shift_own:
            if jumps > self._jumps:
                self._shift_own(self._error if jumps == 1 else -self._error, True)
            self._jumps = jumps
            return settings
        state = np.array([*(truth[:3] + self._offset_m), *truth[3:6], heading_rad(truth[6:])])
        told = state + self._error if jumps == 1 else state
        return [*settings, self._odometry(told, jumps)]

    def _setting(self, name: str, value: int) -> Frame:
        as_float = struct.unpack("<f", struct.pack("<i", value))[0]
        target = self._system_id, mavlink.MAV_COMP_ID_AUTOPILOT1, name.encode()
        kind = mavlink.MAV_PARAM_TYPE_INT32
        return self._codec.pack(mavlink.MAVLink_param_set_message(*target, as_float, kind))

    def _odometry(self, state: Floats, reset_count: int) -> Frame:
        attitude = [math.cos(state[6] / 2), 0, 0, math.sin(state[6] / 2)]
        covariance = (_VARIANCE * np.eye(6))[np.triu_indices(6)].tolist()
        frames = mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_LOCAL_NED
        motion = *state[:3], attitude, *state[3:6], *[math.nan] * 3, covariance, covariance
        source = reset_count, mavlink.MAV_ESTIMATOR_TYPE_VIO, 100
        return self._codec.pack(mavlink.MAVLink_odometry_message(0, *frames, *motion, *source))


def _handed(name: str, bits: int, usual: int, has_own_vision: bool) -> int:
    """The value that gives vision the state. It switches on no sensor that the aircraft lacks."""
    if name != "EKF2_EV_CTRL":
        return bits & usual
    return bits | usual if has_own_vision else bits
