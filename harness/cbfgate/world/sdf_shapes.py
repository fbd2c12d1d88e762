"""SDF geometry as solids. A shape that cannot be measured is refused, never left out."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.world import sdf_xml
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.mesh import Mesh
from cbfgate.world.sdf_tree import Scope
from cbfgate.world.sdf_xml import Element, refuse
from cbfgate.world.solids import Solid

_SHEET_HALF_M = 0.0005


class ShapeReader:
    """Reads into the frame whose axes are `rotation` applied to the root's."""

    def __init__(self, folders: list[Path], rotation: Floats) -> None:
        self._folders = folders
        self._turn = Pose(rotation=rotation)
        self._meshes: dict[tuple[Path, bytes], Mesh] = {}

    def of_link(self, scope: Scope, link: str, tag: str) -> list[Solid]:
        """The link's <collision> or <visual> shapes."""
        solids: list[Solid] = []
        for part in scope.frames[link]:
            if part.tag == tag:
                name = scope.path(link, part.get("name", tag))
                shapes = part.findall("geometry/*")
                if len(shapes) != 1:
                    raise refuse(part, f"{name} needs a <geometry> with exactly one shape")
                pose = self._turn @ scope.place(part, link)
                solids += self._read(name, shapes[0], pose, is_visual=tag == "visual")
        return solids

    def _read(self, name: str, shape: Element, pose: Pose, is_visual: bool) -> Iterator[Solid]:
        if shape.tag == "box":
            yield Solid(name, "box", pose, _sizes(shape, "size", 3) / 2)
        elif shape.tag == "sphere":
            yield Solid(name, "sphere", pose, np.repeat(_sizes(shape, "radius"), 3))
        elif shape.tag in ("cylinder", "capsule"):
            radius, half = _sizes(shape, "radius")[0], _sizes(shape, "length")[0] / 2
            yield Solid(name, "cylinder", pose, np.array([radius, radius, half]))
            for end in (-half, half) if shape.tag == "capsule" else ():
                yield Solid(name, "sphere", pose @ Pose(np.array([0, 0, end])), np.full(3, radius))
        elif shape.tag == "plane":
            yield _plane(name, shape, pose, is_visual)
        elif shape.tag == "mesh" and shape.find("submesh") is None:
            mesh = self._mesh(shape)
            yield Solid(name, "mesh", pose, np.abs(mesh.vertices_m).max(axis=0), mesh)
        elif shape.tag != "empty":
            kind = "submesh" if shape.tag == "mesh" else shape.tag
            raise refuse(shape, f"cannot measure the <{kind}> of {name}")

    def _mesh(self, shape: Element) -> Mesh:
        path = sdf_xml.locate(shape, self._folders)
        scale = sdf_xml.numbers(shape, "scale", 3, "1 1 1")
        key = (path, scale.tobytes())
        if key not in self._meshes:
            self._meshes[key] = Mesh.load(path, scale)
        return self._meshes[key]


def _sizes(shape: Element, tag: str, count: int = 1, default: str | None = None) -> Floats:
    values = sdf_xml.numbers(shape, tag, count, default)
    if (values <= 0).any():
        raise refuse(shape, f"the <{tag}> of a <{shape.tag}> must be positive")
    return values


def _plane(name: str, shape: Element, pose: Pose, is_visual: bool) -> Solid:
    """Gazebo collides with all of a plane, but draws only its <size>."""
    x, y, z = sdf_xml.numbers(shape, "normal", 3, "0 0 1")
    if not (x or y or z):
        raise refuse(shape, f"the <normal> of {name} has no length")
    swing = from_euler(0, 0, math.atan2(y, x))
    tilt = swing @ from_euler(0, math.atan2(math.hypot(x, y), z), 0) @ swing.T
    pose = pose @ Pose(rotation=tilt)
    if not is_visual:
        return Solid(name, "plane", pose, np.zeros(3))
    half = np.append(_sizes(shape, "size", 2, "1 1") / 2, _SHEET_HALF_M)
    return Solid(name, "box", pose @ Pose(np.array([0, 0, -_SHEET_HALF_M])), half)
