"""The messages that the model autopilot streams."""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.link import messages
from cbfgate.link.messages import DEBUG_LAYOUT
from cbfgate.link.monitor import Mode
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.world.frames import from_quaternion, to_euler

AUTO_HOLD = 3  # PX4's sub-mode
_HEALTHY = (
    mavlink.MAV_SYS_STATUS_SENSOR_3D_GYRO
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_ACCEL
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_MAG
    | mavlink.MAV_SYS_STATUS_SENSOR_VISION_POSITION
    | mavlink.MAV_SYS_STATUS_PREARM_CHECK
)
_MOTION = struct.Struct("<Q13f")
_UNKNOWN_COVARIANCES = struct.pack("<f", math.nan) * 42


class Stream(NamedTuple):
    build: Callable[[Autopilot], Any]
    interval_us: float


def debug_payload(report: _native.FilterReport) -> bytes:
    d = report.debug
    values = (d.h, d.h1, d.h2, *d.input_frd, *d.output_frd, *d.slack)
    return DEBUG_LAYOUT.pack(report.time_us, report.duration_us, *values, d.qp_fail)


def _heartbeat(autopilot: Autopilot) -> Any:
    flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
    flags |= mavlink.MAV_MODE_FLAG_SAFETY_ARMED * autopilot.armed
    mode = autopilot.mode << 16 | (AUTO_HOLD << 24) * (autopilot.mode == Mode.AUTO)
    status = mavlink.MAV_STATE_ACTIVE if autopilot.armed else mavlink.MAV_STATE_STANDBY
    return mavlink.MAVLink_heartbeat_message(
        mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_PX4, flags, mode, status, 3
    )


def _status(autopilot: Autopilot) -> Any:
    no_battery = (65535, -1, -1)
    return mavlink.MAVLink_sys_status_message(*[_HEALTHY] * 3, 0, *no_battery, *[0] * 6)


def _landed(autopilot: Autopilot) -> Any:
    on_ground, in_air = mavlink.MAV_LANDED_STATE_ON_GROUND, mavlink.MAV_LANDED_STATE_IN_AIR
    state = on_ground if autopilot.body.on_floor else in_air
    return mavlink.MAVLink_extended_sys_state_message(0, state)


def odometry_payload(autopilot: Autopilot) -> bytes:
    state, frame = autopilot.controller.estimate, mavlink.MAV_FRAME_LOCAL_NED
    motion = (*state[:3], *state[6:], *state[3:6], *autopilot.body.rate_frd_rad_s)
    return _MOTION.pack(autopilot.time_us, *motion) + _UNKNOWN_COVARIANCES + bytes([frame, frame])


def _odometry(autopilot: Autopilot) -> Any:
    codec, message = messages.Codec(0, 0), mavlink.MAVLink_odometry_message
    return codec.decode(
        codec.pack_payload(message.id, message.crc_extra, odometry_payload(autopilot))
    )


def _local_position(autopilot: Autopilot) -> Any:
    time_ms = autopilot.time_us // 1000
    return mavlink.MAVLink_local_position_ned_message(time_ms, *autopilot.controller.estimate[:6])


def _attitude(autopilot: Autopilot) -> Any:
    body = autopilot.body
    angles = to_euler(from_quaternion(autopilot.controller.estimate[6:]))
    return mavlink.MAVLink_attitude_message(
        autopilot.time_us // 1000, *angles, *body.rate_frd_rad_s
    )


def _version(autopilot: Autopilot) -> Any:
    capabilities = (
        mavlink.MAV_PROTOCOL_CAPABILITY_MAVLINK2
        | mavlink.MAV_PROTOCOL_CAPABILITY_PARAM_ENCODE_BYTEWISE
        | mavlink.MAV_PROTOCOL_CAPABILITY_SET_POSITION_TARGET_LOCAL_NED
    )
    return mavlink.MAVLink_autopilot_version_message(
        capabilities, *[0] * 4, *[[0] * 8] * 3, 0, 0, 1
    )


STREAMS = {
    mavlink.MAVLINK_MSG_ID_HEARTBEAT: Stream(_heartbeat, 100_000),
    mavlink.MAVLINK_MSG_ID_SYS_STATUS: Stream(_status, 500_000),
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: Stream(_landed, 500_000),
    mavlink.MAVLINK_MSG_ID_ODOMETRY: Stream(_odometry, 20_000),
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: Stream(_local_position, 100_000),
    mavlink.MAVLINK_MSG_ID_ATTITUDE: Stream(_attitude, 100_000),
    mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION: Stream(_version, math.inf),
}
