"""Triangle meshes, through trimesh and Embree. Both load slowly, so only when a mesh is used."""

import io
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbfgate import _native
from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes

MAX_TRIANGLES = 2_000_000
MAX_MESH_BYTES = 256 * 2**20
_HAS_EMBREE = bool(find_spec("embreex"))  # it exists for x86 only
_QUERY_BATCH = 256  # a query takes memory for every triangle near every point


class Mesh:
    def __init__(self, vertices_m: Floats, faces: NDArray[np.integer[Any]]) -> None:
        self.vertices_m = vertices_m
        self.faces = faces

    @classmethod
    def load(cls, path: Path, scale: Vector) -> "Mesh":
        import trimesh

        kind = path.suffix.lower().lstrip(".")
        if kind not in ("stl", "obj", "dae"):
            raise InputError(f"{path}: only STL, OBJ and COLLADA meshes can be measured")
        data = io.BytesIO(read_bytes(path, MAX_MESH_BYTES))
        try:
            if kind == "dae":
                vertices, faces = _read_collada(data)
            else:
                loaded = trimesh.load_mesh(data, file_type=kind, process=False, skip_materials=True)
                vertices, faces = np.array(loaded.vertices), np.array(loaded.faces)
        except Exception as error:  # the loaders raise whatever their parsers do
            raise InputError(f"{path} is not a readable mesh: {error}") from None
        if len(faces) == 0 or not np.isfinite(vertices).all():
            raise InputError(f"{path} holds no triangles, or a vertex that is not a number")
        if len(faces) > MAX_TRIANGLES:
            raise InputError(f"{path} has {len(faces)} triangles; the limit is {MAX_TRIANGLES}")
        return cls(vertices * np.asarray(scale), faces)

    @cached_property
    def _surface(self) -> Any:
        import trimesh

        return trimesh.Trimesh(self.vertices_m, self.faces, process=False)

    @cached_property
    def _scene(self) -> Any:
        from embreex import mesh_construction, rtcore_scene

        scene = rtcore_scene.EmbreeScene()
        mesh_construction.TriangleMesh(
            scene, self.vertices_m.astype(np.float32), self.faces.astype(np.int32)
        )
        return scene

    def distance_m(self, points_m: Floats) -> Floats:
        distances = np.empty(len(points_m))
        for start in range(0, len(points_m), _QUERY_BATCH):
            batch = slice(start, start + _QUERY_BATCH)
            distances[batch] = self._surface.nearest.on_surface(points_m[batch])[1]
        return distances

    def ranges_m(self, origin_m: Floats, directions: Floats) -> Floats:
        """Along each unit direction (n, 3); infinite where nothing is hit."""
        if not _HAS_EMBREE:
            return self._ranges_without_embree_m(origin_m, directions)
        origins = np.tile(origin_m.astype(np.float32), (len(directions), 1))
        hits = self._scene.run(origins, np.ascontiguousarray(directions, np.float32), output=1)
        return np.where(hits["geomID"] >= 0, hits["tfar"], np.inf)

    def _ranges_without_embree_m(self, origin_m: Floats, directions: Floats) -> Floats:
        ranges_m = np.full(len(directions), np.inf, dtype=np.float32)
        corners_m = np.ascontiguousarray(self.vertices_m[self.faces] - origin_m, np.float32)
        _native.cast_at_triangles(corners_m, np.ascontiguousarray(directions, np.float32), ranges_m)
        return ranges_m


def _read_collada(data: io.BytesIO) -> tuple[Floats, NDArray[np.integer[Any]]]:
    """In metres. Like Gazebo, this takes z as up whatever the file says."""
    import collada

    document = collada.Collada(data, ignore=[collada.common.DaeBrokenRefError])
    corners = []
    for geometry in document.scene.objects("geometry"):
        for primitive in geometry.primitives():
            triangles = primitive.triangleset() if hasattr(primitive, "triangleset") else primitive
            if len(triangles) and triangles.vertex_index.shape[-1] == 3:
                corners.append(triangles.vertex[triangles.vertex_index].reshape(-1, 3))
    vertices = np.concatenate(corners).astype(float) * (document.assetInfo.unitmeter or 1.0)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)
