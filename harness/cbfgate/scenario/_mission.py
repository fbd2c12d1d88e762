"""Missions as PX4's items: from waypoints, or from a QGroundControl plan moved onto the world."""

import copy
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mavsdk.asyncio.plugins.mission_raw import MissionItem
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.rigs.px4 import hil

_METRES_PER_DEG = math.radians(6_371_000.0)
_ABSOLUTE = (mavlink.MAV_FRAME_GLOBAL, mavlink.MAV_FRAME_GLOBAL_INT)
_RELATIVE = (mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT, mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT)
_FARTHEST_M = 10_000.0
_LAST_RADIUS_M = 0.5  # PX4 stops where it accepts the last waypoint, by default 2 m short of it
_KEYS = {
    "geoFence": ("version", "polygon", "polygons", "circles", "breachReturn"),
    "rallyPoints": ("version", "points"),
}
_Place = tuple[int, float, list[float]]  # the command, its size, and latitude, longitude, height


def geodetic(north_m: float, east_m: float, height_m: float) -> tuple[float, float, float]:
    """Latitude, longitude and altitude of a place in the world."""
    if not all(abs(value) < _FARTHEST_M for value in (north_m, east_m, height_m)):
        raise InputError(f"a place needs numbers within {_FARTHEST_M:g} m of the origin")
    return (
        hil.HOME_LATITUDE_DEG + north_m / _METRES_PER_DEG,
        hil.HOME_LONGITUDE_DEG + east_m / _east_m_per_deg(hil.HOME_LATITUDE_DEG),
        hil.HOME_ALTITUDE_M + height_m,
    )


def lifted(items: Sequence[Any], by_m: float) -> list[Any]:
    """Copies of the items, with each absolute altitude that much higher."""
    copies = list(map(copy.copy, items))
    for item in (item for item in copies if item.frame in _ABSOLUTE):
        item.z += by_m
    return copies


def from_waypoints(waypoints: Sequence[Sequence[float]]) -> list[Any]:
    if not len(waypoints) or any(len(point) != 3 for point in waypoints):
        raise InputError("a mission needs waypoints, each of them (north, east, height)")
    command, frame = mavlink.MAV_CMD_NAV_WAYPOINT, mavlink.MAV_FRAME_GLOBAL_INT
    items = [
        _item(number, command, frame, [0, 0, 0, math.nan, *geodetic(*point)])
        for number, point in enumerate(waypoints)
    ]
    items[-1].param2 = _LAST_RADIUS_M
    return items


@dataclass(frozen=True)
class Route:
    items: list[Any]
    fence: list[Any] = field(default_factory=list)
    rally_points: list[Any] = field(default_factory=list)


def from_plan(path: Path) -> list[Any]:
    """The mission items of a plan. A plan with a fence or rally points is refused."""
    route = read_plan(path)
    for part, items in (("geoFence", route.fence), ("rallyPoints", route.rally_points)):
        if items:
            raise InputError(f"{path} has a {part} too; fly it with drone.fly_mission()")
    return route.items


def read_plan(path: Path) -> Route:
    """Reads a QGroundControl plan, moved so that its home is the world's origin."""
    part = "mission"
    try:
        plan = json.loads(read_text(path))
        home = [float(value) for value in plan["mission"]["plannedHomePosition"]]
        entries = [e for entry in plan["mission"]["items"] for e in _simple_items(entry, path)]
        items = [_moved(number, entry, home, path) for number, entry in enumerate(entries)]
        jump_ids = {entry.get("doJumpId"): number for number, entry in enumerate(entries)}
        for item in (item for item in items if item.command == mavlink.MAV_CMD_DO_JUMP):
            item.param1 = jump_ids[item.param1]
        others = []
        for kind, (part, read) in enumerate((("geoFence", _fence), ("rallyPoints", _rally)), 1):
            listed = enumerate(read(_known_keys(plan.get(part) or {}, part, path)))
            others.append([_placed(number, kind, *entry, home) for number, entry in listed])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{path} is not a QGroundControl plan: its {part}: {error!r}") from None
    if not items:
        raise InputError(f"{path} holds no mission items")
    return Route(items, *others)


def _known_keys(table: dict[str, Any], part: str, path: Path) -> dict[str, Any]:
    for key, value in table.items():
        if value and key not in _KEYS[part]:
            raise InputError(f"{path}: {part}.{key} cannot be flown; take it out of the plan")
    return table


def _fence(table: dict[str, Any]) -> Iterator[_Place]:
    """The places of a plan's geofence. Version 1 of the format has one polygon, to stay within."""
    first = [{"inclusion": True, "polygon": table["polygon"]}] if table.get("polygon") else []
    for area in (*first, *table.get("polygons", ())):
        if len(corners := area["polygon"]) < 3:
            raise ValueError("a polygon needs three corners")
        command = mavlink.MAV_CMD_NAV_FENCE_POLYGON_VERTEX_INCLUSION + (not area["inclusion"])
        yield from ((command, len(corners), [*corner[:2], 0]) for corner in corners)
    for area in table.get("circles", ()):
        command = mavlink.MAV_CMD_NAV_FENCE_CIRCLE_INCLUSION + (not area["inclusion"])
        yield command, float(area["circle"]["radius"]), [*area["circle"]["center"][:2], 0]
    if place := table.get("breachReturn"):
        yield mavlink.MAV_CMD_NAV_FENCE_RETURN_POINT, 0, place


def _rally(table: dict[str, Any]) -> Iterator[_Place]:
    return ((mavlink.MAV_CMD_NAV_RALLY_POINT, 0, place) for place in table.get("points", ()))


def _placed(
    number: int, kind: int, command: int, size: float, place: list[float], home: list[float]
) -> Any:
    latitude_deg, longitude_deg, height_m = map(float, place)
    values = [size, 0, 0, 0, *_in_the_world(latitude_deg, longitude_deg, home), height_m]
    item = _item(number, command, _RELATIVE[0], values)  # PX4 returns to 0, 0 in the other frame
    item.mission_type = kind
    return item


def _in_the_world(latitude_deg: float, longitude_deg: float, home: list[float]) -> list[float]:
    north_m = (latitude_deg - home[0]) * _METRES_PER_DEG
    east_m = math.remainder(longitude_deg - home[1], 360) * _east_m_per_deg(home[0])
    return [*geodetic(north_m, east_m, 0)[:2]]


def last_place(items: Sequence[Any]) -> int:
    """The number of the last item that is flown to."""
    return max((int(i.seq) for i in items if i.command < mavlink.MAV_CMD_NAV_LAST), default=0)


def _simple_items(entry: dict[str, Any], path: Path) -> list[dict[str, Any]]:
    if entry["type"] == "SimpleItem":
        return [entry]
    if "TransectStyleComplexItem" in entry:  # a survey or a corridor scan holds its waypoints
        return list(entry["TransectStyleComplexItem"]["Items"])
    raise InputError(f"{path}: a {entry.get('complexItemType', entry['type'])} cannot be flown")


def _moved(number: int, entry: dict[str, Any], home: list[float], path: Path) -> Any:
    listed = [*entry["params"], *entry.get("coordinate", ())]  # older plans keep the two apart
    values, frame = (
        [math.nan if value is None else float(value) for value in listed],
        entry["frame"],
    )
    if frame in (*_ABSOLUTE, *_RELATIVE):
        frame = _ABSOLUTE[1] if frame in _ABSOLUTE else _RELATIVE[1]
        values[6] += (hil.HOME_ALTITUDE_M - home[2]) * (frame in _ABSOLUTE)
        is_home = not any(value and math.isfinite(value) for value in values[4:6])  # by zeros
        latitude_deg, longitude_deg = home[:2] if is_home else values[4:6]
        values[4:6] = _in_the_world(latitude_deg, longitude_deg, home)
    elif frame != mavlink.MAV_FRAME_MISSION:
        raise InputError(f"{path}: item {number + 1} is in frame {frame}, which cannot be flown")
    return _item(number, entry["command"], frame, values, entry.get("autoContinue", True))


def _item(number: int, command: int, frame: int, values: list[float], goes_on: bool = True) -> Any:
    scale = 1 if frame == mavlink.MAV_FRAME_MISSION else 1e7
    x, y = (round(value * scale) if math.isfinite(value) else 0 for value in values[4:6])
    return MissionItem(
        number, frame, command, int(not number), int(goes_on), *values[:4], x, y, values[6], 0
    )


def _east_m_per_deg(latitude_deg: float) -> float:
    return _METRES_PER_DEG * math.cos(math.radians(latitude_deg))
