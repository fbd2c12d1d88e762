"""Points on a vehicle's surface, by which its size and its contacts are measured."""

import math

import numpy as np

from cbfgate.base.arrays import Floats, Vector, norms
from cbfgate.world.mesh import Mesh
from cbfgate.world.solids import Solid

_SPACING_M = 0.02
_MOST_CORNERS = 600_000


def surface_points(solid: Solid) -> Floats:
    """Points about 2 cm apart on the solid's surface, in the frame of its parent."""
    if solid.mesh is not None:
        return solid.pose_ned.to_parent(_on_mesh(solid.mesh))
    half = solid.half_size_m
    axes = [np.linspace(-h, h, 2 + int(2 * h / _SPACING_M)) for h in half]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    points = grid[np.isclose(np.abs(grid), half).any(axis=1)]
    if solid.shape in ("cylinder", "sphere"):  # drawn in from the box around it
        round_part = points[:, : 2 if solid.shape == "cylinder" else 3]
        round_part *= (half[0] / np.maximum(norms(round_part), half[0]))[:, None]
    if solid.shape == "sphere":  # its lowest point, as it may be a foot
        points = np.vstack([points, -half[0] * solid.pose_ned.rotation[2]])
    return solid.pose_ned.to_parent(points)


def _on_mesh(mesh: Mesh) -> Floats:
    """Points on a mesh: its corners, and the middles of its long edges. Of those in one small cell,
    the outermost is kept."""
    corners = mesh.vertices_m[mesh.faces]
    found = [corners.reshape(-1, 3)]
    while len(corners) and sum(map(len, found)) < _MOST_CORNERS:
        edges_m = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
        is_long = edges_m.max(axis=1) > 2 * _SPACING_M
        order = (edges_m[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[is_long], order[:, :, None], 1).transpose(1, 0, 2)
        found.append(middles := (a + b) / 2)
        corners = np.concatenate([np.stack([end, middles, c], axis=1) for end in (a, b)])
    points = np.vstack(found)
    points = points[np.argsort(-norms(points), kind="stable")]
    kept = np.unique(np.floor(points / _SPACING_M).astype(int), axis=0, return_index=True)[1]
    extremes = [*points.argmin(axis=0), *points.argmax(axis=0)]
    return np.asarray(points[np.union1d(kept, extremes)])


def swept_points(blade_frd_m: Floats, hub_frd_m: Floats, axis_frd: Vector) -> Floats:
    """The rim of the disc that a blade sweeps."""
    ahead = np.cross(axis_frd, (0, 1, 0) if abs(axis_frd[1]) < 0.9 else (0, 0, 1))
    ahead = ahead / np.linalg.norm(ahead)
    plane = np.array([ahead, np.cross(ahead, axis_frd)])
    radius_m = float(norms((blade_frd_m - hub_frd_m) @ plane.T).max())
    angles = np.arange(0, 2 * math.pi, _SPACING_M / radius_m)
    circle: Floats = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane
    return hub_frd_m + radius_m * circle
