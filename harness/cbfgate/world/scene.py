"""A world: what the vehicle can hit, what the camera can see, and the ground it starts on."""

import itertools
import math
import os
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from cbfgate.base import assets
from cbfgate.base.arrays import Floats
from cbfgate.base.cache import Show, to_stderr
from cbfgate.base.errors import InputError, suggestion
from cbfgate.world import _surface_files, sdf_motion, sdf_xml
from cbfgate.world._scan import read_scan
from cbfgate.world._site import Site, reaches_above, site_of
from cbfgate.world.frames import NED_FROM_ENU, Pose, from_euler
from cbfgate.world.mesh import Mesh
from cbfgate.world.rays import cast
from cbfgate.world.sdf_shapes import EVERY_FLAG, ShapeReader
from cbfgate.world.sdf_tree import ModelScope, Reader
from cbfgate.world.solids import Solid

HOW_TO_MOVE = "Move the start with start_m = [x, y, z] under [world]"
KERB_M = 0.25  # what is no higher than this above the ground is part of it
_FLOOR_SEARCH_FROM_M = 0.5  # above the start
_HIGHEST_PAD_M = 1.55  # on which a start is put unasked
_FEET_M = [(0.0, 0.0), *itertools.product(np.linspace(-0.14, 0.14, 6), repeat=2)]
_STANCE_M = 0.1 * np.array([[0, 0, 0], [1, 1, 0], [1, -1, 0], [-1, 0, 0]])
_SURROUNDINGS_M = list(itertools.product(np.linspace(-6, 6, 7), repeat=2))
_DEEPEST_M = 10_000.0
_DOWN = (0, 0, 1)
_AXES = np.ascontiguousarray(np.hstack([np.eye(3), -np.eye(3)]), dtype=np.float32)
_SLOW_TRIANGLES, _SLOW_MODELS = 100_000, 1000


@dataclass(frozen=True)
class World:
    """A world's solids and visuals, in NED from the start, with north along the nose. Heights are
    those of an SDF file; in a mesh or a point cloud by itself they count from the start's floor."""

    name: str
    path: Path
    solids: tuple[Solid, ...]
    visuals: tuple[Solid, ...]
    wind_ned_m_s: tuple[float, float, float] = (0.0, 0.0, 0.0)
    start_height_m: float = 0.0
    in_the_file: Pose = field(default_factory=Pose, compare=False)  # to its metres, with z up

    @cached_property
    def site(self) -> Site:
        return site_of(self.solids)

    def floor(self) -> tuple[Solid, float]:
        """The solid on which flights start, and the down coordinate of its top."""
        return self._floor

    @cached_property
    def ground(self) -> tuple[Solid, ...]:
        """The solids that reach no higher than a kerb above the usual level around the start."""
        kerb_down_m = self._usual_down_m - KERB_M
        return tuple(solid for solid in self.solids if solid.bounds_ned_m()[0][2] >= kerb_down_m)

    @cached_property
    def _usual_down_m(self) -> float:
        """The median level of the ground around the start. It keeps a start on a pad or a roof from
        making all that is lower into floor."""
        start_m = self._floor[1]
        eyes_m = (np.array([*place, start_m - KERB_M]) for place in _SURROUNDINGS_M)
        levels_m = [
            m for m in map(partial(_sounded_m, self.site), eyes_m) if start_m - 0.01 < m < math.inf
        ]
        return float(np.median(levels_m)) if levels_m else start_m

    @cached_property
    def _floor(self) -> tuple[Solid, float]:
        from_m = -self.start_height_m - _FLOOR_SEARCH_FROM_M
        above_a_pad = np.array([0, 0, -self.start_height_m - _HIGHEST_PAD_M])
        pad_m = above_a_pad[2] + self.site.range_m(above_a_pad, _DOWN, _HIGHEST_PAD_M)
        if above_a_pad[2] < pad_m <= from_m + KERB_M:
            from_m = pad_m - KERB_M
        above = np.array([0, 0, from_m])
        for solid in self.solids:
            if _holds(solid, above):
                raise InputError(f"{self.path}: the start is inside {solid.link}. {HOW_TO_MOVE}")
        levels_m = np.array([_sounded_m(self.site, np.array([*foot, from_m])) for foot in _FEET_M])
        if (centre_m := levels_m[0]) == np.inf:
            raise InputError(f"{self.path}: the start has no floor under it. {HOW_TO_MOVE}")
        levels_m[levels_m <= max(centre_m - KERB_M, from_m)] = np.inf  # that is beside the start
        foot = int(levels_m.argmin())
        under = self.site.nearest(np.array([[*_FEET_M[foot], levels_m[foot] - 1e-4]])).which[0]
        return self.solids[under], round(float(levels_m[foot]), 5)


def ground_under(site: Site, centre_ned_m: Floats) -> float:
    """The level on which a vehicle there would come down; infinite if there is none. Its feet
    bridge a gap in the floor."""
    return round(min(_sounded_m(site, centre_ned_m + foot_m) for foot_m in _STANCE_M), 5)


def _sounded_m(site: Site, from_ned_m: Floats) -> float:
    return float(from_ned_m[2]) + site.range_m(from_ned_m, _DOWN, _DEEPEST_M, True)


def _holds(solid: Solid, point_ned_m: Floats) -> bool:
    """Whether the point is inside the solid. A mesh has no inside, so there it means that only the
    backs of faces are all around."""
    low, high = solid.bounds_ned_m()
    if (point_ned_m < low).any() or (point_ned_m > high).any():
        return False
    if solid.mesh is None:
        return bool(solid.distance_m(point_ned_m[None])[0] <= 0)
    any_side, fronts = (cast([solid], Pose(point_ned_m), _AXES, np.inf, b) for b in (True, False))
    return bool((any_side < fronts - 0.01).all())


def _with_the_floor_apart(world: World) -> World:
    """The world, with each mesh that holds both floor and obstacles split in two."""
    kerb_down_m = world._usual_down_m - KERB_M
    halves: dict[tuple[Mesh, bytes], tuple[Mesh, Mesh]] = {}  # a visual shares its collision's

    def divided(solids: Iterable[Solid]) -> Iterator[Solid]:
        for solid in solids:
            is_high = reaches_above(solid, kerb_down_m) if solid.mesh else np.ones(0, bool)
            if not solid.mesh or is_high.all() or not is_high.any():
                yield solid
                continue
            if (key := (solid.mesh, is_high.tobytes())) not in halves:
                halves[key] = solid.mesh.part(is_high), solid.mesh.part(~is_high)
            yield replace(solid, mesh=halves[key][0])
            yield replace(solid, name=f"floor of {solid.name}", mesh=halves[key][1])

    if not any(solid.mesh for solid in (*world.solids, *world.visuals)):
        return world
    return replace(world, solids=(*divided(world.solids),), visuals=(*divided(world.visuals),))


def is_shipped(name_or_path: str | Path) -> bool:
    return str(name_or_path) in _shipped()


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(assets.WORLDS.glob("*.sdf"))}


# The last world that was large, by its arguments, with a checksum of each file that it came from.
_LOADED: dict[tuple[object, ...], tuple[World, dict[Path, int]]] = {}


def load_world(
    name_or_path: str | Path,
    start_m: Sequence[float] = (0, 0),
    start_heading_deg: float = 0.0,
    ignore_plugins: Collection[str] = (),
    visibility_mask: int = EVERY_FLAG,
    scale: float = 1.0,
    up: str | None = None,
    show: Show = to_stderr,
) -> World:
    """A shipped world by name, or a file of SDF, a mesh or a point cloud. `start_m` is in the
    file's own coordinates. `scale` and `up` are the unit and the axes of one that is not SDF."""
    shipped = _shipped()
    path = shipped.get(str(name_or_path), Path(name_or_path))
    if not path.is_file():
        raise InputError(
            f"{name_or_path} is neither a file nor a shipped world ({', '.join(shipped)})."
            + suggestion(str(name_or_path), shipped)
        )
    choices = (*start_m, start_heading_deg, *ignore_plugins, visibility_mask, scale, up)
    key = (path.resolve(), choices, *map(os.environ.get, sdf_xml.RESOURCE_VARIABLES))
    if key in _LOADED and _checksums(_LOADED[key][1]) == _LOADED[key][1]:
        return _LOADED[key][0]

    turn = from_euler(0, 0, -math.radians(start_heading_deg)) @ NED_FROM_ENU
    if _surface_files.kind_of(path) in _surface_files.KINDS:
        solids, visuals, origin_m = read_scan(path, turn, start_m, scale, up, show)
        world, files = World(path.stem, path.resolve(), (*solids,), (*visuals,)), [path.resolve()]
    elif scale != 1 or up:
        raise InputError(f"{path}: scale and up are for a mesh or a point cloud, and not for SDF")
    else:
        world, files = _read_sdf(path, turn, start_m, ignore_plugins, visibility_mask, show)
        origin_m = np.array([*start_m[:2], 0])
    world = replace(world, in_the_file=Pose(origin_m, turn.T))
    triangles = sum(len(solid.mesh.faces) for solid in world.solids if solid.mesh)
    if triangles > _SLOW_TRIANGLES:
        show(f"indexing {triangles:,} triangles")
    with suppress(InputError):  # a start that cannot work is refused to whoever flies from it
        world = _with_the_floor_apart(world)
    for mesh in (piece.mesh for piece in world.site.pieces if piece.mesh):
        mesh.index()
    if triangles or len(world.solids) > _SLOW_MODELS:
        _LOADED.clear()
        _LOADED[key] = world, _checksums(files)
    return world


def _checksums(files: Iterable[Path]) -> dict[Path, int]:
    return {file: _checksum(file) if file.is_file() else -1 for file in files}


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**16):  # faster than reading a large scan whole
            checksum = zlib.crc32(block, checksum)
    return checksum


def _read_sdf(
    path: Path,
    turn: Floats,
    start_m: Sequence[float],
    ignore_plugins: Collection[str],
    visibility_mask: int,
    show: Show,
) -> tuple[World, list[Path]]:
    """The world of an SDF file, and all the files that it came from."""
    reader = Reader(path)
    root = reader.read("world")
    if len(root.models) > _SLOW_MODELS:
        show(f"placing {len(root.models):,} models")
    sdf_motion.refuse_moving_plugins(root, ignore_plugins)
    shapes = ShapeReader(reader.folders, turn, (*start_m[:2], 0), visibility_mask, show)
    solids: dict[ModelScope, list[Solid]] = {}
    visuals: list[Solid] = []
    for scope, link, _ in root.links():
        drawn = shapes.of_link(scope, link, "visual")
        visuals += [visual for visual in drawn if visual not in shapes.hidden]
        # What is only drawn in a simulator is solid in the world that it stands for.
        solids.setdefault(scope, []).extend(shapes.of_link(scope, link, "collision") or drawn)
    sdf_motion.refuse_falling_models(root, solids)
    north, east, down = (turn @ sdf_motion.wind_enu_m_s(root.element)).tolist()
    every = tuple(solid for found in solids.values() for solid in found)
    height_m = float(start_m[2]) if len(start_m) > 2 else 0.0
    world = World(root.name, reader.path, every, tuple(visuals), (north, east, down), height_m)
    return world, [*reader.files, *shapes.files]
