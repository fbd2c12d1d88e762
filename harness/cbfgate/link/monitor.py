"""Reads the autopilot's telemetry as it passes to MAVSDK, in simulated time and with no queue."""

import struct
from enum import IntEnum
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Vector
from cbfgate.base.errors import InputError
from cbfgate.link.messages import DEBUG_CRC_EXTRA, DEBUG_ID, DEBUG_LAYOUT, Codec, Frame
from cbfgate.world.frames import from_quaternion

OTHER_LAYOUT = (
    "this firmware's {} has another layout than cbfgate reads (docs/formats.md). Update its "
    "mavlink submodule to the head of ntnu-arl/mavlink-gbp-release, branch dev/px4-v1.15.3/cbf, "
    "and rebuild"
)
_ODOMETRY_HEAD = struct.Struct("<Q10f")  # time, position, attitude, velocity
_ODOMETRY_CHILD_FRAME = 229
_COMMANDS = (mavlink.MAVLINK_MSG_ID_COMMAND_LONG, mavlink.MAVLINK_MSG_ID_COMMAND_INT)


class Mode(IntEnum):
    """PX4's main modes."""

    UNKNOWN = 0
    MANUAL = 1
    ALTITUDE = 2
    POSITION = 3
    AUTO = 4
    ACRO = 5
    OFFBOARD = 6
    STABILIZED = 7

    @classmethod
    def _missing_(cls, value: object) -> "Mode":
        return cls.UNKNOWN


class Monitor:
    def __init__(self) -> None:
        self._codec = Codec(0, 0)
        self.heartbeat: Frame | None = None
        self.mode = Mode.UNKNOWN
        self.armed = False
        self.armable = False
        self.unanswered_commands: set[int] = set()
        self.debug_rows: list[tuple[Any, ...]] = []
        self.estimate_rows: list[tuple[Any, ...]] = []

    def from_mavsdk(self, frame: Frame) -> None:
        if frame.message_id in _COMMANDS and (message := self._codec.decode(frame)):
            self.unanswered_commands.add(message.command)

    def from_autopilot(self, frame: Frame) -> None:
        message_id = frame.message_id
        if message_id == DEBUG_ID:
            self._take_debug(frame)
        elif message_id == mavlink.MAVLINK_MSG_ID_ODOMETRY:
            self._take_estimate(frame.payload(_ODOMETRY_CHILD_FRAME + 1))
        elif message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
            _, _, mode, _, _, autopilot, flags = frame.payload(7)
            if autopilot == mavlink.MAV_AUTOPILOT_PX4:
                self.heartbeat, self.mode = frame, Mode(mode)
                self.armed = bool(flags & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif message_id == mavlink.MAVLINK_MSG_ID_SYS_STATUS:
            health = int.from_bytes(frame.payload(12)[8:], "little")
            self.armable = bool(health & mavlink.MAV_SYS_STATUS_PREARM_CHECK)
        elif message_id == mavlink.MAVLINK_MSG_ID_COMMAND_ACK:
            self.unanswered_commands.discard(int.from_bytes(frame.payload(2), "little"))

    def _take_debug(self, frame: Frame) -> None:
        # MAVSDK would drop such a message without a word.
        if not self.debug_rows and not frame.has_crc(DEBUG_CRC_EXTRA):
            raise InputError(OTHER_LAYOUT.format("CBF_DEBUG"))
        v = DEBUG_LAYOUT.unpack(frame.payload(DEBUG_LAYOUT.size))
        row = (v[0] / 1e6, v[1] / 1e6, v[13], v[2], v[3], v[4], v[5:8], v[8:11], v[11:13])
        self.debug_rows.append(row)

    def _take_estimate(self, payload: bytes) -> None:
        v = _ODOMETRY_HEAD.unpack_from(payload)
        velocity: Vector = v[8:]
        if payload[_ODOMETRY_CHILD_FRAME] == mavlink.MAV_FRAME_BODY_FRD:
            velocity = from_quaternion(v[4:8]) @ velocity
        self.estimate_rows.append((v[0] / 1e6, v[1:4], velocity, v[4:8]))
