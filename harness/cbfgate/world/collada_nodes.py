"""A COLLADA scene, walked as Gazebo walks it. pycollada reads the geometry that the nodes place."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from lxml import etree

from cbfgate.base.arrays import Floats, Table
from cbfgate.base.errors import InputError
from cbfgate.world.frames import from_quaternion

_MAX_NODES = 200_000
_PRIMITIVES = ("triangles", "polylist", "polygons", "tristrips", "trifans")


def read_collada(text: str) -> Iterator[tuple[str, Floats, Table, Floats]]:
    """Each part's name, vertices, faces and matrix into metres. `up_axis` is not applied."""
    if "<!ENTITY" in text:
        raise InputError("XML entities are not allowed")
    parser = etree.XMLParser(huge_tree=True, remove_comments=True, remove_pis=True)
    root: Any = etree.fromstring(re.sub(r"\A\s*<\?xml[^>]*\?>", "", text), parser)
    by_id = {(_tag(e), f"#{e.get('id')}"): e for e in root.iter() if e.get("id")}

    def target(instance: Any, tag: str) -> Any:
        if (found := by_id.get((tag, instance.get("url")))) is None:
            raise InputError(f"line {instance.sourceline}: it has no {tag} {instance.get('url')}")
        return found

    if (chosen := root.find("{*}scene/{*}instance_visual_scene")) is None:
        raise InputError("it has no <scene>")
    unit = root.find("{*}asset/{*}unit")
    if not (metres := 1.0 if unit is None else float(unit.get("meter", 1))) > 0:
        raise InputError("its <unit> must be positive")
    surfaces: dict[Any, list[tuple[Floats, Table]]] = {}
    to_metres = np.diag([metres, metres, metres, 1])
    waiting = [(n, to_metres, "") for n in target(chosen, "visual_scene").findall("{*}node")]
    for _ in range(_MAX_NODES):
        if not waiting:
            return
        node, parent, inherited = waiting.pop()
        matrix, name = parent @ _transform(node), node.get("name", inherited)
        for child in node:
            if _tag(child) in ("node", "instance_node"):
                inner = child if _tag(child) == "node" else target(child, "node")
                waiting.append((inner, matrix, name))
            elif _tag(child) == "instance_controller":
                raise InputError(f"line {child.sourceline}: a skinned mesh cannot be measured")
            elif _tag(child) == "instance_geometry":
                if (geometry := target(child, "geometry")) not in surfaces:
                    surfaces[geometry] = list(_surfaces(root, geometry))
                yield from ((name, *surface, matrix) for surface in surfaces[geometry])
    raise InputError(f"its nodes form a cycle, or there are over {_MAX_NODES}")


def _tag(element: Any) -> str:
    return str(element.tag).rpartition("}")[2]


def _transform(node: Any) -> Floats:
    """The node's 4 x 4 matrix. Gazebo translates, rotates and scales in that order, whatever the
    order in the file."""
    steps: dict[str, list[Floats]] = {"matrix": [], "translate": [], "rotate": [], "scale": []}
    for child in node:
        if (tag := _tag(child)) in ("skew", "lookat") and node.find(
            ".//{*}instance_geometry"
        ) is not None:
            raise InputError(f"line {child.sourceline}: Gazebo ignores <{tag}>; use one <matrix>")
        if tag not in steps:
            continue
        values, step = np.array((child.text or "").split(), dtype=float), np.eye(4)
        if tag == "matrix":
            step = values.reshape(4, 4)
        elif tag == "translate":
            step[:3, 3] = values
        elif tag == "scale":
            step[:3, :3] = np.diag(values)
        elif values[:3].any():
            half_rad, axis = math.radians(values[3]) / 2, values[:3] / np.linalg.norm(values[:3])
            step[:3, :3] = from_quaternion([math.cos(half_rad), *axis * math.sin(half_rad)])
        steps[tag].append(step)
    used = steps["matrix"][:1] or [*steps["translate"][:1], *steps["rotate"], *steps["scale"][:1]]
    for tag, found in steps.items():
        if any(all(s is not u for u in used) and not np.allclose(s, np.eye(4)) for s in found):
            raise InputError(f"line {node.sourceline}: Gazebo drops a <{tag}>; use one <matrix>")
    return np.asarray(np.linalg.multi_dot([np.eye(4), np.eye(4), *used]))


def _surfaces(root: Any, geometry: Any) -> Iterator[tuple[Floats, Table]]:
    """The vertices and faces of each primitive of a <geometry>. It is read as a document by itself,
    so that a broken material cannot fail it."""
    import collada

    if (mesh := geometry.find("{*}mesh")) is None:
        raise InputError(f"line {geometry.sourceline}: the geometry is not a <mesh>")
    if mesh.find("{*}polygons/{*}ph") is not None:
        raise InputError(f"line {mesh.sourceline}: triangulate its polygons with holes")
    for child in list(mesh):
        is_empty = _tag(child) in _PRIMITIVES and not (child.findtext("{*}p") or "").strip()
        if is_empty or _tag(child) not in ("source", "vertices", *_PRIMITIVES):
            mesh.remove(child)
    space = str(root.tag).partition("}")[0].lstrip("{") if "}" in root.tag else ""
    body = etree.tostring(geometry, encoding="unicode")
    space = space or "http://www.collada.org/2005/11/COLLADASchema"
    alone = f'<COLLADA xmlns="{space}"><library_geometries>{body}</library_geometries></COLLADA>'
    (loaded,) = collada.Collada(io.BytesIO(alone.encode())).geometries
    for primitive in loaded.primitives:
        triangles = primitive.triangleset() if hasattr(primitive, "triangleset") else primitive
        if len(triangles):
            used, faces = np.unique(triangles.vertex_index, return_inverse=True)
            yield triangles.vertex[used].astype(float), faces.reshape(-1, 3)
