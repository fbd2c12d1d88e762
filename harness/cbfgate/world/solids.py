"""Solids in NED, and the true distance to them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Vector, norms
from cbfgate.base.errors import InputError
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.mesh import Mesh

Shape = Literal["box", "cylinder", "sphere", "plane", "mesh"]
_NUDGE_M = 1e-5
_NUDGES_M = _NUDGE_M * np.eye(4, 3, -1)[:, None]  # none, and then one along each axis


@dataclass(frozen=True, eq=False)
class Solid:
    """One shape at a pose. A cylinder's axis is its own z, and a plane fills everything below its
    own z = 0."""

    name: str
    shape: Shape
    pose_ned: Pose
    half_size_m: Floats  # (3,)
    mesh: Mesh | None = None

    @property
    def link(self) -> str:
        """The SDF link that the solid is part of. A link's visuals and collisions share it."""
        return self.name.rpartition("::")[0] or self.name

    @cached_property
    def radius_m(self) -> float:
        """The radius of a sphere about the solid's origin that holds all of it."""
        return math.inf if self.shape == "plane" else float(np.linalg.norm(self.half_size_m))

    @cached_property
    def primitive(self) -> _native.Primitive | None:
        """The solid as the compiled code takes it, or None for a plane or a mesh."""
        if self.shape in ("plane", "mesh"):
            return None
        pose = self.pose_ned.position_m.tolist(), self.pose_ned.rotation.tolist()
        return _native.Primitive(_native.Shape[self.shape], self.half_size_m.tolist(), *pose)

    def bounds_ned_m(self) -> tuple[Floats, Floats]:
        """The lowest and the highest corner of a box around the solid."""
        return self._bounds_ned_m

    @cached_property
    def _bounds_ned_m(self) -> tuple[Floats, Floats]:
        centre, turn, half = self.pose_ned.position_m, self.pose_ned.rotation, self.half_size_m
        if self.mesh is not None:
            turned_m = turn @ self.mesh.vertices_m.T  # numpy reduces rows ten times as fast
            return centre + turned_m.min(axis=1), centre + turned_m.max(axis=1)
        if self.shape == "plane":
            top = centre[2] if turn[2, 2] < -0.9999 else -math.inf
            return np.array([-math.inf, -math.inf, top]), np.full(3, math.inf)
        reach = half if self.shape == "sphere" else np.abs(turn) @ half
        if self.shape == "cylinder":
            reach = half[0] * norms(turn[:, :2]) + half[2] * np.abs(turn[:, 2])
        return centre - reach, centre + reach

    def distance_m(self, points_ned_m: Floats) -> Floats:
        """Each point's (n, 3) distance to the surface; negative inside, except for a mesh."""
        local = self.pose_ned.to_child(points_ned_m)
        if self.mesh is not None:
            return self.mesh.distance_m(local)
        if self.shape == "plane":
            return local[:, 2]
        if self.shape == "sphere":
            return norms(local) - float(self.half_size_m[0])
        beyond = np.abs(local) - self.half_size_m
        if self.shape == "cylinder":
            beyond = np.column_stack([norms(local[:, :2]) - self.half_size_m[0], beyond[:, 2]])
        return np.asarray(norms(np.maximum(beyond, 0)) + np.minimum(beyond.max(axis=1), 0))

    def direction_away(self, points_ned_m: Floats) -> Floats:
        """Gradient of the distance (n, 3): the unit vector from the nearest surface point."""
        nudged_m = (points_ned_m + _NUDGES_M).reshape(-1, 3)
        distances_m = self.distance_m(nudged_m).reshape(4, -1)
        return np.asarray((distances_m[1:] - distances_m[0]).T / _NUDGE_M)


def of_mesh(name: str, pose_ned: Pose, mesh: Mesh) -> Solid:
    return Solid(name, "mesh", pose_ned, np.abs(mesh.vertices_m).max(axis=0), mesh)


def _primitive(name: str, shape: Shape, centre: Vector, half: Floats, heading_deg: float) -> Solid:
    position = np.asarray(centre, dtype=float)
    if position.shape != (3,) or half.shape != (3,):
        raise InputError(f"{shape} {name!r}: a position or size has three numbers")
    if not (np.isfinite([*position, *half, heading_deg]).all() and (half > 0).all()):
        raise InputError(f"{shape} {name!r}: numbers must be finite and sizes positive")
    return Solid(name, shape, Pose(position, from_euler(0, 0, math.radians(heading_deg))), half)


def box(name: str, centre_ned_m: Vector, size_m: Vector, heading_deg: float = 0.0) -> Solid:
    """A box. `size_m` is along north, east and down, before the turn by `heading_deg`."""
    return _primitive(name, "box", centre_ned_m, np.asarray(size_m, dtype=float) / 2, heading_deg)


def cylinder(name: str, centre_ned_m: Vector, radius_m: float, height_m: float) -> Solid:
    """An upright cylinder."""
    half = np.array([radius_m, radius_m, height_m / 2])
    return _primitive(name, "cylinder", centre_ned_m, half, 0)


def sphere(name: str, centre_ned_m: Vector, radius_m: float) -> Solid:
    return _primitive(name, "sphere", centre_ned_m, np.full(3, float(radius_m)), 0)
