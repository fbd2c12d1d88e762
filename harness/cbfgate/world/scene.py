"""A world: what the vehicle can hit, what the camera can see, and the ground it starts on."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cbfgate.base import assets
from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError, suggestion
from cbfgate.world import sdf_motion
from cbfgate.world.frames import NED_FROM_ENU, Pose, from_euler
from cbfgate.world.rays import cast
from cbfgate.world.sdf_shapes import EVERY_FLAG, ShapeReader
from cbfgate.world.sdf_tree import Reader, Scope
from cbfgate.world.solids import Solid

HOW_TO_MOVE = "Move the start with start_m = [x, y, z] under [world]"
_FLOOR_SEARCH_FROM_M = 0.5  # above the start
_FEET_M = [(0.0, 0.0), *itertools.product(np.linspace(-0.14, 0.14, 6), repeat=2)]
_KERB_M = 0.25  # what is no higher than this beside the start is part of the ground
_AROUND_THE_START_M = 1.5
_AXES = np.ascontiguousarray(np.hstack([np.eye(3), -np.eye(3)]), dtype=np.float32)


@dataclass(frozen=True)
class World:
    """In NED from the start, with north along the nose. Heights are those of the file."""

    name: str
    path: Path
    solids: tuple[Solid, ...]
    visuals: tuple[Solid, ...]
    wind_ned_m_s: tuple[float, float, float] = (0.0, 0.0, 0.0)
    start_height_m: float = 0.0

    def floor(self) -> tuple[Solid, float]:
        """The solid on which flights start, and the down coordinate of its top."""
        return self._floor

    @cached_property
    def ground(self) -> tuple[Solid, ...]:
        """The floor, and what lies flat or lower around the start, as under a pad or paving."""
        floor, down_m = self._floor
        start = np.array([[0, 0, down_m]])
        return tuple(
            solid
            for solid in self.solids
            if solid is floor
            or (
                solid.bounds_ned_m()[0][2] >= down_m - _KERB_M
                and (solid.shape == "plane" or solid.distance_m(start)[0] < _AROUND_THE_START_M)
            )
        )

    @cached_property
    def _floor(self) -> tuple[Solid, float]:
        from_m = -self.start_height_m - _FLOOR_SEARCH_FROM_M
        above = np.array([0, 0, from_m])
        for solid in self.solids:
            if _holds(solid, above):
                raise InputError(f"{self.path}: the start is inside {solid.link}. {HOW_TO_MOVE}")
        drops_m = np.full((len(_FEET_M), len(self.solids) + 1), np.inf)
        for index, solid in enumerate(self.solids):
            low, high = solid.bounds_ned_m()
            for foot, place in enumerate(_FEET_M if max(*low[:2], *-high[:2]) < 0.2 else ()):
                eye = Pose(np.array([*place, from_m]))
                drops_m[foot, index] = cast([solid], eye, _AXES[:, 2:3].copy(), np.inf, True)[0]
        if (centre_m := drops_m[0].min()) == np.inf:
            raise InputError(f"{self.path}: the start has no floor under it. {HOW_TO_MOVE}")
        drops_m[drops_m < centre_m - _KERB_M] = np.inf  # a foot on that is a start beside it
        index = int(drops_m.min(axis=0).argmin())
        return self.solids[index], round(float(drops_m.min()) + from_m, 5)


def _holds(solid: Solid, point_ned_m: Floats) -> bool:
    """A mesh has no inside, so there it means that only the backs of faces are all around."""
    if solid.mesh is None:
        return bool(solid.distance_m(point_ned_m[None])[0] <= 0)
    low, high = solid.bounds_ned_m()
    if (point_ned_m < low).any() or (point_ned_m > high).any():
        return False
    any_side, fronts = (cast([solid], Pose(point_ned_m), _AXES, np.inf, b) for b in (True, False))
    return bool((any_side < fronts - 0.01).all())


def is_shipped(name_or_path: str | Path) -> bool:
    return str(name_or_path) in _shipped()


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(assets.WORLDS.glob("*.sdf"))}


def load_world(
    name_or_path: str | Path,
    start_m: Sequence[float] = (0, 0),
    start_heading_deg: float = 0.0,
    ignore_plugins: Collection[str] = (),
    visibility_mask: int = EVERY_FLAG,
) -> World:
    """A shipped world by name, or an SDF file. `start_m` is in the file's own coordinates."""
    shipped = _shipped()
    path = shipped.get(str(name_or_path), Path(name_or_path))
    if not path.is_file():
        raise InputError(
            f"{name_or_path} is neither a file nor a shipped world ({', '.join(shipped)})."
            + suggestion(str(name_or_path), shipped)
        )
    reader = Reader(path)
    root = reader.read("world")
    sdf_motion.refuse_moving_plugins(root, ignore_plugins)
    turn = from_euler(0, 0, -math.radians(start_heading_deg)) @ NED_FROM_ENU
    shapes = ShapeReader(reader.folders, turn, (*start_m[:2], 0), visibility_mask)
    solids: dict[Scope, list[Solid]] = {}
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
    return World(root.name, reader.path, every, tuple(visuals), (north, east, down), height_m)
