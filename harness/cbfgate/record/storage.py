"""A flight record on disk: one zip of numpy arrays, with the header as JSON (docs/formats.md)."""

import hashlib
import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple, get_args
from weakref import WeakValueDictionary

import numpy as np

from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.record.data import COMMAND, STATE, TABLES, Header, Obstacle, Record
from cbfgate.world.frames import Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.solids import Shape, Solid

FORMAT = 1
FILE_NAME = "record.npz"
_OPTIONAL = {"commands": COMMAND, "given_estimates": STATE}
_LARGE_BYTES = 2**20  # compressing a scan would take longer than flying in it
# By content, so that all records of one site share a mesh, and the trees that were built for it.
_MESHES: WeakValueDictionary[bytes, Mesh] = WeakValueDictionary()
_MANY_OBSTACLES = 200


class _Described(NamedTuple):
    """Obstacles, their meshes in order, and the end of the header that describes them."""

    obstacles: list[Obstacle]
    meshes: list[Mesh]
    header_end: bytes


# That of the last large site, since writing or parsing it takes as long as a flight.
_LAST_DESCRIBED: list[_Described] = []


def save(record: Record, folder: Path) -> None:
    arrays: dict[str, Any] = {name: getattr(record, name) for name in (*TABLES, "commands")}
    if len(record.given_estimates):
        arrays["given_estimates"] = record.given_estimates
    described = _described(record.obstacles)
    for index, mesh in enumerate(described.meshes):
        arrays |= {f"mesh{index}_{key}": array for key, array in _packed(mesh).items()}
    start = json.dumps({"format": FORMAT, **record.header.model_dump(mode="json")})
    header = start.removesuffix("}").encode() + described.header_end
    buffer = io.BytesIO()
    arrays = {"header": np.frombuffer(header, np.uint8), **arrays}
    # As numpy's savez_compressed writes it, at a quicker level.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=4) as archive:
        for name, array in arrays.items():
            is_large = name.startswith("mesh") and array.nbytes > _LARGE_BYTES
            member = zipfile.ZipInfo(f"{name}.npy") if is_large else f"{name}.npy"  # not compressed
            with archive.open(member, "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    write_atomically(folder / FILE_NAME, buffer.getvalue())


def load(folder: Path) -> Record:
    path = folder / FILE_NAME
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = arrays["header"].tobytes()
            known = _known(header, arrays)
            document = json.loads(header.removesuffix(known.header_end) + b"}" if known else header)
            if (version := document.pop("format")) != FORMAT:
                raise InputError(f"{path} has format {version}; this cbfgate reads format {FORMAT}")
            obstacles = (
                [*known.obstacles] if known else _obstacles(document.pop("obstacles"), arrays)
            )
            layouts = TABLES | {name: kind for name, kind in _OPTIONAL.items() if name in arrays}
            tables = {name: arrays[name] for name in layouts}
        if any(tables[name].dtype != dtype for name, dtype in layouts.items()):
            raise ValueError("a table has the wrong columns")
        return Record(Header.model_validate(document), obstacles, **tables)
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as e:
        cause = "not a zip of arrays" if "pickle" in str(e) else str(e).partition("\n")[0]
        raise InputError(f"{path} is not a readable flight record: {cause}") from None


def _packed(mesh: Mesh) -> dict[str, Any]:
    """The mesh's arrays, in the smallest types that lose nothing."""
    single_m = mesh.vertices_m.astype(np.float32)
    packed = {
        "vertices_m": single_m if (single_m == mesh.vertices_m).all() else mesh.vertices_m,
        "faces": mesh.faces.astype(np.int32),
    }
    _MESHES[_digest(packed, mesh.has_two_sides)] = mesh
    return {**packed, "two_sided": np.array(True)} if mesh.has_two_sides else packed


def _digest(packed: dict[str, Any], has_two_sides: bool) -> bytes:
    digest = hashlib.sha1(bytes([has_two_sides]), usedforsecurity=False)
    for array in packed.values():
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _described(obstacles: list[Obstacle]) -> _Described:
    if _LAST_DESCRIBED and _LAST_DESCRIBED[0].obstacles == obstacles:
        return _LAST_DESCRIBED[0]
    found = dict.fromkeys(o.solid.mesh for o in obstacles if o.solid.mesh)
    meshes = {mesh: index for index, mesh in enumerate(found)}
    entries = json.dumps([_describe(obstacle, meshes) for obstacle in obstacles])
    described = _Described([*obstacles], [*meshes], f', "obstacles": {entries}}}'.encode())
    if len(obstacles) > _MANY_OBSTACLES:
        _LAST_DESCRIBED[:] = [described]
    return described


def _known(header: bytes, arrays: Any) -> _Described | None:
    """The last large site, if this stored record is of the very same."""
    for last in _LAST_DESCRIBED:
        meshes = (_mesh(arrays, f"mesh{index}") for index in range(len(last.meshes)))
        if header.endswith(last.header_end) and [*meshes] == last.meshes:
            return last
    return None


def _describe(obstacle: Obstacle, meshes: dict[Mesh, int]) -> dict[str, Any]:
    solid = obstacle.solid
    return {
        "name": solid.name,
        "role": obstacle.role,
        "shape": solid.shape,
        "position_ned_m": solid.pose_ned.position_m.tolist(),
        "rotation": solid.pose_ned.rotation.tolist(),
        "half_size_m": solid.half_size_m.tolist(),
        "mesh": meshes[solid.mesh] if solid.mesh else None,
        "velocity_ned_m_s": list(obstacle.velocity_ned_m_s),
        "from_s": obstacle.from_s if math.isfinite(obstacle.from_s) else None,
        "until_s": obstacle.until_s if math.isfinite(obstacle.until_s) else None,
    }


def _obstacles(entries: list[dict[str, Any]], arrays: Any) -> list[Obstacle]:
    indices = sorted({entry["mesh"] for entry in entries} - {None})
    meshes = {index: _mesh(arrays, f"mesh{index}") for index in indices}
    return [_rebuild(entry, meshes) for entry in entries]


def _mesh(arrays: Any, name: str) -> Mesh:
    has_two_sides = f"{name}_two_sided" in arrays
    packed = {key: arrays[f"{name}_{key}"] for key in ("vertices_m", "faces")}
    if (mesh := _MESHES.get(digest := _digest(packed, has_two_sides))) is None:
        mesh = Mesh(packed["vertices_m"], packed["faces"], has_two_sides)
        if not 0 <= mesh.faces.min() <= mesh.faces.max() < len(mesh.vertices_m):
            raise ValueError("a face names a vertex that is not there")
        _MESHES[digest] = mesh
    return mesh


def _rebuild(entry: dict[str, Any], meshes: dict[int, Mesh]) -> Obstacle:
    if entry["shape"] not in get_args(Shape):
        raise ValueError(f"unknown shape {entry['shape']}")
    pose = Pose(np.array(entry["position_ned_m"]), np.array(entry["rotation"]))
    half_size_m = np.array(entry["half_size_m"])
    return Obstacle(
        Solid(entry["name"], entry["shape"], pose, half_size_m, meshes.get(entry["mesh"])),
        entry["role"],
        -math.inf if entry["from_s"] is None else entry["from_s"],
        math.inf if entry["until_s"] is None else entry["until_s"],
        tuple(entry["velocity_ned_m_s"]),
    )
