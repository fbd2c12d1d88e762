"""The stopping rule of docs/stopping.md: for each point, one constraint `towards . a <= most`.

Points (..., k, 3) are measured from the vehicle, and its velocity is (..., 3). Both are in NED.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbfgate.base.arrays import Floats, norms

LAG_S = 0.3
_SHARE_OF_CLAMP, _PASSING_SHARE = 0.8, 0.8
_CLIMB_RESERVE_S2 = 0.06
_PATH_ALLOWANCE_M = 0.1
_NEAREST = 0.01
_LEVEL = np.array([1.0, 1.0, 0.0])


class Rows(NamedTuple):
    towards_ned: Floats  # (..., k, 3), of unit length
    most_m_s2: Floats  # (..., k)

    def room_m_s2(self, acceleration_ned_m_s2: Floats) -> Floats:
        return np.asarray(self.most_m_s2 - _along(self.towards_ned, acceleration_ned_m_s2))


@dataclass(frozen=True)
class StoppingRule:
    epsilon_m: float
    reserve_m2: float  # what the paper's soft minimum keeps in hand for four points
    pole0: float
    alpha: float
    gamma: float
    brake_m_s2: float

    @classmethod
    def from_parameters(cls, given: Mapping[str, float]) -> "StoppingRule":
        pole0, gamma = given["CBF_POLE0"], given["CBF_GAMMA"]
        return cls(
            given["CBF_EPSILON"],
            -np.log(4) * gamma / np.float64(given["CBF_KAPPA"] * pole0),
            pole0,
            given["CBF_ALPHA"],
            gamma,
            min(given["CBF_BRAKE"], _SHARE_OF_CLAMP * given["CBF_CLAMP_XY"]),
        )

    def h(self, points_m: Floats, velocity_m_s: Floats) -> tuple[Floats, Floats]:
        """The paper's barrier for the worst point, and |dh/dv|. With no point, h is gamma."""
        squares = np.einsum("...i,...i->...", points_m, points_m)
        nu = -2 * _along(points_m, velocity_m_s) - self.pole0 * (squares - self.epsilon_m**2)
        nu = np.where(np.isnan(nu), np.inf, nu)
        worst = nu.argmin(axis=-1)[..., None]
        share = np.tanh(np.take_along_axis(nu, worst, -1)[..., 0] / self.gamma)
        distance_m = np.sqrt(np.take_along_axis(squares, worst, -1)[..., 0])
        return self.gamma * share, np.nan_to_num(2 * distance_m * (1 - share**2))

    def for_seen(self, points_m: Floats, velocity_m_s: Floats) -> Rows:
        return self._closing(points_m, velocity_m_s, self._standoff_m(velocity_m_s))

    def _for_stopping(self, points_m: Floats, velocity_m_s: Floats) -> Rows:
        """As `for_seen`, without the demand to back away from a point within the stand-off."""
        standoff_m = self._standoff_m(velocity_m_s)
        allowed, _ = self._allowed(np.maximum(norms(points_m), _NEAREST), standoff_m)
        towards, most_m_s2 = self._closing(points_m, velocity_m_s, standoff_m)
        return Rows(towards, most_m_s2 - 2 * self.alpha * np.minimum(allowed, 0))

    def for_unseen(self, points_m: Floats, velocity_m_s: Floats) -> Rows:
        """The constraints for space that has not been seen, in straight flight or a gentle turn."""
        return self._closing(points_m, velocity_m_s, np.array(self.epsilon_m))

    def for_unseen_in_a_turn(self, points_m: Floats, velocity_m_s: Floats) -> Rows:
        """The constraints for unseen space in a sharp turn. They keep each point away from the
        straight path on which the vehicle would brake."""
        level = velocity_m_s * _LEVEL
        speed = np.maximum(norms(level), _NEAREST)[..., None]
        whole_s = LAG_S + speed / (2 * self.brake_m_s2)
        nearest_s = np.clip(_along(points_m, level) / speed**2, LAG_S, whole_s)[..., None]
        offset_m = points_m - level[..., None, :] * nearest_s
        distance_m = np.maximum(norms(offset_m), _NEAREST)
        towards = offset_m / distance_m[..., None]
        closing = _along(towards, level)
        lengthening = np.maximum(closing, 0) / (2 * self.brake_m_s2 * speed)
        normal = towards * nearest_s + level[..., None, :] * lengthening[..., None]
        length_s = np.maximum(norms(normal), _NEAREST)
        room_m = distance_m - self.epsilon_m + _PATH_ALLOWANCE_M
        return Rows(normal / length_s[..., None], (2 * self.alpha * room_m - closing) / length_s)

    def _margins_m_s(self, points_m: Floats, velocity_m_s: Floats) -> Floats:
        """For each seen point, the allowed closing speed s less the actual one, c."""
        distance_m = np.maximum(norms(points_m), _NEAREST)
        allowed, _ = self._allowed(distance_m, self._standoff_m(velocity_m_s))
        return np.asarray(allowed - _along(points_m, velocity_m_s) / distance_m)

    def _standoff_m(self, velocity_m_s: Floats) -> Floats:
        climb_m2 = _CLIMB_RESERVE_S2 * velocity_m_s[..., 2:] ** 2
        return np.asarray(np.sqrt(self.epsilon_m**2 + self.reserve_m2 + climb_m2))

    def _allowed(self, distance_m: Floats, standoff_m: Floats) -> tuple[Floats, Floats]:
        """The allowed closing speed s at that distance, and its slope with the distance."""
        rate, ratio_m = -self.pole0 / 2, standoff_m**2 / distance_m
        allowed, slope = rate * (distance_m - ratio_m), rate * (1 + ratio_m / distance_m)
        lost = self.brake_m_s2 * LAG_S
        root = np.sqrt(2 * self.brake_m_s2 * np.maximum(distance_m - standoff_m, 0) + lost**2)
        brakes = root - lost < allowed
        slope = np.where(brakes, self.brake_m_s2 / root, slope)
        return np.where(brakes, root - lost, allowed), slope

    def _closing(self, points_m: Floats, velocity_m_s: Floats, standoff_m: Floats) -> Rows:
        distance_m = np.maximum(norms(points_m), _NEAREST)
        towards = points_m / distance_m[..., None]
        allowed, slope = self._allowed(distance_m, standoff_m)
        closing = _along(towards, velocity_m_s)
        level = velocity_m_s * _LEVEL
        ahead, speed = _along(towards, level), norms(level)[..., None]
        share = np.clip(2 * ahead / np.maximum(speed, 1e-9), 0, 1)
        passing = _PASSING_SHARE * share * (speed**2 - ahead**2) / distance_m
        most = 2 * self.alpha * (allowed - closing) - slope * np.maximum(closing, 0) + passing
        return Rows(towards, most)


def _along(vectors: Floats, vector: Floats) -> Floats:
    """The dot product of each of the vectors (..., k, 3) with the one (..., 3), as (..., k)."""
    return np.asarray((vectors @ vector[..., None])[..., 0])
