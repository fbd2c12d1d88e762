"""Triangle meshes. Distances come from libigl, which loads slowly, so only when it is used."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Mask, Vector, norms
from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import read_bytes
from cbfgate.world.frames import Pose
from cbfgate.world.mesh_files import KINDS, Faces, read_parts

MAX_TRIANGLES = 2_000_000
MAX_MESH_BYTES = 256 * 2**20
_QUERY_BATCH = 4096  # a signal is heard only between two queries
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


class Mesh:
    def __init__(self, vertices_m: Floats, faces: Faces, has_two_sides: bool = False) -> None:
        self.vertices_m = np.ascontiguousarray(vertices_m, float)
        self.faces = np.ascontiguousarray(faces, np.int64)
        self.has_two_sides = has_two_sides  # a sensor sees its backs too

    @classmethod
    def load(cls, path: Path, scale: Vector, part: str = "", centred: bool = False) -> "Mesh":
        """All of the file, or the `part` of that name."""
        if path.suffix.lower().lstrip(".") not in KINDS:
            raise InputError(f"{path}: only STL, OBJ, PLY, COLLADA and glTF meshes can be measured")
        parts = read_parts(path, read_bytes(path, MAX_MESH_BYTES), MAX_TRIANGLES)
        if part and part not in (names := sorted({found.name for found in parts})):
            hint = suggestion(part, names) or f" It has: {', '.join(names[:10])}"
            raise InputError(f"{path} has no submesh named {part!r}.{hint}")
        scaling = np.diag([*scale, 1])
        parts = [found.transformed(scaling) for found in parts if part in ("", found.name)]
        vertices = np.vstack([np.empty((0, 3)), *(found.vertices_m for found in parts)])
        if not parts or not np.isfinite(vertices).all():
            raise InputError(f"{path} holds no triangles, or a vertex that is not a number")
        if centred:
            vertices -= (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        firsts = np.cumsum([0, *(len(found.vertices_m) for found in parts)])
        faces = np.vstack(
            [found.faces + first for found, first in zip(parts, firsts, strict=False)]
        )
        has_area = cls(vertices, faces).normals.any(axis=1)
        if not has_area.any():
            raise InputError(f"{path} holds no triangle that has an area")
        return cls(*_welded(vertices, faces[has_area]))

    def two_sided(self) -> "Mesh":
        return Mesh(self.vertices_m, self.faces, has_two_sides=True)

    def part(self, is_kept: Mask) -> "Mesh":
        """Those faces, and their vertices alone."""
        faces, is_used = self.faces[is_kept], np.zeros(len(self.vertices_m), bool)
        is_used[faces] = True
        return Mesh(self.vertices_m[is_used], (np.cumsum(is_used) - 1)[faces], self.has_two_sides)

    def as_stl(self) -> bytes:
        if self.has_two_sides:
            return Mesh(self.vertices_m, np.vstack([self.faces, self.faces[:, ::-1]])).as_stl()
        rows = np.zeros(
            len(self.faces), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")]
        )
        rows["normal"], rows["corners"] = self.normals, self.vertices_m[self.faces]
        return bytes(80) + len(rows).to_bytes(4, "little") + rows.tobytes()

    @cached_property
    def normals(self) -> Floats:
        """Out of each face's front; zero for a face with no area."""
        a, b, c = self.vertices_m[self.faces].transpose(1, 0, 2)
        crossed = np.cross(b - a, c - a)
        return np.asarray(crossed / np.maximum(norms(crossed), 1e-300)[:, None])

    @cached_property
    def _surface(self) -> Any:
        import igl

        tree = igl.AABB()
        tree.init(self.vertices_m, self.faces)
        return tree

    @cached_property
    def _triangles(self) -> _native.Triangles:
        return _native.Triangles(self.vertices_m, self.faces)

    def index(self) -> None:
        """Builds the trees now, which the first query would otherwise do."""
        self.distance_m(np.zeros((1, 3)))
        self.ranges_m(np.zeros(3), np.eye(3))

    def distance_m(self, points_m: Floats) -> Floats:
        return norms(points_m - self.nearest(points_m)[0])

    def nearest(self, points_m: Floats) -> tuple[Floats, Faces]:
        """For each point (n, 3), the nearest one on the surface, and its face."""
        found_m, faces = np.full((len(points_m), 3), np.nan), np.zeros(len(points_m), int)
        rows = np.flatnonzero(np.isfinite(points_m).all(axis=1))
        for start in range(0, len(rows), _QUERY_BATCH):
            batch = rows[start : start + _QUERY_BATCH]
            _, faces[batch], found_m[batch] = self._surface.squared_distance(
                self.vertices_m, self.faces, points_m[batch].astype(float)
            )
        return found_m, faces

    def section_m(self, point_m: Floats, normal: Floats) -> Floats:
        """The segments (n, 2, 3) in which a plane cuts the surface."""
        import igl

        heights_m = self.vertices_m @ normal - point_m @ normal
        a, b, c = (heights_m > 0)[self.faces.T]
        cut = self.faces[(a != b) | (b != c)]
        if not len(cut):
            return np.empty((0, 2, 3))
        ends_m, segments, _ = igl.isolines(self.vertices_m, cut, heights_m, np.zeros(1))
        return np.asarray(ends_m[segments])

    def ranges_m(self, origin_m: Floats, directions: Floats, backs_too: bool = False) -> Floats:
        """The range along each unit direction (n, 3); infinite where nothing is hit."""
        rays = np.ascontiguousarray(np.transpose(directions), np.float32)
        ranges_m = np.full(len(directions), np.inf, np.float32)
        self.cast(Pose(np.asarray(origin_m, float)), rays, ranges_m, backs_too=backs_too)
        return ranges_m

    def cast(
        self,
        sensor: Pose,
        rays: Floats,
        ranges_m: Floats,
        most_m: float = np.inf,
        backs_too: bool = False,
        columns: int = 0,
    ) -> None:
        """Lowers the range of each unit ray (float32, (3, n), sensor frame) that hits within
        `most_m`. Like Gazebo's sensors, a ray passes through the back of a face. An image is cast
        faster if its `columns` are given."""
        eye = sensor.rotation.tolist(), sensor.position_m.tolist()
        backs_too = backs_too or self.has_two_sides
        self._triangles.cast(*eye, rays, columns, most_m + 1e-3, backs_too, ranges_m)


def _welded(vertices_m: Floats, faces: Faces) -> tuple[Floats, Faces]:
    """With equal vertices joined, since an STL file lists each about six times. They are sorted by
    a hash, which takes a tenth of the time that whole rows would."""
    bits = np.ascontiguousarray(vertices_m).view(np.uint64)
    hashes = ((bits ^ bits >> np.uint64(32)) * _MIXERS).sum(axis=1)
    order = np.argsort(hashes, kind="stable")
    is_new = np.append(True, (np.diff(bits[order], axis=0) != 0).any(axis=1))
    firsts, numbers = order[is_new], np.empty(len(order), int)
    numbers[order] = np.argsort(np.argsort(firsts))[np.cumsum(is_new) - 1]  # in the file's order
    return vertices_m[np.sort(firsts)], numbers[faces]
