"""Reads the autopilot's telemetry as it passes to MAVSDK, in simulated time and with no queue."""

import struct
from enum import IntEnum
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.errors import InputError
from cbfgate.link.debug_message import DebugMessage
from cbfgate.link.messages import DEBUG_CRC_EXTRA, DEBUG_ID, DEBUG_LAYOUT, Codec, Frame
from cbfgate.world.frames import from_quaternion

OTHER_LAYOUT = (
    "this firmware's {} has another layout than cbfgate reads (docs/formats.md). Update its "
    "mavlink submodule to the head of ntnu-arl/mavlink-gbp-release, branch dev/px4-v1.15.3/cbf, "
    "and rebuild"
)
_ODOMETRY_HEAD = struct.Struct("<Q10f")  # time, position, attitude, velocity
_ODOMETRY_CHILD_FRAME = 229
_TEXTS_QUOTED = 6
_PARAM_SET = struct.Struct("<4sxx16sB")  # value, name, type
_POSITION_TARGET = mavlink.MAVLINK_MSG_ID_POSITION_TARGET_LOCAL_NED
_ATTITUDE_TARGET = mavlink.MAVLINK_MSG_ID_ATTITUDE_TARGET
_TARGET = np.dtype([("ms", "<u4"), ("v", "<f4", 9)])  # the start of either
_TARGET_BYTES = _TARGET.itemsize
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


class Task(IntEnum):
    """What PX4 does in its main mode AUTO."""

    NONE = 0
    TAKEOFF = 2
    HOLD = 3
    MISSION = 4
    RETURN = 5
    LAND = 6
    FOLLOW = 8

    @classmethod
    def _missing_(cls, value: object) -> "Task":
        return cls.NONE


class Monitor:
    def __init__(self, uptime_s: float = 0.0, debug: DebugMessage | None = None) -> None:
        """Times are given from when the autopilot's clock read `uptime_s`. `debug` is the filter's
        message, if that is not the authors' CBF_DEBUG."""
        is_usual = debug is None or (
            (debug.id, debug.crc_extra) == (DEBUG_ID, DEBUG_CRC_EXTRA) and not debug.renames
        )
        self._debug = None if is_usual else debug
        self.debug_id = debug.id if debug else DEBUG_ID
        self._start_us = round(uptime_s * 1e6)
        self._codec = Codec(0, 0)
        self.heartbeat: Frame | None = None
        self.mode = Mode.UNKNOWN
        self.task = Task.NONE
        self.armed = False
        self.landed_state: int = mavlink.MAV_LANDED_STATE_UNDEFINED
        self.reached_item = self.current_item = -1
        self.texts: list[str] = []  # what PX4 has told the ground station
        self.resets_s: list[float] = []  # of the estimator
        self.parameters_set: list[tuple[str, float]] = []
        self._reset_count = 0
        self._targets = {_POSITION_TARGET: bytearray(), _ATTITUDE_TARGET: bytearray()}
        self.has_a_global_position = False
        self.origin_altitude_m: float | None = None  # above the sea, of the estimate's zero
        self.armable, self.battery_percent = False, 100
        self.was_told_to_fail = False  # a script has switched a sensor or a motor off
        self.unanswered_commands: set[int] = set()
        self.debug_rows: list[tuple[Any, ...]] = []
        self.estimate_rows: list[tuple[Any, ...]] = []

    def from_mavsdk(self, frame: Frame) -> None:
        if frame.message_id in _COMMANDS and (message := self._codec.decode(frame)):
            self.unanswered_commands.add(message.command)
            self.was_told_to_fail |= message.command == mavlink.MAV_CMD_INJECT_FAILURE
        elif frame.message_id == mavlink.MAVLINK_MSG_ID_PARAM_SET:
            raw, name, kind = _PARAM_SET.unpack(frame.payload(_PARAM_SET.size))
            layout = "<f" if kind == mavlink.MAV_PARAM_TYPE_REAL32 else "<i"
            value = struct.unpack(layout, raw)[0]
            self.parameters_set.append((name.partition(b"\0")[0].decode(errors="replace"), value))

    def take_in(self, frames: list[Frame]) -> list[Frame]:
        """Reads the autopilot's frames, and returns them without the controller's setpoints."""
        for frame in (others := _native._sifted(frames, self._targets, _TARGET_BYTES)):
            self.from_autopilot(frame)
        return others

    def from_autopilot(self, frame: Frame) -> None:
        message_id = frame.message_id
        if message_id in self._targets:
            self._targets[message_id] += frame.payload(_TARGET_BYTES)
        elif message_id == self.debug_id:
            self._take_debug(frame)
        elif message_id == mavlink.MAVLINK_MSG_ID_ODOMETRY:
            self._take_estimate(frame.payload(_ODOMETRY_CHILD_FRAME + 2))
        elif message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
            _, _, mode, task, _, autopilot, flags = frame.payload(7)
            if autopilot == mavlink.MAV_AUTOPILOT_PX4:
                self.heartbeat, self.mode, self.task = frame, Mode(mode), Task(task)
                self.armed = bool(flags & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif message_id == mavlink.MAVLINK_MSG_ID_SYS_STATUS:
            status = frame.payload(31)
            health, self.battery_percent = int.from_bytes(status[8:12], "little"), status[30]
            self.armable = bool(health & mavlink.MAV_SYS_STATUS_PREARM_CHECK)
        elif message_id == mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT:
            self.has_a_global_position |= any(frame.payload(12)[4:])
            if self.has_a_global_position and self.estimate_rows:
                altitude_mm = int.from_bytes(frame.payload(16)[12:], "little", signed=True)
                self.origin_altitude_m = altitude_mm / 1000 + self.estimate_rows[-1][1][2]
        elif message_id == mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE:
            self.landed_state = frame.payload(2)[1]
        elif message_id == mavlink.MAVLINK_MSG_ID_MISSION_ITEM_REACHED:
            self.reached_item = int.from_bytes(frame.payload(2), "little")
        elif message_id == mavlink.MAVLINK_MSG_ID_MISSION_CURRENT:
            self.current_item = int.from_bytes(frame.payload(2), "little")
        elif message_id == mavlink.MAVLINK_MSG_ID_STATUSTEXT:
            self.texts.append(frame.payload(51)[1:].strip(b"\0\t ").decode(errors="replace"))
        elif message_id == mavlink.MAVLINK_MSG_ID_COMMAND_ACK:
            self.unanswered_commands.discard(int.from_bytes(frame.payload(2), "little"))

    def said_lately(self) -> str:
        """PX4's latest status texts, to append to a message, or "" if there are none."""
        latest = list(dict.fromkeys(filter(None, self.texts[-_TEXTS_QUOTED:])))
        return f". It last said: {'; '.join(latest)}" if latest else ""

    @property
    def mode_name(self) -> str:
        return (self.task if self.mode == Mode.AUTO else self.mode).name.lower()

    def targets(self) -> tuple[Floats, Floats, Floats]:
        """The position controller's times, accelerations (n, 3) and attitudes (n, 4)."""
        position, attitude = (
            np.frombuffer(bytes(data), _TARGET) for data in self._targets.values()
        )
        times_ms, a, b = np.intersect1d(position["ms"], attitude["ms"], return_indices=True)
        return times_ms / 1e3 - self._start_us / 1e6, position["v"][a, 6:], attitude["v"][b, :4]

    def _take_debug(self, frame: Frame) -> None:
        if debug := self._debug:
            if not self.debug_rows and not frame.has_crc(debug.crc_extra):
                raise InputError(f"this firmware's {debug.name} is not as the filter object has it")
            self.debug_rows.append(debug.row(frame, self._start_us))
            return
        # MAVSDK would drop such a message without a word.
        if not self.debug_rows and not frame.has_crc(DEBUG_CRC_EXTRA):
            raise InputError(OTHER_LAYOUT.format("CBF_DEBUG"))
        v = DEBUG_LAYOUT.unpack(frame.payload(DEBUG_LAYOUT.size))
        time_s = (v[0] - self._start_us) / 1e6
        row = (time_s, v[1] / 1e6, v[13], v[2], v[3], v[4], v[5:8], v[8:11], v[11:13])
        self.debug_rows.append(row)

    def _take_estimate(self, payload: bytes) -> None:
        v = _ODOMETRY_HEAD.unpack_from(payload)
        velocity: Vector = v[8:]
        if payload[_ODOMETRY_CHILD_FRAME] == mavlink.MAV_FRAME_BODY_FRD:
            velocity = (from_quaternion(v[4:8]) @ velocity).tolist()
        time_s, reset_count = (v[0] - self._start_us) / 1e6, payload[-1]
        self.estimate_rows.append((time_s, v[1:4], velocity, v[4:8]))
        if reset_count != self._reset_count:
            self._reset_count = reset_count
            self.resets_s.append(time_s)
