"""Rotations and poses. SDF is ENU with FLU bodies; everything else here is NED with FRD bodies."""

import math
from dataclasses import dataclass, field

import numpy as np

from cbfgate.base.arrays import Floats, Vector, interpolate

# Each is its own inverse.
NED_FROM_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
FRD_FROM_FLU = np.diag([1.0, -1, -1])


@dataclass(frozen=True)
class Pose:
    """Takes coordinates in a child frame to its parent: rotation @ point + position_m."""

    position_m: Floats = field(default_factory=lambda: np.zeros(3))
    rotation: Floats = field(default_factory=lambda: np.eye(3))

    def __matmul__(self, child: "Pose") -> "Pose":
        return Pose(self.to_parent(child.position_m), self.rotation @ child.rotation)

    def inverse(self) -> "Pose":
        return Pose(-self.position_m @ self.rotation, self.rotation.T)

    def to_parent(self, points_m: Floats) -> Floats:
        return points_m @ self.rotation.T + self.position_m

    def to_child(self, points_m: Floats) -> Floats:
        return (points_m - self.position_m) @ self.rotation


def from_euler(roll_rad: float, pitch_rad: float, yaw_rad: float) -> Floats:
    """The rotation matrix of roll, then pitch, then yaw, about the fixed x, y and z axes."""
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(angle), math.sin(angle)) for angle in (roll_rad, pitch_rad, yaw_rad)
    )
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def to_euler(rotation: Floats) -> tuple[float, float, float]:
    level = math.hypot(rotation[0, 0], rotation[1, 0])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < 1e-9:  # pointing straight up or down, where roll and yaw are the same turn
        return 0.0, pitch, math.atan2(-rotation[0, 1], rotation[1, 1])
    roll = math.atan2(rotation[2, 1], rotation[2, 2])
    return roll, pitch, math.atan2(rotation[1, 0], rotation[0, 0])


def from_quaternion(wxyz: Vector) -> Floats:
    """Quaternions of any length as rotation matrices: (4,) to (3, 3), or (n, 4) to (n, 3, 3)."""
    w, x, y, z = np.asarray(wxyz, dtype=float).T
    s = 2 / (w * w + x * x + y * y + z * z)
    columns = [
        [1 - s * (y * y + z * z), s * (x * y + w * z), s * (x * z - w * y)],
        [s * (x * y - w * z), 1 - s * (x * x + z * z), s * (y * z + w * x)],
        [s * (x * z + w * y), s * (y * z - w * x), 1 - s * (x * x + y * y)],
    ]
    return np.array(columns).T


def to_quaternion(rotation: Floats) -> tuple[float, float, float, float]:
    (cr, sr), (cp, sp), (cy, sy) = (
        (math.cos(angle / 2), math.sin(angle / 2)) for angle in to_euler(rotation)
    )
    return (
        cr * cp * cy + sr * sp * sy,
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
    )


def attitude_at(times_s: Floats, known_s: Floats, known_wxyz: Floats) -> Floats:
    """Rotations (n, 3, 3) between closely spaced attitudes."""
    flips = np.einsum("ij,ij->i", known_wxyz[1:], known_wxyz[:-1]) < 0  # q and -q are one attitude
    signs = np.concatenate([[1], np.cumprod(np.where(flips, -1, 1))])
    return from_quaternion(interpolate(times_s, known_s, known_wxyz * signs[:, None]))


def heading_rad(wxyz: Vector) -> float:
    w, x, y, z = wxyz
    return math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))


def ned_attitude(enu_wxyz: Vector) -> tuple[float, float, float, float]:
    """The attitude of an FRD body in NED, from that of the FLU body in ENU."""
    w, x, y, z = (math.sqrt(0.5) * part for part in enu_wxyz)
    return w + z, x + y, x - y, w - z
