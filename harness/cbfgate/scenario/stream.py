"""A pilot's commands, as the frames that MAVSDK would make of them.

Up to 50 go out in a simulated second. A trip through MAVSDK's threads for each would cost more than
PX4's whole step.
"""

import math

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError
from cbfgate.flight.ground_station import MAVSDK_SYSTEM_ID
from cbfgate.link._targets import STICKS, STICKS_LAYOUT, TARGET, TARGET_LAYOUT
from cbfgate.link.messages import Codec, Frame
from cbfgate.scenario.pilots import Setpoint, Sticks

_LEFT_OUT = (math.nan,) * 3  # as PX4 reads it


class CommandStream:
    def __init__(self, system_id: int) -> None:
        self._codec = Codec(MAVSDK_SYSTEM_ID, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        self._system_id = system_id

    def frame(self, command: Setpoint | Sticks) -> Frame:
        if isinstance(command, Sticks):
            return self._codec.pack_payload(STICKS.id, STICKS.crc_extra, self._sticks(command))
        return self._codec.pack_payload(TARGET.id, TARGET.crc_extra, self._target(command))

    def _sticks(self, sticks: Sticks) -> bytes:
        if not all(abs(axis) <= 1 for axis in vars(sticks).values()):
            raise InputError(f"a joystick axis runs from -1 to 1: {sticks}")
        axes = np.array([sticks.forward, sticks.right, (sticks.up + 1) / 2, sticks.turn], "f4")
        return STICKS_LAYOUT.pack(*(axes * 1000).astype(int).tolist(), 0, self._system_id)

    def _target(self, setpoint: Setpoint) -> bytes:
        parts = setpoint.position_ned_m, setpoint.velocity_ned_m_s, setpoint.acceleration_ned_m_s2
        given = [value for part in parts if part is not None for value in part]
        heading_deg = math.nan if setpoint.heading_deg is None else setpoint.heading_deg
        if not (given and all(abs(value) < 1e6 for value in (*given, heading_deg))):
            raise InputError(f"a setpoint needs finite numbers: {setpoint}")
        motion = [value for part in parts for value in (_LEFT_OUT if part is None else part)]
        return TARGET_LAYOUT.pack(
            0,
            *motion,
            math.radians(heading_deg),
            0.0,
            mavlink.POSITION_TARGET_TYPEMASK_YAW_RATE_IGNORE,
            self._system_id,
            mavlink.MAV_COMP_ID_AUTOPILOT1,
            mavlink.MAV_FRAME_LOCAL_NED,
        )
