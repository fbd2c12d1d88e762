"""Triangle meshes, through libigl and Embree. Both load slowly, so only when a mesh is used."""

from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Mask, Vector, norms
from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import read_bytes
from cbfgate.world.mesh_files import KINDS, Faces, read_parts

MAX_TRIANGLES = 2_000_000
MAX_MESH_BYTES = 256 * 2**20
_HAS_EMBREE = bool(find_spec("embreex"))  # it exists for x86 only
_LIFT_M = 5e-4
_MOST_BACKS = 64
_FARTHEST_M = 1e30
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
    def box_m(self) -> tuple[Floats, Floats]:
        """The middle and the half size of a box that holds it, with a little to spare."""
        low, high = self.vertices_m.min(axis=0), self.vertices_m.max(axis=0)
        return (low + high) / 2, (high - low) / 2 + 0.01

    @cached_property
    def _surface(self) -> Any:
        import igl

        tree = igl.AABB()
        tree.init(self.vertices_m, self.faces)
        return tree

    @cached_property
    def _scene(self) -> Any:
        return _embree_scene(self.vertices_m, self.faces)

    @cached_property
    def _lifted_scene(self) -> Any:
        """Where a face and its reverse coincide, the one that faces a ray comes first in this."""
        corners_m = self.vertices_m[self.faces] + _LIFT_M * self.normals[:, None]
        return _embree_scene(corners_m.reshape(-1, 3), np.arange(self.faces.size).reshape(-1, 3))

    def index(self) -> None:
        """Builds the trees now, which the first query would otherwise do."""
        self.distance_m(np.zeros((1, 3)))
        self.ranges_m(np.zeros(3), np.eye(3), backs_too=True)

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

    def ranges_m(
        self, origin_m: Floats, directions: Floats, backs_too: bool = False, most_m: float = np.inf
    ) -> Floats:
        """Along each unit direction (n, 3); infinite where nothing is hit, and perhaps past
        `most_m`. Like Gazebo's sensors, a ray passes through the back of a face."""
        directions = np.ascontiguousarray(directions, np.float32)
        backs_too = backs_too or self.has_two_sides
        if not _HAS_EMBREE:
            return self._ranges_without_embree_m(origin_m, directions, backs_too)
        limit_m = np.float32(min(most_m + 1e-3, _FARTHEST_M))

        def first_hits(scene: Any, origins: Floats, ahead: Floats) -> tuple[Floats, Faces]:
            hits = scene.run(origins, ahead, dists=np.full(len(ahead), limit_m), output=1)
            return np.where(hits["geomID"] >= 0, hits["tfar"], np.inf), hits["primID"]

        eyes_m = np.tile(origin_m.astype(np.float32), (len(directions), 1))
        ranges_m, faces = first_hits(self._scene, eyes_m, directions)
        rows = np.arange(len(directions))
        for attempt in range(0 if backs_too else _MOST_BACKS):
            is_hit = np.isfinite(ranges_m[rows])
            rows, faces = rows[is_hit], faces[is_hit]
            rows = rows[np.einsum("ij,ij->i", self.normals[faces], directions[rows]) > 0]
            if not len(rows):
                break
            ranges_m[rows] = ranges_m[rows] + _LIFT_M if attempt else 0
            origins_m = eyes_m[rows] + directions[rows] * ranges_m[rows, None]
            further_m, faces = first_hits(self._lifted_scene, origins_m, directions[rows])
            ranges_m[rows] += further_m if attempt + 1 < _MOST_BACKS else np.inf
        return ranges_m

    def _ranges_without_embree_m(
        self, origin_m: Floats, directions: Floats, backs_too: bool
    ) -> Floats:
        ranges_m = np.full(len(directions), np.inf, dtype=np.float32)
        corners_m = self.vertices_m[self.faces] - origin_m
        if not backs_too:
            corners_m = corners_m[np.einsum("ij,ij->i", corners_m[:, 0], self.normals) < 0]
        _native.cast_at_triangles(np.ascontiguousarray(corners_m, np.float32), directions, ranges_m)
        return ranges_m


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


def _embree_scene(vertices_m: Floats, faces: Faces) -> Any:
    from embreex import mesh_construction, rtcore_scene

    scene = rtcore_scene.EmbreeScene()
    mesh_construction.TriangleMesh(scene, vertices_m.astype(np.float32), faces.astype(np.int32))
    return scene
