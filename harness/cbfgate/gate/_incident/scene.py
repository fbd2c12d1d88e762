"""The stretch of a log that is flown again, and the surroundings in which that happens."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.base.errors import InputError
from cbfgate.config._logged_topics import HOW_TO_LOG, POINTS_TOPIC
from cbfgate.config.settings import Settings
from cbfgate.gate._incident.log import FlightLog
from cbfgate.world._site import Site
from cbfgate.world._tiles import thinned, tiled
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.scene import KERB_M, World, ground_under, is_shipped, load_world
from cbfgate.world.solids import Solid, box, of_mesh
from cbfgate.world.vehicle import Vehicle

_LONGEST_LEAD_S, _USUAL_LEAD_S, _LEAST_LEAD_S = 30.0, 8.0, 1.0
_APART_S = 2.5
_COST_PER_S = 0.03  # of a start at another time than the usual, against 1 m/s of speed
_AFTERWARDS_S, _PAST_THE_END_S = 3.0, 1.5
_SEEN_BEFORE_S = 10.0
_BESIDE_THE_START_M, _LOWEST_START_M = 0.3, 0.3  # past the clearance
_VIEW_M = 0.7  # ahead of the start, as much room is needed again
_NEAR_M = 1.5
_FLOOR_BAND_M, _FLOOR_DRIFT_M, _FLOOR_POINTS = 0.1, 0.5, 200
_SILENT_S = 0.2
_POINT_CELL_M = 0.02
_PLATE_M = (0.05, 1.0, 1.0)
_Measure = Callable[[Floats], Floats]


@dataclass
class Scene:
    """`from_log` takes the log's coordinates to those of the scenario."""

    from_s: float
    incident_s: float
    until_s: float  # may lie past the log's end
    from_log: Pose
    height_m: float  # of the take-off
    points_m: Floats = field(default_factory=lambda: np.empty((0, 3)))
    struck: list[Solid] = field(default_factory=list)  # what the log shows only by an impact
    site: str | Path = ""
    start: dict[str, Any] = field(default_factory=dict)  # in the site


def from_points(
    flight: FlightLog, settings: Settings, vehicle: Vehicle, at_s: float | None
) -> Iterator[Scene]:
    if not (flight.topics[POINTS_TOPIC] or (flight.saw_nothing and flight.impact_s is not None)):
        raise InputError(
            f"{flight.path} does not hold the obstacle points. Name the site with --world. "
            f"{HOW_TO_LOG}. For a flight of a run, `cbfgate log` writes a log that has them"
        )
    from scipy.spatial import KDTree

    floor_m = _floor_down_m(flight, vehicle, flight.seen.confirmed[1])
    impact_s, every_m = flight.impact_s, _above(flight.seen.confirmed[1], floor_m)
    if not len(every_m) and impact_s is None:
        raise InputError(
            f"the points in {flight.path} show no obstacle. Name the site with --world"
        )
    at_s = _incident_s(flight, at_s, lambda m: KDTree(every_m).query(m)[0])
    # The estimate drifts, so what was seen long before would be out of place.
    seen = flight.seen.between(at_s - _LONGEST_LEAD_S - _SEEN_BEFORE_S, at_s + _AFTERWARDS_S)
    points_m = _above(seen.confirmed[1], floor_m)
    surfaces = []
    if len(points_m) > 2:
        points_m = thinned(points_m, _POINT_CELL_M)
        surfaces.append(of_mesh("points", Pose(), tiled(points_m)))
    floor_m = max(floor_m, float(flight.aloft["position_ned_m"][:, 2].max()))
    for from_s in _starts_s(flight, at_s, Site(surfaces), lambda _: floor_m, settings):
        north_m, east_m, down_m = flight.at("position_ned_m", from_s)
        level_m = _out_of_sight_m(flight, vehicle, floor_m, np.arange(from_s, at_s, 0.1))
        from_log = Pose(-np.array([north_m, east_m, level_m]))
        scene = Scene(from_s, at_s, _end_s(flight, at_s), from_log, level_m - down_m)
        scene.points_m = from_log.to_parent(points_m) if surfaces else scene.points_m
        if impact_s is not None and from_s < impact_s < scene.until_s:
            scene.struck = _struck(flight, impact_s, Site(surfaces), vehicle, from_log)
        yield scene


def in_a_site(
    flight: FlightLog, settings: Settings, vehicle: Vehicle, at_s: float | None, site: str
) -> Iterator[Scene]:
    """The log's first take-off was from the site's start, with the nose as the settings say."""
    start = {} if is_shipped(site) else settings.world.model_dump()
    world = load_world(site, **start)
    if flight.phases.in_air[0]:
        raise InputError(f"{flight.path} begins in the air, so its place in {site} is not known")
    lifted_s = _lifted_s(flight)
    turn = from_euler(0, 0, -math.radians(flight.headings_deg(np.array([lifted_s]))[0]))
    at_rest_m = np.array([0, 0, world.floor()[1] - vehicle.rest_height_m])
    in_site = Pose(at_rest_m, turn) @ Pose(-flight.at("position_ned_m", lifted_s))
    solids = Site(solid for solid in world.solids if solid not in world.ground)
    at_s = _incident_s(flight, at_s, lambda m: solids.distance_m(in_site.to_parent(m)))

    def ground_m(place_m: Floats) -> float:
        return ground_under(world.site, place_m)

    for from_s in _starts_s(flight, at_s, solids, ground_m, settings, in_site):
        place_m = in_site.to_parent(flight.at("position_ned_m", from_s))
        under_m = np.array([*place_m[:2], ground_m(place_m)])
        in_the_file_m = world.in_the_file.to_parent(under_m).round(3) + 0.0
        start = start | {"start_m": tuple(in_the_file_m.tolist())}
        moved: World = load_world(site, **start)
        from_log = Pose(np.array([0, 0, moved.floor()[1]]) - under_m) @ in_site
        until_s, height_m = _end_s(flight, at_s), float(under_m[2] - place_m[2])
        yield Scene(from_s, at_s, until_s, from_log, height_m, site=site, start=start)


def _lifted_s(flight: FlightLog) -> float:
    return float(flight.phases.times_s[flight.phases.in_air.argmax()])


def _floor_down_m(flight: FlightLog, vehicle: Vehicle, points_m: Floats) -> float:
    """Where it took off; or since the height drifts, where the points show a floor near there."""
    floor_m = float(flight.at("position_ned_m", _lifted_s(flight))[2]) + vehicle.rest_height_m
    if flight.phases.in_air[0]:  # the estimator's origin is then the best guess
        floor_m = vehicle.rest_height_m
    low_m = points_m[np.abs(points_m[:, 2] - floor_m) < _FLOOR_DRIFT_M, 2]
    on_it_m = low_m[low_m > low_m.max(initial=0) - 2 * _FLOOR_BAND_M]
    is_seen = len(on_it_m) > max(_FLOOR_POINTS, 0.6 * len(low_m))
    return float(np.median(on_it_m)) if is_seen else floor_m


def _out_of_sight_m(flight: FlightLog, vehicle: Vehicle, floor_m: float, times_s: Floats) -> float:
    """The floor's level, lowered a little if the sensor would else have seen it while no points
    came. One point of floor is enough to set a filter to work."""
    arrived_s = flight.topics[POINTS_TOPIC].get("time_s", [])
    before, after = (np.searchsorted(arrived_s, times_s + s) for s in (-_SILENT_S, _SILENT_S))
    ends_frd_m = np.vstack(
        [each.mount_frd.to_parent(each.max_range_m * each.rays.T) for each in vehicle.sensor.all]
    )
    seen_to_m = [
        float(
            flight.at("position_ned_m", time_s)[2] + (ends_frd_m @ flight.turn_at(time_s)[2]).max()
        )
        for time_s in times_s[before == after]
    ]
    level_m = max(seen_to_m, default=-math.inf) + _FLOOR_BAND_M
    return level_m if floor_m < level_m < floor_m + _FLOOR_DRIFT_M else floor_m


def _above(points_m: Floats, floor_down_m: float) -> Floats:
    return np.asarray(points_m[points_m[:, 2] < floor_down_m - KERB_M])


def _incident_s(flight: FlightLog, at_s: float | None, distance_m: _Measure) -> float:
    """The moment that was named, or the impact, or the nearest pass, or else a sudden end."""
    times_s = flight.aloft["time_s"]
    if at_s is not None and not times_s[0] <= at_s <= times_s[-1]:
        span = f"from {times_s[0]:.1f} to {times_s[-1]:.1f} s"
        raise InputError(f"--at must lie in the flight, which lasted {span}")
    if (given_s := flight.impact_s if at_s is None else at_s) is not None:
        return given_s
    distances_m = distance_m(flight.aloft["position_ned_m"])
    is_uneventful = flight.ends_under_way and distances_m.min() > _NEAR_M
    return float(times_s[-1 if is_uneventful else distances_m.argmin()])


def _end_s(flight: FlightLog, at_s: float) -> float:
    is_cut_short = flight.ends_under_way or flight.impact_s is not None
    last_s = max(flight.last_s, at_s) + (_PAST_THE_END_S if is_cut_short else 0)
    return min(at_s + _AFTERWARDS_S, last_s)


def _starts_s(
    flight: FlightLog,
    at_s: float,
    site: Site,
    ground_m: Callable[[Floats], float],
    settings: Settings,
    in_site: Pose = Pose(),  # noqa: B008 - it is frozen
) -> Iterator[float]:
    """Moments before the incident, the slowest first, at places that a take-off can climb to."""
    times_s, clearance_m = np.arange(at_s - _LONGEST_LEAD_S, at_s, 0.1), settings.limits.clearance_m
    is_flown = np.array([bool(mode) for mode in flight.modes(times_s)])
    is_flown &= flight.phases.at(flight.phases.in_air, times_s) & (
        times_s > flight.aloft["time_s"][0]
    )
    if not is_flown[-1]:
        raise InputError(
            f"at {at_s:.1f} s the vehicle was in a mode that no filter guards, which no scenario "
            "flies. Choose another moment with --at"
        )
    times_s = times_s[
        (times_s > times_s[~is_flown].max(initial=-1)) & (times_s < at_s - _LEAST_LEAD_S)
    ]
    # The scenario starts from a hover, and needs time to make up for the logged speed.
    haste = np.maximum(1, _USUAL_LEAD_S / (at_s - times_s))
    costs = haste * norms(flight.at("velocity_ned_m_s", times_s))
    costs += _COST_PER_S * np.abs(times_s - at_s + _USUAL_LEAD_S)
    found_s: list[float] = []
    for time_s in times_s[np.argsort(costs)]:
        if any(abs(time_s - other_s) < _APART_S for other_s in found_s):
            continue
        place_m = in_site.to_parent(flight.at("position_ned_m", time_s))
        if not clearance_m + _LOWEST_START_M < (height_m := ground_m(place_m) - place_m[2]) < 100:
            continue
        rooms_m = site.distance_m(place_m + np.outer(np.arange(0, height_m - 0.5, 0.1), (0, 0, 1)))
        nose = in_site.rotation @ from_euler(0, 0, math.radians(flight.headings_deg(time_s)))[:, 0]
        ahead_m = site.distance_m((place_m + _VIEW_M * nose)[None])[0]
        if min(ahead_m, *rooms_m) > clearance_m + _BESIDE_THE_START_M:
            found_s.append(float(time_s))
            yield found_s[-1]
    if found_s:
        return
    raise InputError(
        f"in the {_LONGEST_LEAD_S:g} s before {at_s:.1f} s, the path has no place with room for a "
        "take-off. Choose another moment with --at"
    )


def _struck(
    flight: FlightLog, impact_s: float, seen: Site, vehicle: Vehicle, from_log: Pose
) -> list[Solid]:
    """A plate against the push of the impact, unless the points show something there."""
    place_m = flight.at("position_ned_m", impact_s)
    towards = flight.towards_the_impact(impact_s)
    if seen.distance_m(place_m[None])[0] < vehicle.reach_m + 0.1 or not towards.any():
        return []
    towards /= np.linalg.norm(towards)
    turn = from_euler(0, -math.asin(towards[2]), math.atan2(towards[1], towards[0]))
    hull_m = vehicle.hull_frd_m @ flight.turn_at(impact_s).T
    reach_m = float((hull_m @ towards).max()) + _PLATE_M[0] / 2
    plate = box("struck", (0, 0, 0), _PLATE_M)
    pose = from_log @ Pose(place_m + reach_m * towards, turn)
    return [Solid(plate.name, plate.shape, pose, plate.half_size_m)]
