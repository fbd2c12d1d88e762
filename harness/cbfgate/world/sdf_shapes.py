"""SDF geometry as solids. A shape that cannot be measured is refused, never left out."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.cache import Show, to_stderr
from cbfgate.world import sdf_xml, tessellation
from cbfgate.world._surface_files import load_surface
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.mesh import Mesh
from cbfgate.world.sdf_tree import ModelScope
from cbfgate.world.sdf_xml import Element, refuse
from cbfgate.world.solids import Solid, of_mesh

EVERY_FLAG = 0xFFFFFFFF
_STRETCHED = ("box", "sphere", "cylinder", "mesh", "plane", "empty")
_SHEET_HALF_M = 0.0005
_NEVER_FROM_BELOW_M = 0.15


class ShapeReader:
    """Reads the shapes of SDF links as solids. Their frame has its origin at `origin_m`, and its
    axes are `rotation` applied to the root's."""

    def __init__(
        self,
        folders: list[Path],
        rotation: Floats,
        origin_m: Vector = (0, 0, 0),
        visibility_mask: int = EVERY_FLAG,
        show: Show = to_stderr,
    ) -> None:
        self._folders, self._mask, self._show = folders, visibility_mask, show
        self.files: set[Path] = set()  # that have been read
        self._turn = Pose(rotation=rotation) @ Pose(-np.asarray(origin_m, dtype=float))
        self._meshes: dict[tuple[object, ...], Mesh] = {}
        self.hidden: set[Solid] = set()  # visuals that the sensor does not see

    def of_link(self, scope: ModelScope, link: str, tag: str) -> list[Solid]:
        """The link's <collision> or <visual> shapes."""
        solids: list[Solid] = []
        for part in scope.frames[link]:
            if tag == "visual" and part.tag == "particle_emitter":
                raise refuse(part, "cannot simulate a <particle_emitter>, which scatters rays")
            if part.tag == tag:
                name = scope.path(link, part.get("name", tag))
                shapes = part.findall("geometry/*")
                if len(shapes) != 1 and {shape.tag for shape in shapes} != {"polyline"}:
                    raise refuse(part, f"{name} needs a <geometry> with exactly one shape")
                pose = self._turn @ scope.place(part, link)
                found = list(self._read(name, shapes[0], pose, part, scope.saved_scale))
                flags = sdf_xml.bits(part, "visibility_flags", EVERY_FLAG)
                if not flags & self._mask or sdf_xml.number(part, "transparency", "0") >= 1:
                    self.hidden.update(found)
                solids += found
        return solids

    def _read(
        self, name: str, shape: Element, pose: Pose, part: Element, saved_scale: Floats | None
    ) -> Iterator[Solid]:
        """The solids of one shape. `saved_scale` is applied as Gazebo Classic does it: a round
        shape stays round, a mesh loses its own scale, and no pose changes."""
        has_two_sides = sdf_xml.is_true(part.findtext("material/double_sided"))
        stretch = np.ones(3) if saved_scale is None else saved_scale
        if saved_scale is not None and shape.tag not in _STRETCHED:
            raise refuse(shape, f"cannot apply a saved <scale> to the <{shape.tag}> of {name}")
        if shape.tag == "box":
            yield Solid(name, "box", pose, _sizes(shape, "size", 3) * stretch / 2)
        elif shape.tag == "sphere":
            yield Solid(name, "sphere", pose, np.repeat(_sizes(shape, "radius"), 3) * stretch.max())
        elif shape.tag in ("cylinder", "capsule"):
            radius = _sizes(shape, "radius")[0] * stretch[:2].max()
            half = _sizes(shape, "length")[0] * stretch[2] / 2
            yield Solid(name, "cylinder", pose, np.array([radius, radius, half]))
            for end in (-half, half) if shape.tag == "capsule" else ():
                yield Solid(name, "sphere", pose @ Pose(np.array([0, 0, end])), np.full(3, radius))
        elif shape.tag == "plane":
            yield _plane(name, shape, pose, part.tag == "visual", has_two_sides)
        elif shape.tag == "mesh":
            yield of_mesh(name, pose, self._mesh(shape, saved_scale, has_two_sides))
        elif shape.tag in ("ellipsoid", "cone", "polyline"):
            mesh = _tessellated(shape, part)
            yield of_mesh(name, pose, mesh.two_sided() if has_two_sides else mesh)
        elif shape.tag != "empty":
            raise refuse(shape, f"cannot measure the <{shape.tag}> of {name}")

    def _mesh(self, shape: Element, scale: Floats | None, has_two_sides: bool) -> Mesh:
        path = sdf_xml.locate(shape, self._folders)
        scale = sdf_xml.numbers(shape, "scale", 3, "1 1 1") if scale is None else scale
        part = sdf_xml.text_of(shape, "submesh/name", "")
        centred = bool(part) and sdf_xml.is_true(shape.findtext("submesh/center"))
        key = (path, scale.tobytes(), part, centred, has_two_sides)
        if key not in self._meshes:
            self.files.add(path)
            mesh = load_surface(path, scale, part, centred, self._show)
            self._meshes[key] = mesh.two_sided() if has_two_sides else mesh
        return self._meshes[key]


def _tessellated(shape: Element, part: Element) -> Mesh:
    if shape.tag == "ellipsoid":
        return tessellation.ellipsoid(_sizes(shape, "radii", 3))
    if shape.tag == "cone":
        return tessellation.cone(_sizes(shape, "radius")[0], _sizes(shape, "length")[0])
    outlines_m, height_m = [], _sizes(shape, "height", 1, "1")[0]
    for polyline in part.findall("geometry/polyline"):
        points_m = np.array([sdf_xml.numbers(p, ".", 2) for p in polyline.findall("point")])
        if len(points_m):  # the last may repeat the first
            points_m = points_m[(points_m != np.roll(points_m, 1, axis=0)).any(axis=1)]
        if len(points_m) < 3 or _sizes(polyline, "height", 1, str(height_m))[0] != height_m:
            raise refuse(polyline, "each <polyline> needs three points, and the first one's height")
        outlines_m.append(points_m)
    return tessellation.extruded(outlines_m, height_m)


def _sizes(shape: Element, tag: str, count: int = 1, default: str | None = None) -> Floats:
    values = sdf_xml.numbers(shape, tag, count, default)
    if (values <= 0).any():
        raise refuse(shape, f"the <{tag}> of a <{shape.tag}> must be positive")
    return values


def _plane(name: str, shape: Element, pose: Pose, is_visual: bool, has_two_sides: bool) -> Solid:
    """A <plane> as a solid. Gazebo collides with all of it, but draws only its <size>'s front."""
    x, y, z = sdf_xml.numbers(shape, "normal", 3, "0 0 1")
    if not (x or y or z):
        raise refuse(shape, f"the <normal> of {name} has no length")
    swing = from_euler(0, 0, math.atan2(y, x))
    tilt = swing @ from_euler(0, math.atan2(math.hypot(x, y), z), 0) @ swing.T
    pose = pose @ Pose(rotation=tilt)
    if not is_visual:
        return Solid(name, "plane", pose, np.zeros(3))
    half = np.append(_sizes(shape, "size", 2, "1 1") / 2, _SHEET_HALF_M)
    is_floor = pose.rotation[2, 2] < -0.9999 and pose.position_m[2] > -_NEVER_FROM_BELOW_M
    if not (is_floor or has_two_sides):  # a box is faster, but has a back
        return of_mesh(name, pose, tessellation.sheet(half[:2]))
    return Solid(name, "box", pose @ Pose(np.array([0, 0, -_SHEET_HALF_M])), half)
