"""The acceleration that follows a command, by the proportional gains of PX4's position controller.

It is what a companion filter is told that the pilot wants, and it gives any command and any answer
one measure, by which the checks see whether the filter stepped in.
"""

import math
from collections.abc import Mapping

import numpy as np

from cbfgate._programs.data import Target
from cbfgate.base.arrays import Floats, Vector
from cbfgate.world.frames import from_euler, from_quaternion, heading_rad


class Following:
    def __init__(self, parameters: Mapping[str, float]) -> None:
        """`parameters` are PX4's, and may change in flight."""
        self._given = parameters

    def of_target(self, target: Target, state: Vector) -> tuple[Floats, float]:
        """The acceleration in the body's frame, and the yaw rate. `state` is the estimated
        position, velocity and attitude."""
        given, attitude = self._given, from_quaternion(state[6:])
        yaw_rad = heading_rad(state[6:])
        place, speed, push = (
            np.array(v, float)
            for v in (target.position_m, target.velocity_m_s, target.acceleration_m_s2)
        )
        if target.frame == "body":
            place, speed = np.full(3, np.nan), from_euler(0, 0, yaw_rad) @ speed
            push = attitude @ push
        is_led = ~(np.isnan(place) & np.isnan(speed))
        level, vertical = given["MPC_XY_P"], given["MPC_Z_P"]
        speed = _or_0(speed) + _or_0(place - state[:3]) * (level, level, vertical)
        speed[:2] *= min(1.0, given["MPC_XY_VEL_MAX"] / max(math.hypot(*speed[:2]), 1e-9))
        speed[2] = min(max(speed[2], -given["MPC_Z_VEL_MAX_UP"]), given["MPC_Z_VEL_MAX_DN"])
        level, vertical = given["MPC_XY_VEL_P_ACC"], given["MPC_Z_VEL_P_ACC"]
        push = _or_0(push) + is_led * (speed - state[3:6]) * (level, level, vertical)
        turn_rad = math.remainder(target.yaw_rad - yaw_rad, math.tau)
        rates = _or_0(np.array([given["MC_YAW_P"] * turn_rad, target.yaw_rate_rad_s]))
        return push @ attitude, float(rates.sum())

    def of_sticks(self, sticks: Vector, state: Vector) -> tuple[Floats, float]:
        given, (forward, right, up, turn) = self._given, sticks
        level_m_s = given["MPC_VEL_MANUAL"]
        climb_m_s = up * given["MPC_Z_VEL_MAX_UP" if up > 0 else "MPC_Z_VEL_MAX_DN"]
        velocity = forward * level_m_s, right * level_m_s, -climb_m_s
        rate_rad_s = turn * math.radians(given["MPC_MAN_Y_MAX"])
        target = Target("body", velocity_m_s=velocity, yaw_rate_rad_s=rate_rad_s)
        return self.of_target(target, state)


def _or_0(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, values)
