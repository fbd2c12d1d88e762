"""A rangefinder and an optical flow sensor, which look straight down from the vehicle's centre."""

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats
from cbfgate.flight._account import Account
from cbfgate.flight._link import Link
from cbfgate.flight._scenery import Scenery
from cbfgate.flight._source_faults import PositionLoss
from cbfgate.flight._source_part import SourcePart
from cbfgate.flight.disturbances import Disturbance
from cbfgate.link.messages import Codec, Frame
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Setup
from cbfgate.world.frames import from_quaternion

_RATE_HZ, _NEAREST_M = 50.0, 0.02
_NOISE = np.array([0.02, 0.02, 0.02])  # rad/s of the flow about two axes, and metres of the range
_FLOW_DELAY_MS, _RANGE_DELAY_MS = 20.0, 5.0  # PX4's defaults


class Downward(SourcePart):
    """The part that simulates both sensors, from the true motion and the ground. They are on the
    flight controller's own bus, so their messages take no time on the companion's link."""

    def __init__(
        self,
        setup: Setup,
        account: Account,
        link: Link,
        system_id: int,
        scenery: Scenery,
        has_flow: bool,
    ) -> None:
        super().__init__(setup, account, link, _RATE_HZ, stream=7)
        self._codec = Codec(system_id, mavlink.MAV_COMP_ID_PERIPHERAL)
        self._scenery, self._has_flow = scenery, has_flow
        self._most_m = setup.settings.sensors.rangefinder_m
        self._flow_steps, self._range_steps = (
            round(setup.parameters.get(name, usual_ms) / 1000 / STEP_S) - 1
            for name, usual_ms in (
                ("EKF2_OF_DELAY", _FLOW_DELAY_MS),
                ("EKF2_RNG_DELAY", _RANGE_DELAY_MS),
            )
        )

    def inject(self, disturbance: Disturbance) -> None:
        self._has_flow &= not isinstance(disturbance, PositionLoss)

    def _send(self, frames: list[Frame]) -> None:
        self._link.exchange(frames)

    def _frames(self, since_s: float) -> list[Frame]:
        state, noise = self._true_state(self._range_steps), self._noise(_NOISE)
        upright = from_quaternion(state[6:])[2, 2]
        range_m = (self._scenery.ground_down_m - state[2]) / max(upright, 1e-3)
        if not range_m <= self._most_m:
            return []
        span_cm = round(100 * _NEAREST_M), round(100 * self._most_m)
        reading = round(100 * max(range_m + noise[2], _NEAREST_M))
        kind = mavlink.MAV_DISTANCE_SENSOR_LASER, 0, mavlink.MAV_SENSOR_ROTATION_PITCH_270, 4
        messages = [mavlink.MAVLink_distance_sensor_message(0, *span_cm, reading, *kind)]
        if self._has_flow and since_s < 2 / _RATE_HZ:
            messages.append(self._flow(since_s, max(range_m, _NEAREST_M), noise[:2]))
        return list(map(self._codec.pack, messages))

    def _flow(self, since_s: float, range_m: float, noise_rad_s: Floats) -> object:
        """An OPTICAL_FLOW_RAD message: the angle through which the ground has moved in the image
        since the last one."""
        steps_ago = self._flow_steps, self._flow_steps + round(since_s / STEP_S)
        now, before = (np.array(self._true_state(steps)) for steps in steps_ago)
        attitude = from_quaternion(now[6:])
        turn = from_quaternion(before[6:]).T @ attitude
        turned_rad = (turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2
        ahead_m, right_m, _ = (now[:3] - before[:3] + self.bias_ned_m_s * since_s) @ attitude
        flow_rad = turned_rad[:2] + np.array([-right_m, ahead_m]) / range_m + noise_rad_s * since_s
        angles = *flow_rad, *turned_rad
        return mavlink.MAVLink_optical_flow_rad_message(
            0, 0, round(since_s * 1e6), *angles, 0, 255, 0, -1
        )
