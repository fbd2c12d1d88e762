"""A flight record on disk: one zip of numpy arrays, with the header as JSON (docs/formats.md)."""

import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, get_args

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


def save(record: Record, folder: Path) -> None:
    arrays: dict[str, Any] = {name: getattr(record, name) for name in (*TABLES, "commands")}
    if len(record.given_estimates):
        arrays["given_estimates"] = record.given_estimates
    meshes = list(dict.fromkeys(o.solid.mesh for o in record.obstacles if o.solid.mesh))
    for index, mesh in enumerate(meshes):
        arrays |= {f"mesh{index}_vertices_m": mesh.vertices_m, f"mesh{index}_faces": mesh.faces}
    document = {
        "format": FORMAT,
        **record.header.model_dump(mode="json"),
        "obstacles": [_describe(obstacle, meshes) for obstacle in record.obstacles],
    }
    buffer = io.BytesIO()
    arrays = {"header": np.frombuffer(json.dumps(document).encode(), np.uint8), **arrays}
    # As numpy's savez_compressed writes it, at a quicker level.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=4) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    write_atomically(folder / FILE_NAME, buffer.getvalue())


def load(folder: Path) -> Record:
    path = folder / FILE_NAME
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            document = json.loads(arrays["header"].tobytes())
            if (version := document.pop("format")) != FORMAT:
                raise InputError(f"{path} has format {version}; this cbfgate reads format {FORMAT}")
            meshes: dict[int, Mesh] = {}
            obstacles = [_rebuild(entry, arrays, meshes) for entry in document.pop("obstacles")]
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


def _describe(obstacle: Obstacle, meshes: list[Mesh]) -> dict[str, Any]:
    solid = obstacle.solid
    return {
        "name": solid.name,
        "role": obstacle.role,
        "shape": solid.shape,
        "position_ned_m": solid.pose_ned.position_m.tolist(),
        "rotation": solid.pose_ned.rotation.tolist(),
        "half_size_m": solid.half_size_m.tolist(),
        "mesh": meshes.index(solid.mesh) if solid.mesh else None,
        "velocity_ned_m_s": obstacle.velocity_ned_m_s,
        "from_s": obstacle.from_s if math.isfinite(obstacle.from_s) else None,
        "until_s": obstacle.until_s if math.isfinite(obstacle.until_s) else None,
    }


def _rebuild(entry: dict[str, Any], arrays: Any, meshes: dict[int, Mesh]) -> Obstacle:
    if entry["shape"] not in get_args(Shape):
        raise ValueError(f"unknown shape {entry['shape']}")
    index = entry["mesh"]
    if index is not None and index not in meshes:
        meshes[index] = Mesh(arrays[f"mesh{index}_vertices_m"], arrays[f"mesh{index}_faces"])
    pose = Pose(np.array(entry["position_ned_m"]), np.array(entry["rotation"]))
    half_size_m = np.array(entry["half_size_m"])
    return Obstacle(
        Solid(entry["name"], entry["shape"], pose, half_size_m, meshes.get(index)),
        entry["role"],
        -math.inf if entry["from_s"] is None else entry["from_s"],
        math.inf if entry["until_s"] is None else entry["until_s"],
        tuple(entry["velocity_ned_m_s"]),
    )
