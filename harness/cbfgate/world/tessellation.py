"""The SDF shapes that are measured as meshes. Each is within 0.2% of its radius of the true one."""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.world.mesh import Mesh

_AROUND = 72


def _of_revolution(radii: Floats, heights: Floats, scale: Floats) -> Mesh:
    """The mesh of a profile, given from bottom to top, turned about the z axis."""
    angles = np.linspace(0, 2 * np.pi, _AROUND, endpoint=False)
    rings = [np.outer(radii, np.cos(angles)), np.outer(radii, np.sin(angles))]
    vertices = np.stack([*rings, np.outer(heights, np.ones(_AROUND))], axis=-1).reshape(-1, 3)
    numbers = np.arange(len(vertices)).reshape(-1, _AROUND)
    beside = np.roll(numbers, -1, axis=1)
    lower = np.stack([numbers[1:-1], beside[1:-1], beside[2:]], axis=-1)
    upper = np.stack([numbers[:-2], beside[1:-1], numbers[1:-1]], axis=-1)
    rest = np.stack([numbers[1:-2], beside[2:-1], numbers[2:-1]], axis=-1)
    faces = [lower.reshape(-1, 3), upper[0], rest.reshape(-1, 3)]
    return Mesh(vertices * scale, np.vstack(faces))


def ellipsoid(radii_m: Floats) -> Mesh:
    latitudes = np.linspace(-np.pi / 2, np.pi / 2, _AROUND // 2 + 1)
    return _of_revolution(np.cos(latitudes).round(12), np.sin(latitudes), radii_m)


def cone(radius_m: float, length_m: float) -> Mesh:
    """A cone with its tip up, and its origin at the middle of its axis."""
    scale = np.array([radius_m, radius_m, length_m / 2])
    return _of_revolution(np.array([0.0, 1, 0]), np.array([-1.0, -1, 1]), scale)


def sheet(half_size_m: Floats) -> Mesh:
    corners = np.array([[-1.0, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    return Mesh(corners * np.append(half_size_m, 0), np.array([[0, 1, 2], [0, 2, 3]]))


def extruded(outlines_m: list[Floats], height_m: float) -> Mesh:
    """The outlines, extruded from z = 0 up. An outline inside another is a hole in it."""
    import mapbox_earcut

    around = [
        [k for k, other in enumerate(outlines_m) if k != i and _encloses(other, outline)]
        for i, outline in enumerate(outlines_m)
    ]
    triangles = []
    for i, outline in enumerate(outlines_m):
        is_hole = len(around[i]) % 2 == 1
        ring = outline if (_twice_area(outline) > 0) != is_hole else outline[::-1]
        low, following = _at(ring, 0), _at(np.roll(ring, -1, axis=0), 0)
        high, above = _at(ring, height_m), _at(np.roll(ring, -1, axis=0), height_m)
        triangles += [np.stack([low, following, above], 1), np.stack([low, above, high], 1)]
        if not is_hole:
            holes = [o for o, a in zip(outlines_m, around, strict=True) if {*a} == {*around[i], i}]
            points = np.vstack([outline, *holes])
            ends = np.cumsum([len(o) for o in (outline, *holes)], dtype=np.uint32)
            caps = points[mapbox_earcut.triangulate_float64(points, ends).reshape(-1, 3)]
            caps = np.where(_twice_area(caps)[:, None, None] > 0, caps, caps[:, ::-1])
            triangles += [_at(caps, height_m), _at(caps[:, ::-1], 0)]
    vertices = np.concatenate(triangles).reshape(-1, 3)
    return Mesh(vertices, np.arange(len(vertices)).reshape(-1, 3))


def _at(points_m: Floats, height_m: float) -> Floats:
    return np.concatenate([points_m, np.full((*points_m.shape[:-1], 1), height_m)], axis=-1)


def _twice_area(rings: Floats) -> Floats:
    following = np.roll(rings, -1, axis=-2)
    return np.asarray(
        (rings[..., 0] * following[..., 1] - rings[..., 1] * following[..., 0]).sum(-1)
    )


def _encloses(outline: Floats, other: Floats) -> bool:
    offsets = (outline @ (1, 1j))[None] - (other @ (1, 1j))[:, None]
    turns = np.angle(np.roll(offsets, -1, axis=1) * offsets.conj()).sum(axis=1)
    return bool((np.abs(turns) > 1.9 * np.pi).all())
