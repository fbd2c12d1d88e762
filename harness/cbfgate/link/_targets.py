"""Offboard setpoints and sticks, to and from their MAVLink payloads."""

import math
import struct

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Vector

TARGET = mavlink.MAVLink_set_position_target_local_ned_message
TARGET_LAYOUT = struct.Struct("<I11fHBBB")  # time, motion, yaw and its rate, mask, target, frame
STICKS = mavlink.MAVLink_manual_control_message
STICKS_LAYOUT = struct.Struct("<4hHB")  # axes, buttons, target
_MASK_BITS = (*range(9), 10, 11)  # of the eleven values; bit 9 says that they are forces


def target_payload(values: Vector, frame: int, system_id: int) -> bytes:
    """The payload of a setpoint. `values` are position, velocity, acceleration, yaw and yaw rate,
    with NaN to ignore one."""
    mask = sum(1 << bit for bit, value in zip(_MASK_BITS, values, strict=True) if math.isnan(value))
    return TARGET_LAYOUT.pack(0, *values, mask, system_id, mavlink.MAV_COMP_ID_AUTOPILOT1, frame)


def target_values(payload: bytes) -> tuple[list[float], int]:
    """A setpoint's eleven values, with NaN for what is ignored, and its coordinate frame."""
    _, *values, mask, _, _, frame = TARGET_LAYOUT.unpack(payload)
    pairs = zip(_MASK_BITS, values, strict=True)
    return [math.nan if mask >> bit & 1 else value for bit, value in pairs], frame


def sticks_payload(axes: Vector, system_id: int) -> bytes:
    """The payload of MANUAL_CONTROL. `axes` are forward, right, up and turn, each from -1 to 1."""
    forward, right, up, turn = axes
    counts = (round(1000 * share) for share in (forward, right, (up + 1) / 2, turn))
    return STICKS_LAYOUT.pack(*counts, 0, system_id)


def sticks_values(payload: bytes) -> list[float]:
    forward, right, throttle, turn, *_ = STICKS_LAYOUT.unpack(payload)
    return [forward / 1000, right / 1000, throttle / 500 - 1, turn / 1000]
