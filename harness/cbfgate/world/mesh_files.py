"""Mesh files as named parts, the way Gazebo loads them. Assimp, which it uses too, reads most."""

import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.base.files import decode
from cbfgate.world.collada_nodes import read_collada

KINDS = ("stl", "stla", "stlb", "obj", "ply", "dae", "gltf", "glb")
Faces = NDArray[np.integer[Any]]


class Part(NamedTuple):
    """One named piece of a mesh file. Seen from outside, each face's corners run anticlockwise."""

    name: str
    vertices_m: Floats
    faces: Faces

    def transformed(self, matrix: Floats) -> "Part":
        """The part, transformed by a 4 x 4 matrix. A mirror image's faces still point outwards."""
        faces = self.faces[:, ::-1] if np.linalg.det(matrix[:3, :3]) < 0 else self.faces
        return Part(self.name, self.vertices_m @ matrix[:3, :3].T + matrix[:3, 3], faces)


def read_parts(path: Path, data: bytes, most_triangles: int) -> list[Part]:
    kind = path.suffix.lower().lstrip(".")
    parts, count = [], 0
    placed: Iterator[tuple[str, Floats, Faces, Floats]]
    try:
        if kind == "ply":
            placed = iter([("", *read_ply(data), np.eye(4))])
        elif kind == "dae":
            placed = read_collada(decode(data))
        else:
            placed = _through_assimp(path, kind, data)
        for name, vertices_m, faces, matrix in placed:
            if (count := count + len(faces)) > most_triangles:
                raise InputError(f"{count} triangles or more; the limit is {most_triangles}")
            parts.append(Part(name, vertices_m, faces).transformed(matrix))
    except Exception as error:  # the loaders raise whatever their parsers do
        raise InputError(f"{path} is not a readable mesh: {error}") from None
    return parts


def read_ply(data: bytes) -> tuple[Floats, Faces]:
    """The vertices and triangles of a PLY file. A point cloud has no triangles."""
    from trimesh.exchange.ply import load_ply
    from trimesh.geometry import triangulate_quads

    data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
    found = load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    vertices_m, faces = np.asarray(found["vertices"], float), found.get("faces")
    faces = () if faces is None else faces
    declared = dict(re.findall(rb"element +(\w+) +(\d+)", data.partition(b"end_header")[0]))
    if len(vertices_m) < int(declared[b"vertex"]) or len(faces) < int(declared.get(b"face", 0)):
        raise InputError("it is cut short")
    triangles = triangulate_quads(faces).reshape(-1, 3)
    if ((triangles < 0) | (triangles >= len(vertices_m))).any():
        raise InputError("a face names a vertex that is not there")
    return vertices_m, triangles


def _through_assimp(
    path: Path, kind: str, data: bytes
) -> Iterator[tuple[str, Floats, Faces, Floats]]:
    import assimp_py

    with tempfile.TemporaryDirectory() as folder:
        if not kind.startswith("gl"):  # a glTF file is UTF-8, and names other files beside it
            path = Path(folder) / f"mesh.{kind[:3]}"
            path.write_bytes(_plain_obj(data) if kind == "obj" else _plain_stl(data))
        try:
            scene = assimp_py.import_file(str(path), assimp_py.Process_Triangulate)
        except ValueError:
            raise InputError("it holds lines or points, which have no surface") from None
    waiting: list[tuple[Any, Floats]] = [(scene.root_node, np.eye(4))]
    while waiting:
        node, parent = waiting.pop()
        matrix = parent @ np.array(node.transformation)
        waiting += [(child, matrix) for child in reversed(node.children)]
        for mesh in (scene.meshes[index] for index in node.mesh_indices):
            vertices_m = np.array(mesh.vertices, dtype=float).reshape(-1, 3)
            yield node.name, vertices_m, np.array(mesh.indices, dtype=int).reshape(-1, 3), matrix


def _plain_obj(data: bytes) -> bytes:
    """An OBJ file cut down to its vertices, faces and groups. Assimp would pass over an indented
    statement, and stop at a polyline."""
    text = decode(data).replace("\\\n", " ").replace("\t", " ")
    if curved := re.search(r"^ *(surf|cstype)\b", text, re.M):
        raise InputError(f"it holds a free-form surface ({curved[1]}); export it as faces")
    if odd := re.search(r"^ *v +(?!([-+.\deE]+ +){2}[-+.\deE]+(\s|$)).*", text, re.M):
        raise InputError(f"a vertex needs three numbers with decimal points: {odd[0][:60]!r}")
    kept = "\n".join(re.findall(r"^ *([vfog] [^#\n]*)", text, re.M))
    kept = re.sub(r"(?<=\d)/[-\d/]*(?= |$)", "", kept, flags=re.M)  # textures and normals
    return f"# only its vertices and faces\n{kept}\n".encode()


def _plain_stl(data: bytes) -> bytes:
    size = 84 + 50 * int.from_bytes(data[80:84], "little")
    if len(data) == size or (size < len(data) and not data[size:].strip(b"\0 \r\n")):
        return data[:size]
    text = decode(data).strip().lower()
    if not text.startswith("solid") or "endsolid" not in text[-300:]:
        raise InputError("it is cut short, or is no STL file")
    return f"{text}\n".encode()
