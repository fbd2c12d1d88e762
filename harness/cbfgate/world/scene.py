"""A world: what the vehicle can hit, what the camera can see, and the floor it starts on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbfgate.base import assets
from cbfgate.base.errors import InputError, suggestion
from cbfgate.world.frames import NED_FROM_ENU, Pose
from cbfgate.world.rays import cast
from cbfgate.world.sdf_shapes import ShapeReader
from cbfgate.world.sdf_tree import Reader
from cbfgate.world.solids import Solid

_FLOOR_SEARCH_FROM_M = 0.5  # above the origin


@dataclass(frozen=True)
class World:
    name: str
    path: Path
    solids: tuple[Solid, ...]
    visuals: tuple[Solid, ...]

    def floor(self) -> tuple[Solid, float]:
        """The solid under the origin, where flights start, and the down coordinate of its top."""
        above = Pose(np.array([0, 0, -_FLOOR_SEARCH_FROM_M]))
        down = np.array([[0], [0], [1]], dtype=np.float32)
        drops = [float(cast([solid], above, down, np.inf)[0]) for solid in self.solids]
        if not 0 < min(drops, default=np.inf) < np.inf:
            raise InputError(f"{self.path}: flights start at the origin, which needs a clear floor")
        return self.solids[int(np.argmin(drops))], round(min(drops) - _FLOOR_SEARCH_FROM_M, 5)


def load_world(name_or_path: str | Path) -> World:
    """A shipped world by name, or an SDF file."""
    shipped = {path.stem: path for path in sorted(assets.WORLDS.glob("*.sdf"))}
    path = shipped.get(str(name_or_path), Path(name_or_path))
    if not path.is_file():
        raise InputError(
            f"{name_or_path} is neither a file nor a shipped world ({', '.join(shipped)})."
            + suggestion(str(name_or_path), shipped)
        )
    reader = Reader(path)
    root = reader.read("world")
    shapes = ShapeReader(reader.folders, NED_FROM_ENU)
    solids: list[Solid] = []
    visuals: list[Solid] = []
    for scope, link, _ in root.links():
        seen = shapes.of_link(scope, link, "visual")
        visuals += seen
        # What is only drawn in a simulator is solid in the world that it stands for.
        solids += shapes.of_link(scope, link, "collision") or seen
    return World(root.name, reader.path, tuple(solids), tuple(visuals))
