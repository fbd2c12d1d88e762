"""What MAVSDK repeats by its own clock, repeated in simulated time instead."""

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Mode

MAVSDK_SYSTEM_ID = 245
SETPOINTS = (
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_GLOBAL_INT,
    mavlink.MAVLINK_MSG_ID_SET_ATTITUDE_TARGET,
    mavlink.MAVLINK_MSG_ID_SET_ACTUATOR_CONTROL_TARGET,
)
# What stock PX4 streams to a companion computer, beyond what the checks need. In Hz.
STOCK_STREAMS = {
    getattr(mavlink, f"MAVLINK_MSG_ID_{name}"): hertz
    for hertz, names in {
        50: "HIGHRES_IMU ATTITUDE ATTITUDE_QUATERNION GLOBAL_POSITION_INT",
        30: "LOCAL_POSITION_NED",
        10: "GPS_RAW_INT ALTITUDE VFR_HUD NAV_CONTROLLER_OUTPUT POSITION_TARGET_GLOBAL_INT "
        "SERVO_OUTPUT_RAW RC_CHANNELS DISTANCE_SENSOR OBSTACLE_DISTANCE WIND_COV",
        1: "BATTERY_STATUS ESTIMATOR_STATUS GPS_GLOBAL_ORIGIN SCALED_PRESSURE SYSTEM_TIME "
        "VIBRATION",
    }.items()
    for name in names.split()
}
_HEARTBEAT_S = 1.0
_BEFORE_OFFBOARD_S = 3.0  # for so long MAVSDK repeats a script's setpoint in other modes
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
        self._heartbeat_due_s = self._setpoint_due_s = self._in_any_mode_until_s = 0.0

    def keep_repeating(self, time_s: float) -> None:
        self._in_any_mode_until_s = time_s + _BEFORE_OFFBOARD_S

    def forget_setpoint(self) -> None:
        self._setpoint = None

    def request_for(self, system_id: int, message_id: int) -> Frame:
        """The command that asks PX4 for one of `STOCK_STREAMS`, at its stock rate."""
        target = system_id, mavlink.MAV_COMP_ID_AUTOPILOT1, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        values = message_id, 1e6 / STOCK_STREAMS[message_id], *[0] * 5
        return self._codec.pack(mavlink.MAVLink_command_long_message(*target, 0, *values))

    def frames(self, from_mavsdk: list[Frame], mode: Mode | None, time_s: float) -> list[Frame]:
        """The heartbeat and the repeated setpoint, if they are due. `mode` is the autopilot's, or
        None while the link for setpoints is cut."""
        frames = []
        for frame in from_mavsdk:
            if frame.message_id in SETPOINTS:
                self._setpoint, self._setpoint_due_s = frame, time_s + _SETPOINT_S
        is_wanted = mode == Mode.OFFBOARD or (mode and time_s < self._in_any_mode_until_s)
        if self._setpoint and is_wanted and time_s >= self._setpoint_due_s:
            self._setpoint_due_s = time_s + _SETPOINT_S
            frames.append(self._setpoint)
        if time_s >= self._heartbeat_due_s:
            self._heartbeat_due_s = time_s + _HEARTBEAT_S
            frames.append(self._heartbeat)
        return frames
