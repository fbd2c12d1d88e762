"""The model autopilot's MAVLink side: enough of PX4's for an unmodified MAVSDK."""

import math
import struct
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import NeedsFirmware
from cbfgate.link import messages
from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Mode
from cbfgate.rigs.model import telemetry
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.world.frames import from_quaternion

SYSTEM_ID = 1
_FLOWN_BY_PX4_ALONE = {
    mavlink.MAV_CMD_DO_SET_MODE: "one of PX4's other modes",
    mavlink.MAV_CMD_NAV_TAKEOFF: "PX4's own take-off",
    mavlink.MAV_CMD_NAV_LAND: "PX4's own landing",
    mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH: "a return",
    mavlink.MAV_CMD_DO_REPOSITION: "a go-to",
    mavlink.MAV_CMD_DO_ORBIT: "an orbit",
    mavlink.MAV_CMD_MISSION_START: "a mission",
}
_WITHOUT_EFFECT = {
    messages.CHUNK_ID,  # of another layout, which PX4 drops too
    *(
        getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
        for name in ("HEARTBEAT", "PING", "TIMESYNC", "SYSTEM_TIME", "STATUSTEXT", "COMMAND_ACK")
    ),
}
_ONLY_ASK = (
    mavlink.MAV_CMD_REQUEST_MESSAGE,
    mavlink.MAV_CMD_SET_MESSAGE_INTERVAL,
    mavlink.MAV_CMD_REQUEST_AUTOPILOT_CAPABILITIES,
)
_MOTION_IGNORED = 0b111111  # of a setpoint's mask: its position and velocity
_ODOMETRY = mavlink.MAVLink_odometry_message


class MavlinkEndpoint:
    """Takes MAVLink messages for the model autopilot, and streams its telemetry. It answers at
    once, so a request takes no simulated time and flights repeat exactly."""

    def __init__(self, autopilot: Autopilot) -> None:
        self._autopilot = autopilot
        self._codec = Codec(SYSTEM_ID, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._outbox: list[Frame] = []
        self._intervals_us = {key: stream.interval_us for key, stream in telemetry.STREAMS.items()}
        self._due_us = dict.fromkeys(self._intervals_us, 0.0)
        self._next_due_us = 0.0
        self._handlers: dict[int, Callable[[Any], None]] = {
            mavlink.MAVLINK_MSG_ID_COMMAND_LONG: self._command,
            mavlink.MAVLINK_MSG_ID_COMMAND_INT: self._command,
            mavlink.MAVLINK_MSG_ID_PARAM_SET: self._set_parameter,
            mavlink.MAVLINK_MSG_ID_PARAM_REQUEST_READ: self._read_parameter,
            mavlink.MAVLINK_MSG_ID_PARAM_REQUEST_LIST: self._list_parameters,
            mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED: self._setpoint,
            mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL: autopilot.take_sticks,
        }

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        for frame in frames:
            if frame.message_id == messages.CHUNK_ID and frame.has_crc(messages.CHUNK_CRC_EXTRA):
                self._autopilot.controller.receive(frame.payload(messages.CHUNK_LAYOUT.size))
            elif frame.message_id == mavlink.MAVLINK_MSG_ID_MISSION_COUNT:
                raise NeedsFirmware("it uploads a mission")
            elif frame.message_id in self._handlers and (message := self._codec.decode(frame)):
                self._handlers[frame.message_id](message)
            elif frame.message_id not in _WITHOUT_EFFECT:
                kind = mavlink.mavlink_map.get(frame.message_id)
                raise NeedsFirmware(f"it sends {kind.msgname if kind else frame.message_id}")
        sent, self._outbox = self._outbox, []
        return sent

    def stream(self) -> None:
        """Queues the telemetry that is due."""
        if report := self._autopilot.controller.take_report():
            payload = telemetry.debug_payload(report)
            self._outbox.append(
                self._codec.pack_payload(messages.DEBUG_ID, messages.DEBUG_CRC_EXTRA, payload)
            )
        now_us = self._autopilot.time_us
        if now_us < self._next_due_us:
            return
        for message_id, due_us in self._due_us.items():
            if now_us >= due_us:
                self._due_us[message_id] = now_us + self._intervals_us[message_id]
                self._send_stream(message_id)
        self._next_due_us = min(self._due_us.values())

    def _send_stream(self, message_id: int) -> None:
        if message_id == _ODOMETRY.id:  # the fastest, for which pymavlink is too slow
            payload = telemetry.odometry_payload(self._autopilot)
            self._outbox.append(self._codec.pack_payload(message_id, _ODOMETRY.crc_extra, payload))
        else:
            self._send(telemetry.STREAMS[message_id].build(self._autopilot))

    def _send(self, message: Any) -> None:
        self._outbox.append(self._codec.pack(message))

    def _setpoint(self, message: Any) -> None:
        is_bare = message.type_mask & _MOTION_IGNORED == _MOTION_IGNORED
        if message.coordinate_frame == mavlink.MAV_FRAME_BODY_NED and is_bare:
            turn = from_quaternion(self._autopilot.controller.estimate[6:])
            message.afx, message.afy, message.afz = turn @ (message.afx, message.afy, message.afz)
        elif message.coordinate_frame != mavlink.MAV_FRAME_LOCAL_NED:
            raise NeedsFirmware("it gives a setpoint in the body's frame")
        self._autopilot.take_setpoint(message)

    def _command(self, message: Any) -> None:
        accepted = self._obey(message.command, message.param1, message.param2, message.param3)
        result = {
            True: mavlink.MAV_RESULT_ACCEPTED,
            False: mavlink.MAV_RESULT_DENIED,
            None: mavlink.MAV_RESULT_UNSUPPORTED,
        }[accepted]
        if accepted is None and message.command not in _ONLY_ASK:
            what = _FLOWN_BY_PX4_ALONE.get(message.command, f"MAVLink command {message.command}")
            raise NeedsFirmware(f"it asks for {what}")
        source = (message.get_srcSystem(), message.get_srcComponent())
        self._send(mavlink.MAVLink_command_ack_message(message.command, result, 0, 0, *source))

    def _obey(self, command: int, first: float, second: float, third: float) -> bool | None:
        autopilot = self._autopilot
        if command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM:
            if first == 1 or autopilot.body.on_floor:
                autopilot.armed = first == 1
            return autopilot.armed == (first == 1)
        if command == mavlink.MAV_CMD_DO_SET_MODE:
            mode = Mode(round(second))
            is_hold = mode == Mode.AUTO and third == telemetry.AUTO_HOLD
            supported = is_hold or mode in (Mode.OFFBOARD, Mode.POSITION)
            return autopilot.set_mode(mode) if supported else None
        if command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL and first in telemetry.STREAMS:
            default_us = telemetry.STREAMS[int(first)].interval_us
            self._intervals_us[int(first)] = math.inf if second < 0 else second or default_us
            self._due_us[int(first)] = self._next_due_us = 0
            return True
        if command == mavlink.MAV_CMD_REQUEST_MESSAGE and first in telemetry.STREAMS:
            self._send(telemetry.STREAMS[int(first)].build(autopilot))
            return True
        return None

    def _set_parameter(self, message: Any) -> None:
        name, value = message.param_id, message.param_value
        if name in self._autopilot.parameters:
            is_integer = isinstance(self._autopilot.parameters[name], int)
            if is_integer == (message.param_type == mavlink.MAV_PARAM_TYPE_INT32):
                self._autopilot.set_parameter(name, _recast(value, "fi") if is_integer else value)
            self._send_parameter(name)

    def _read_parameter(self, message: Any) -> None:
        names = list(self._autopilot.parameters)
        if 0 <= message.param_index < len(names):
            self._send_parameter(names[message.param_index])
        elif message.param_id in names:
            self._send_parameter(message.param_id)

    def _list_parameters(self, message: Any) -> None:
        for name in self._autopilot.parameters:
            self._send_parameter(name)

    def _send_parameter(self, name: str) -> None:
        names, value = list(self._autopilot.parameters), self._autopilot.parameters[name]
        kind = mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            value, kind = _recast(value, "if"), mavlink.MAV_PARAM_TYPE_INT32
        place = (len(names), names.index(name))
        self._send(mavlink.MAVLink_param_value_message(name.encode(), value, kind, *place))


def _recast(value: float, formats: str) -> Any:
    """The value's bytes, read as another type. PX4 sends an integer's bytes in a float field."""
    return struct.unpack(formats[1], struct.pack(formats[0], value))[0]
