"""A file of a mesh or of a point cloud, as triangles."""

import io
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes
from cbfgate.world import mesh_files
from cbfgate.world._tiles import tiled
from cbfgate.world.mesh import MAX_MESH_BYTES, Mesh

CLOUD_KINDS = ("pcd", "las", "laz")
KINDS = (*mesh_files.KINDS, *CLOUD_KINDS)
MAX_POINTS = 12_000_000
_SLOW_BYTES = 5 * 2**20


def kind_of(path: Path) -> str:
    return path.suffix.lower().lstrip(".")


def load_surface(path: Path, scale: Vector, part: str, centred: bool, show: Show) -> Mesh:
    """A mesh or point cloud file as a mesh. `part` and `centred` are those of an SDF <submesh>."""
    is_slow = path.is_file() and path.stat().st_size > _SLOW_BYTES
    if is_slow:
        show(f"reading {path.name} ({path.stat().st_size / 2**20:.0f} MiB)")
    if (points_m := None if part else _read_cloud(path)) is None:
        return Mesh.load(path, scale, part, centred)
    if is_slow:
        show(f"making surfaces of {len(points_m):,} points")
    try:
        return tiled(points_m * scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_cloud(path: Path) -> Floats | None:
    """The points of a cloud, or None if the file is a mesh. A point that is not a number is a ray
    that hit nothing, and is dropped."""
    if (kind := kind_of(path)) not in (*CLOUD_KINDS, "ply"):
        return None
    data = read_bytes(path, MAX_MESH_BYTES)
    try:
        if kind == "ply":
            points_m, faces = mesh_files.read_ply(data)
            if len(faces):
                return None
        else:
            points_m = _read_pcd(data) if kind == "pcd" else _read_las(data)
    except Exception as error:  # the loaders raise whatever their parsers do
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is not a readable mesh or point cloud: {cause}") from None
    return np.asarray(points_m[np.isfinite(points_m).all(axis=1)])


def _read_pcd(data: bytes) -> Floats:
    from pypcd4 import PointCloud

    data = data.removeprefix(b"\xef\xbb\xbf")
    if b"DATA ascii" in data[:4096]:  # the reader takes each space for a column
        data = b"\n".join(b" ".join(line.split()) for line in data.splitlines() if line.strip())
    cloud = PointCloud.from_fileobj(io.BytesIO(data))
    return _all_of(cloud.numpy(("x", "y", "z")).astype(float), cloud.metadata.points)


def _read_las(data: bytes) -> Floats:
    import laspy

    with laspy.open(io.BytesIO(data)) as file:
        if (count := file.header.point_count) > MAX_POINTS:
            raise InputError(f"it has {count:,} points; thin it to {MAX_POINTS:,}")
        return _all_of(file.read().xyz, count)


def _all_of(points_m: Floats, declared: int) -> Floats:
    if len(points_m) < declared:
        raise InputError(f"it is cut short, after {len(points_m)} of {declared} points")
    return points_m
