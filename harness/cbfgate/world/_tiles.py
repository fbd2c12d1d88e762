"""A point cloud as a surface: at each point, a fan of triangles to its outermost neighbours.

Every corner is a point of the cloud, so the fans close a wall without making it larger.
"""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.world.mesh import Mesh

_CELL_M, _MOST_FANS = 0.04, 250_000
_NEIGHBOURS = 12
_WIDEST_GAP_M = 0.5  # points farther apart are not of one surface
_THIN = 0.1  # the breadth of a wire's neighbourhood, as a share of its length
_WIRE_RADIUS_M = 0.01
_BATCH = 50_000


def thinned(points_m: Floats, cell_m: float) -> Floats:
    """The mean of the points in each cell of a grid."""
    cells = np.floor((points_m - points_m.min(axis=0)) / cell_m).astype(np.int64)
    keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
    _, members, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(members, axis) / counts for axis in points_m.T])


def tiled(points_m: Floats) -> Mesh:
    from scipy.spatial import KDTree

    if len(points_m) < 3 or np.ptp(points_m, axis=0).max() > 50_000:
        raise InputError("a point cloud needs three points or more, all within 50 km")
    cell_m = _CELL_M
    while len(centres_m := thinned(points_m, cell_m)) > _MOST_FANS:
        cell_m *= max(1.1, (len(centres_m) / _MOST_FANS) ** 0.5)
    tree, count = KDTree(centres_m), min(_NEIGHBOURS + 1, len(centres_m))
    fans, wires_m, alone = [], [], 0
    for own in np.split(np.arange(len(centres_m)), range(_BATCH, len(centres_m), _BATCH)):
        gaps_m, rows = tree.query(centres_m[own], range(1, count + 1))
        is_near = gaps_m < max(_WIDEST_GAP_M, 3 * cell_m)
        alone += int((is_near.sum(axis=1) < 2).sum())
        rows = np.where(is_near, rows, own[:, None])
        spread_m = centres_m[rows] - centres_m[rows].mean(axis=1, keepdims=True)
        squares, axes = np.linalg.eigh(spread_m.transpose(0, 2, 1) @ spread_m)  # shortest first
        along_m = spread_m @ axes[..., 1:]
        rims = np.take_along_axis(rows, np.hstack([along_m.argmax(1), along_m.argmin(1)]), 1)
        is_wire = squares[:, 1] <= _THIN**2 * squares[:, 2]
        corners = np.broadcast_arrays(own[:, None], rims, np.roll(rims, 1, axis=1))
        fans.append(np.stack(corners, axis=-1)[~is_wire].reshape(-1, 3))
        ends_m = centres_m[rims[is_wire, 1::2]]
        wires_m.append(_wires_m(centres_m[own[is_wire]], ends_m, axes[is_wire]))
    if alone > len(centres_m) / 2:
        raise InputError(
            f"most points are over {_WIDEST_GAP_M} m from the next, so they make no surface. If "
            "they are not in metres, give the scale"
        )
    faces, loose_m = np.vstack(fans), np.vstack(wires_m)
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    faces = np.vstack([faces, len(centres_m) + np.arange(len(loose_m)).reshape(-1, 3)])
    return Mesh(np.vstack([centres_m, loose_m]), faces, has_two_sides=True)


def _wires_m(centres_m: Floats, ends_m: Floats, axes: Floats) -> Floats:
    """Where a fan would have no area: the corners of crossed slivers that reach to both ends
    (n, 2, 3), which are seen from every side. A point by itself becomes a small cross."""
    tips_m = ends_m + _WIRE_RADIUS_M * np.stack([axes[..., 2], -axes[..., 2]], axis=1)
    slivers_m = [
        np.stack([centres_m + across_m, centres_m - across_m, tips_m[:, end]], axis=1)
        for across_m in (_WIRE_RADIUS_M * axes[..., 0], _WIRE_RADIUS_M * axes[..., 1])
        for end in (0, 1)
    ]
    return np.concatenate(slivers_m).reshape(-1, 3)
