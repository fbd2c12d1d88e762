"""Keeps a joystick connected while nobody moves it.

Once PX4 has heard one in a flight, it takes silence in its Return or Land mode for a lost link.
"""

import math

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Mode, Monitor

_INTERVAL_S = 0.2  # PX4 waits 0.5 s
_LOST_S = 1.0
_HALF_THROTTLE = 500


class RestingJoystick:
    def __init__(self, system_id: int) -> None:
        self._codec = Codec(system_id, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._centred = mavlink.MAVLink_manual_control_message(
            system_id, 0, 0, _HALF_THROTTLE, 0, 0
        )
        self._due_s = math.inf

    def is_silent(self, time_s: float) -> bool:
        return not time_s - _LOST_S < self._due_s < math.inf

    def frames(self, from_mavsdk: list[Frame], monitor: Monitor, time_s: float) -> list[Frame]:
        """A message of centred sticks, if one is due. None is sent in a mode that the sticks fly,
        where silence is the scenario's own choice."""
        if not monitor.armed:
            self._due_s = math.inf
        elif any(f.message_id == mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL for f in from_mavsdk):
            self._due_s = time_s + _INTERVAL_S
        elif time_s >= self._due_s and monitor.mode in (Mode.AUTO, Mode.OFFBOARD):
            self._due_s = time_s + _INTERVAL_S
            return [self._codec.pack(self._centred)]
        return []
