"""Rays against solids, in compiled code. Primitives are hit exactly, with no triangles."""

import math
from collections.abc import Iterable

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.world.frames import Pose
from cbfgate.world.solids import Solid


def cast(
    solids: Iterable[Solid],
    sensor_ned: Pose,
    rays: Floats,
    max_range_m: float,
    backs_too: bool = False,
    columns: int = 0,
) -> Floats:
    """The range along each unit ray (float32, (3, n), sensor frame); infinite past the limit.
    `columns` is the width of the image that the rays form, if they do."""
    ranges = np.full(rays.shape[1], np.inf, dtype=np.float32)
    for solid in solids:
        origin = solid.pose_ned.to_child(sensor_ned.position_m)
        if math.hypot(*origin) - solid.radius_m > max_range_m:
            continue
        turn = solid.pose_ned.rotation.T @ sensor_ned.rotation
        if solid.mesh is not None:
            solid.mesh.cast(Pose(origin, turn), rays, ranges, max_range_m, backs_too, columns)
        elif solid.shape == "plane":
            descent = -(turn[2] @ rays)
            hit = descent > 0
            ranges[hit] = np.minimum(ranges[hit], max(origin[2], 0) / descent[hit])
        else:
            shape, half_size = _native.Shape[solid.shape], solid.half_size_m.tolist()
            _native.cast_rays(shape, half_size, turn.tolist(), origin.tolist(), rays, ranges)
    ranges[ranges > max_range_m] = np.inf
    return ranges
