"""What MAVSDK repeats by its own clock, repeated in simulated time instead."""

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Mode

MAVSDK_SYSTEM_ID = 245
_HEARTBEAT_S = 1.0
_SETPOINT_S = 0.15  # longer than a pilot leaves between two; PX4 waits 0.5 s at least


class GroundStation:
    def __init__(self) -> None:
        self._codec = Codec(MAVSDK_SYSTEM_ID, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._heartbeat = self._codec.pack(
            mavlink.MAVLink_heartbeat_message(
                mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0, 3
            )
        )
        self._setpoint: Frame | None = None
        self._heartbeat_due_s = self._setpoint_due_s = 0.0

    def frames(self, from_mavsdk: list[Frame], mode: Mode | None, time_s: float) -> list[Frame]:
        """`mode` is the autopilot's, or None while the link for setpoints is cut."""
        frames = []
        for frame in from_mavsdk:
            if frame.message_id == mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED:
                self._setpoint, self._setpoint_due_s = frame, time_s + _SETPOINT_S
        if self._setpoint and mode == Mode.OFFBOARD and time_s >= self._setpoint_due_s:
            self._setpoint_due_s = time_s + _SETPOINT_S
            frames.append(self._setpoint)
        if time_s >= self._heartbeat_due_s:
            self._heartbeat_due_s = time_s + _HEARTBEAT_S
            frames.append(self._heartbeat)
        return frames
