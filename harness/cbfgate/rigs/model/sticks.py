"""Position mode, as PX4 flies it: a stick commands acceleration against a simulated drag."""

import cmath
import math
from collections.abc import Mapping, Sequence

from cbfgate.world.frames import heading_rad

Triple = tuple[float, float, float]
Target = tuple[Triple, Triple, Triple, float, float]  # position, velocity, acceleration, yaw, rate

_BRAKE_LAG_S = 0.8
_HOLD_BELOW_M_S = 0.3


class StickFlight:
    """Turns sticks into setpoints. Level vectors are complex numbers: north + 1j * east."""

    def __init__(self, parameters: Mapping[str, float], state: Sequence[float]) -> None:
        self._parameters = parameters
        self._velocity = complex(state[3], state[4])
        self._acceleration = 0j
        self._brake_gain = 1.0
        self._hold: complex | None = None
        self._hold_down_m = math.nan
        self._yaw_rad = heading_rad(state[6:])

    def target(self, sticks: Sequence[float], state: Sequence[float], dt_s: float) -> Target:
        """The next setpoint. `sticks` are forward, right, up and turn, each from -1 to 1."""
        p = self._parameters
        curves = ("MPC_XY_MAN_EXPO", "MPC_XY_MAN_EXPO", "MPC_Z_MAN_EXPO", "MPC_YAW_EXPO")
        forward, right, up, turn = (
            _shaped(stick, p[curve], p["MPC_HOLD_DZ"])
            for stick, curve in zip(sticks, curves, strict=True)
        )
        yaw_rate = turn * math.radians(p["MPC_MAN_Y_MAX"])
        self._yaw_rad += yaw_rate * dt_s
        self._push(_limited(complex(forward, right), 1) * cmath.rect(1, self._yaw_rad), dt_s)

        if self._velocity:
            self._hold = None
        elif self._hold is None:
            self._hold = complex(state[0], state[1])
        if up:
            self._hold_down_m = math.nan
        elif math.isnan(self._hold_down_m) and abs(state[5]) < _HOLD_BELOW_M_S:
            self._hold_down_m = state[2]

        hold = complex(math.nan, math.nan) if self._hold is None else self._hold
        down_m_s = -up * p["MPC_Z_VEL_MAX_UP" if up > 0 else "MPC_Z_VEL_MAX_DN"]
        return (
            (hold.real, hold.imag, self._hold_down_m),
            (self._velocity.real, self._velocity.imag, down_m_s),
            (self._acceleration.real, self._acceleration.imag, math.nan),
            self._yaw_rad,
            yaw_rate,
        )

    def _push(self, stick: complex, dt_s: float) -> None:
        p = self._parameters
        full_m_s2, top_m_s = 2 * p["MPC_ACC_HOR"], max(p["MPC_VEL_MANUAL"], 0.01)
        brake_gain = 1.0 if stick else max(2.0, math.sqrt(top_m_s))
        self._brake_gain += (brake_gain - self._brake_gain) * dt_s / (_BRAKE_LAG_S + dt_s)

        speed = abs(self._velocity)
        drag_m_s2 = self._brake_gain * full_m_s2 / top_m_s * max(speed, math.sqrt(speed))
        if not stick and speed < drag_m_s2 * dt_s:
            self._velocity, drag_m_s2 = 0j, 0.0
        wanted = stick * full_m_s2 - cmath.rect(drag_m_s2, cmath.phase(self._velocity))
        self._acceleration += _limited(wanted - self._acceleration, p["MPC_JERK_MAX"] * dt_s)
        self._velocity += self._acceleration * dt_s


def _shaped(stick: float, expo: float, dead_zone: float) -> float:
    size = max(0.0, abs(stick) - dead_zone) / max(1 - dead_zone, 0.01)
    return math.copysign((1 - expo) * size + expo * size**3, stick)


def _limited(vector: complex, limit: float) -> complex:
    return vector if abs(vector) <= limit else vector * limit / abs(vector)
