"""A point cloud as a surface: a small tile at each point, in the plane of its neighbours.

A tile reaches only towards neighbours, so the tiles close a wall without making it larger.
"""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.world.mesh import Mesh

_CELL_M, _MOST_TILES = 0.04, 450_000
_NEIGHBOURS = 12
_WIDEST_GAP_M = 0.5  # points farther apart are not of one surface
_REACH = 0.7  # of the way to the farthest neighbour
_LEAST_HALF_M = 0.01
_THIN = 0.1  # the breadth of a wire's neighbourhood, as a share of its length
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
    while len(centres_m := thinned(points_m, cell_m)) > _MOST_TILES:
        cell_m *= max(1.1, (len(centres_m) / _MOST_TILES) ** 0.5)
    tree, count = KDTree(centres_m), min(_NEIGHBOURS + 1, len(centres_m))
    corners_m, alone = [], 0
    for batch_m in np.split(centres_m, range(_BATCH, len(centres_m), _BATCH)):
        gaps_m, rows = tree.query(batch_m, range(1, count + 1))
        is_near = gaps_m < max(_WIDEST_GAP_M, 3 * cell_m)
        alone += int((is_near.sum(axis=1) < 2).sum())
        offsets_m = (centres_m[rows] - batch_m[:, None]) * is_near[..., None]
        corners_m.append(_tiles_m(batch_m, offsets_m))
    if alone > len(centres_m) / 2:
        raise InputError(
            f"most points are over {_WIDEST_GAP_M} m from the next, so they make no surface. If "
            "they are not in metres, give the scale"
        )
    vertices_m = np.concatenate(corners_m).reshape(-1, 3)
    firsts = np.arange(0, len(vertices_m), 4)[:, None]
    faces = (firsts + np.array([0, 1, 2, 0, 2, 3])).reshape(-1, 3)
    return Mesh(vertices_m, faces, has_two_sides=True)


def _tiles_m(centres_m: Floats, offsets_m: Floats) -> Floats:
    """The corners (tiles, 4, 3), from the offsets (n, k, 3) of each centre's neighbours."""
    spread_m = offsets_m - offsets_m.mean(axis=1, keepdims=True)
    squares, axes = np.linalg.eigh(spread_m.transpose(0, 2, 1) @ spread_m)  # the normal is first
    along_m = offsets_m @ axes
    low_m = np.minimum(_REACH * along_m.min(axis=1), -_LEAST_HALF_M)
    high_m = np.maximum(_REACH * along_m.max(axis=1), _LEAST_HALF_M)

    def rectangles_m(across: int) -> Floats:
        ends = (low_m, low_m), (high_m, low_m), (high_m, high_m), (low_m, high_m)
        sides_m = [a[:, [across]] * axes[..., across] + b[:, [2]] * axes[..., 2] for a, b in ends]
        return np.asarray(centres_m[:, None] + np.stack(sides_m, axis=1))

    is_wire = squares[:, 1] <= _THIN**2 * squares[:, 2]  # crossed, so it is seen from every side
    return np.concatenate([rectangles_m(1), rectangles_m(0)[is_wire]])
