"""Whether a pilot's command means a landing: downwards, and hardly sideways."""

import math
import struct
from collections.abc import Mapping, Sequence

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import Frame
from cbfgate.link.monitor import Mode

_STICKS = struct.Struct("<3h")  # forward, right and throttle, in thousandths
_LOW_THROTTLE, _IDLE_STICK = 440, 200  # PX4's dead zone ends at a throttle of 450
_TARGET = struct.Struct("<4x6f20xHxxB")  # position, velocity, the mask of what is ignored, frame
_ATTITUDE = struct.Struct("<4x4f18xB")  # the quaternion, and the mask of what is ignored
_LEVEL_DEG = 10.0
_SINKING_M_S, _SIDEWAYS_M_S, _BESIDE_M = 0.05, 0.3, 1.0
_ON_THE_GROUND_M = 0.4
_RAMP_STEP_M, _STILL_SINKING_S = 0.2, 0.5  # of a position that is lowered bit by bit
_OFFBOARD = (
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET,
)


class Descent:
    def __init__(self) -> None:
        self._target_down_m, self._lowered_s = math.nan, -math.inf

    def lands_below_m(
        self, commands: Mapping[int, Frame], mode: Mode, time_s: float, estimate_m: Sequence[float]
    ) -> float:
        """The vehicle's height above the ground, below which the command is a landing. It is zero
        if none is asked for, and finite for a fixed position. `commands` are the latest of each id,
        the newest last."""
        if mode in (Mode.POSITION, Mode.ALTITUDE):
            if not (frame := commands.get(mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL)):
                return 0.0
            forward, right, throttle = _STICKS.unpack(frame.payload(_STICKS.size))
            is_down = throttle < _LOW_THROTTLE and math.hypot(forward, right) < _IDLE_STICK
            return math.inf if is_down else 0.0
        frame = _latest_setpoint(commands)
        if mode != Mode.OFFBOARD or not frame:
            return 0.0
        if frame.message_id == mavlink.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET:
            # The pilot then sets the thrust, so any descent is the pilot's own.
            return math.inf if _is_level(frame) else 0.0
        *values, ignored, axes = _TARGET.unpack(frame.payload(_TARGET.size))
        north, east, down, *velocity = (
            math.nan
            if ignored >> bit & 1 or (bit < 3 and axes != mavlink.MAV_FRAME_LOCAL_NED)
            else v
            for bit, v in enumerate(values)
        )
        if 0 < down - self._target_down_m < _RAMP_STEP_M:
            self._lowered_s = time_s
        self._target_down_m = down
        is_far = math.dist((north, east), estimate_m[:2]) > _BESIDE_M
        if is_far or math.hypot(*velocity[:2]) > _SIDEWAYS_M_S:
            return 0.0
        if math.isnan(down):
            return math.inf if velocity[2] > _SINKING_M_S else 0.0
        below_m = down - estimate_m[2]
        is_sinking = below_m > 0 and time_s - self._lowered_s < _STILL_SINKING_S
        return math.inf if is_sinking else below_m + _ON_THE_GROUND_M


def holds_no_place(commands: Mapping[int, Frame], mode: Mode) -> bool:
    """Whether the pilot commands a tilt, so that nothing stops a drift."""
    if mode == Mode.OFFBOARD and (frame := _latest_setpoint(commands)):
        return bool(frame.message_id == mavlink.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET)
    return mode == Mode.ALTITUDE


def _latest_setpoint(commands: Mapping[int, Frame]) -> Frame | None:
    return next((f for id_, f in reversed([*commands.items()]) if id_ in _OFFBOARD), None)


def _is_level(attitude_target: Frame) -> bool:
    _, x, y, _, ignored = _ATTITUDE.unpack(attitude_target.payload(_ATTITUDE.size))
    is_by_rates = ignored & mavlink.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE
    return not is_by_rates and math.hypot(x, y) < math.sin(math.radians(_LEVEL_DEG / 2))
