"""A mesh or a point cloud by itself, as a site: upright, in metres, with its floor at height 0."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.world._site import Site
from cbfgate.world._surface_files import kind_of, load_surface
from cbfgate.world.frames import Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.solids import Solid, box, of_mesh

_Z_UP_FROM_Y_UP = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
_TALLEST_M, _WIDEST_M = 900.0, 5000.0
_FAR_M = 50.0  # from the site, at which the file's origin is not meant as the start
_HEADROOM_M, _LEVEL_M, _ABOVE_A_GIVEN_HEIGHT_M = 1.5, 0.25, 0.5
_AROUND_M = list(itertools.product(np.linspace(-1, 1, 7), repeat=2))
_MOST_LAYERS = 200
_UP = (0, 0, -1)


def read_scan(
    path: Path, turn: Floats, start_m: Sequence[float], scale: float, up: str | None, show: Show
) -> tuple[list[Solid], list[Solid], Floats]:
    """The solids, the visuals, and where their origin is in the file. Level ground lies under the
    lowest point. `start_m` has z up, and `turn` takes its axes to those of the flight."""
    mesh = load_surface(path, (scale,) * 3, "", False, show)
    vertices_m = mesh.vertices_m
    if (up or ("y" if kind_of(path).startswith("gl") else "z")) == "y":
        vertices_m = vertices_m @ _Z_UP_FROM_Y_UP.T
    low, high = vertices_m.min(axis=0), vertices_m.max(axis=0)
    if high[2] - low[2] > _TALLEST_M or (high - low).max() > _WIDEST_M:
        size = " x ".join(f"{side:.0f}" for side in high - low)
        raise InputError(
            f"{path} measures {size} m. If it is in millimetres, set scale = 0.001 under [world]"
        )
    is_far = np.maximum(low, -high)[:2].max() > _FAR_M and not any(start_m)
    origin_m = np.append((low + high)[:2] / 2 if is_far else start_m[:2], 0)
    if is_far:
        x, y, _ = origin_m
        show(f"{path.name} lies far from its origin, so start_m is its middle: [{x:.2f}, {y:.2f}]")
    # A scan's faces point either way. Single precision halves each flight's record.
    about_the_start_m = (vertices_m - origin_m).astype(np.float32)
    mesh = Mesh(about_the_start_m, mesh.faces, has_two_sides=True)
    scan = of_mesh(path.stem, Pose(rotation=turn), mesh)

    site, given_m = Site([scan]), start_m[2] if len(start_m) > 2 else None
    found_m = [_floor_m(site, place, low[2], high[2], given_m) for place in _AROUND_M]
    here_m, floors_m = found_m[len(found_m) // 2], [m for m in found_m if m is not None]
    floor_m = float(np.median(floors_m)) if len(floors_m) > len(found_m) / 8 else None
    is_on_it = here_m is not None and (floor_m is None or here_m > floor_m - _LEVEL_M)
    floor_m = here_m if is_on_it else floor_m
    if floor_m is None:  # only obstacles were drawn
        floor_m = float(low[2])
    solids = [replace(scan, pose_ned=Pose(np.array([0, 0, floor_m]), turn))]
    base_down_m = floor_m - float(low[2])
    if not is_on_it and base_down_m > 0.01:  # a scanner does not see the floor under itself
        solids.append(box("pad at the start", (0, 0, 0.005), (0.6, 0.6, 0.01)))
    base = Solid(
        "ground", "plane", Pose(np.array([0, 0, base_down_m]), np.diag([1.0, -1, -1])), np.zeros(3)
    )
    drawn = box("ground", (0, 0, base_down_m + 0.0005), (2 * _WIDEST_M, 2 * _WIDEST_M, 0.001))
    return [*solids, base], [*solids, drawn], np.append(origin_m[:2], floor_m)


def _floor_m(
    site: Site, place: Sequence[float], low_m: float, high_m: float, given_m: float | None
) -> float | None:
    """The height of the lowest surface at that place that has room above it; or with a given
    height, of the highest up to there."""
    heights_m, from_m = [], low_m - 0.1
    for _ in range(_MOST_LAYERS):
        from_m += site.range_m(np.array([*place, -from_m]), _UP, high_m - low_m + 1)
        if from_m == np.inf:
            break
        heights_m.append(round(from_m, 4))
        from_m += 0.002
    if given_m is not None:
        return max((m for m in heights_m if m < given_m + _ABOVE_A_GIVEN_HEIGHT_M), default=None)
    layers = itertools.pairwise([*heights_m, np.inf])
    return next((m for m, next_m in layers if next_m - m > _HEADROOM_M), None)
