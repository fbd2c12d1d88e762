"""The page that maps where the sorties in a site came nearest to it. It needs no network."""

import hashlib
import math
from collections.abc import Mapping
from importlib import resources

import jinja2
import numpy as np
from pydantic import BaseModel

from cbfgate.base.arrays import Floats
from cbfgate.checks._exposure import exposures_of
from cbfgate.checks.result import FlightResult
from cbfgate.record.data import Record
from cbfgate.record.log_topics import stretches
from cbfgate.scenario._site_sortie import area_m
from cbfgate.scenario.sortie import START_HEIGHT_M
from cbfgate.world.scene import World

FILE_NAME = "report.html"
_FIGURES = ("nearest_m", "nearest_x_m", "nearest_y_m", "nearest_z_m", "hit")
_CELLS = 130  # along the longer side
_LOW_M = 0.6  # above the floor, where what stands lower than the flights is drawn


class Pass(BaseModel):
    """Where one sortie came nearest, in the coordinates of the site's file."""

    seed: int
    distance_m: float
    place_m: tuple[float, float, float]
    is_a_hit: bool


def digest(world: World) -> str:
    """A hash of the world's surfaces about the start, which a resumed campaign must match."""
    found = hashlib.sha256()
    for solid in (*world.solids, *world.visuals):
        arrays = [solid.pose_ned.position_m, solid.pose_ned.rotation, solid.half_size_m]
        for array in (*arrays, *((solid.mesh.vertices_m, solid.mesh.faces) if solid.mesh else ())):
            found.update(np.ascontiguousarray(array).data)
    return found.hexdigest()


def nearest_pass(record: Record, world: World) -> dict[str, float]:
    """The distance and place of the flight's nearest pass, as figures that outlast its record. The
    floor is left out, unless it was hit."""
    passes = [
        (float(distances_m.min()), exposure.states["position_ned_m"][distances_m.argmin()])
        for exposure in (each.without_floor() for each in exposures_of(record))
        if np.isfinite(distances_m := exposure.nearest.distance_m).all()
    ]
    if is_a_hit := bool(record.events("contact")):  # perhaps of the floor
        end_m = record.truth["position_ned_m"][-1]
        passes = [(float(world.site.distance_m(end_m[None])[0]), end_m)]
    if not passes:
        return {}
    distance_m, place_m = min(passes, key=lambda each: each[0])
    values = (distance_m, *world.in_the_file.to_parent(place_m), is_a_hit)
    return {name: round(float(value), 3) for name, value in zip(_FIGURES, values, strict=True)}


def passes_of(results: Mapping[int, FlightResult]) -> list[Pass]:
    """The nearest pass of each sortie: the hits first, and then by distance."""
    found = [
        Pass(seed=seed, distance_m=least_m, place_m=(x, y, z), is_a_hit=bool(hit))
        for seed, result in results.items()
        if _FIGURES[0] in result.figures
        for least_m, x, y, z, hit in [[result.figures[name] for name in _FIGURES]]
    ]
    return sorted(found, key=lambda each: (not each.is_a_hit, each.distance_m, each.seed))


def to_html(world: World, passes: list[Pass], clearance_m: float, summary: str, repeat: str) -> str:
    """The page with the map of the site, seen from above with the file's x to the right."""
    (south, west), (north, east) = area_m(world)
    corners_m = np.array([[n, e, 0] for n in (south, north) for e in (west, east)])
    shown_m = [*world.in_the_file.to_parent(corners_m), *(each.place_m for each in passes)]
    low, high = np.min(shown_m, axis=0)[:2] - 0.5, np.max(shown_m, axis=0)[:2] + 0.5
    cell_m = float((high - low).max()) / _CELLS
    xs, ys = np.arange(low[0], high[0], cell_m), np.arange(high[1], low[1], -cell_m)

    def in_cells(place_m: Floats | tuple[float, ...]) -> tuple[float, float]:
        return round((place_m[0] - low[0]) / cell_m, 1), round((high[1] - place_m[1]) / cell_m, 1)

    def cut_at(height_m: float) -> str:
        """An SVG path of the cells that a surface passes through."""
        grid_m = np.stack(np.meshgrid(xs + cell_m / 2, ys - cell_m / 2, [0.0]), axis=-1)
        places_m = world.in_the_file.to_child(grid_m.reshape(-1, 3))
        places_m[:, 2] = world.floor()[1] - height_m
        is_solid = world.site.distance_m(places_m).reshape(len(ys), -1) < 0.7 * cell_m
        runs = ((y, run) for y, row in enumerate(is_solid) for run in stretches(row))
        return "".join(f"M{run.start} {y}H{run.stop}v1H{run.start}z" for y, run in runs)

    step_m = 5 if cell_m * _CELLS > 15 else 2
    ticks_m = [
        range(math.ceil(a / step_m) * step_m, math.ceil(b), step_m)
        for a, b in zip(low, high, strict=True)
    ]
    template = (resources.files("cbfgate.search") / "site_map.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        name=world.name,
        summary=summary,
        repeat=repeat,
        clearance_m=clearance_m,
        size=(len(xs), len(ys)),
        cuts={"low": (_LOW_M, cut_at(_LOW_M)), "high": (START_HEIGHT_M, cut_at(START_HEIGHT_M))},
        x_ticks={x: in_cells((x, 0))[0] for x in ticks_m[0]},
        y_ticks={y: in_cells((0, y))[1] for y in ticks_m[1]},
        start=in_cells(world.in_the_file.position_m),
        passes=[(each, in_cells(each.place_m)) for each in passes],
    )
