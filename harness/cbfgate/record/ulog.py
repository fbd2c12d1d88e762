"""A PX4 log as a flight record, with a note of each check that it cannot support."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.config._logged_topics import POINTS_TOPIC
from cbfgate.config.parameters import is_of_a_filter
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.filters.registry import Filter  # type: ignore[attr-defined]
from cbfgate.record import data as record
from cbfgate.record import log_review
from cbfgate.record._log_ending import cut_short, near_misses
from cbfgate.record._logged_points import Sightings, steady
from cbfgate.record.data import Event, EventKind, Header, Obstacle, Record
from cbfgate.record.log_guard import gaps_in_the_guard, parameters_in_flight
from cbfgate.record.log_phases import POSITION, Phases
from cbfgate.record.log_topics import Topics
from cbfgate.world.scene import World, is_shipped, load_world
from cbfgate.world.vehicle import load_vehicle

_ATTITUDE, _TRUE = "vehicle_attitude", "_groundtruth"
TOPICS = ["cbf_debug", "vehicle_land_detected", "vehicle_control_mode", *log_review.TOPICS]
TOPICS += [POSITION, _ATTITUDE, POSITION + _TRUE, _ATTITUDE + _TRUE, POINTS_TOPIC]
_LEVEL_M_S = 0.1
_UNDERFOOT = 0.7  # the upward share of the direction from the ground
# For each role of a debug message, its column in the record and its field in the authors' topic.
_ROLES = {
    "duration_us": ("duration_s", "cbf_duration"),
    "failed": ("qp_fail", "qp_fail"),
    "h": ("h", "h"),
    "h1": ("h1_m_s", "h1"),
    "h2": ("h2_m_s", "h2"),
    "input": ("input_frd_m_s2", "input"),
    "output": ("output_frd_m_s2", "output"),
    "slack": ("slack", "slack"),
}


def read_log(
    path: Path, world: str | None, settings: Settings, filter_name: str | None = None
) -> tuple[Record, str | None]:
    """The log as a record, and the firmware's commit.

    The log must be of the filter in `filter_name`, if one is named. The settings' filter is taken
    if the log has its switch, and otherwise the log's parameters tell.
    """
    place = {} if not world or is_shipped(world) else settings.world.model_dump()
    scene = load_world(world, **place) if world else None
    wanted = registry.named(name) if (name := filter_name or settings.filter) else None
    log, is_cut = open_log(path, TOPICS + ([wanted.debug.topic] if wanted and wanted.debug else []))
    try:
        topics, names = Topics(log), log.initial_parameters
        filter_ = registry.in_log(names)
        # The shipped CBF filters share their switch, so it does not tell them apart.
        is_told = wanted in (registry.AUTHORS, registry.HARDENED) or (
            wanted is registry.named("closed-form") and filter_ is registry.HARDENED
        )
        if wanted and not is_told and wanted.switch in names:
            filter_ = wanted
        elif not any(name.startswith("CBF_") for name in names) and not topics["cbf_debug"]:
            title = wanted.title if wanted else filter_.title
            cause = "ends before its data" if is_cut else f"is of firmware without {title}"
            raise InputError(f"{path} {cause}")
        elif filter_name and wanted is not filter_:
            raise InputError(
                f"{path} has the parameters of the {registry.in_words(filter_.name)} filter, "
                f"not of {filter_name}"
            )
        flight = _record(log, topics, is_cut, scene, settings, filter_)
        action_s = 0.0 if filter_.debug else filter_.longest_action_s(path)
    except KeyError as error:
        raise InputError(
            f"{path} has another layout than cbfgate reads: no field {error}"
        ) from None
    header = flight.header.model_copy(update={"name": name_of(path), "logged_action_s": action_s})
    return replace(flight, header=header), log.msg_info_dict.get("ver_sw")


def name_of(path: Path) -> str:
    return path.name[: path.name.lower().rfind(".ulg")] or "log"


def _record(
    log: Any, topics: Topics, is_cut: bool, scene: World | None, settings: Settings, filter_: Filter
) -> Record:
    phases = Phases.of(topics)
    debug, estimate, truth = _debug(topics, filter_), states(topics), states(topics, _TRUE)
    debug = debug[phases.at(phases.in_air, debug["time_s"])]
    parameters, changes = parameters_in_flight(log, topics, phases, filter_.switch)
    parameters = {
        name: value
        for name, value in parameters.items()
        if (is_of_a_filter(name) or name in filter_.tuning) and math.isfinite(value)
    }
    events = [*log_review.Review(log, topics, phases).events(), *changes]
    events += _damage(log, topics, phases, is_cut, settings.limits.max_gap_s)

    if not filter_.has_equations:  # `barrier`, which would find it, may not be judged
        values = np.column_stack([debug["input_frd_m_s2"], debug["output_frd_m_s2"]])
        for time_s in debug["time_s"][~np.isfinite(values).all(axis=1)][:1]:
            events.append(Event(time_s=time_s, kind="firmware", text="the filter reported NaN"))

    not_judged = {"agreement": "a log does not hold the points that the filter was sent"}
    not_judged |= filter_.not_judged()
    if topics[POINTS_TOPIC] and len(estimate):
        not_judged["agreement"] = "a log does not tell which points each call of the filter had"
        range_m = load_vehicle(*settings.vehicle_arguments()).sensor.max_range_m
        seen = Sightings.of(topics, steady(estimate, topics), range_m)
        events += near_misses(seen, phases, settings.limits.clearance_m)
    if not any(event.kind == "firmware" for event in events):
        not_judged["progress"] = "a log has no scenario to say what was required"
    obstacles = []
    if scene and len(truth):
        rest_height_m = load_vehicle(*settings.vehicle_arguments()).rest_height_m
        truth["position_ned_m"][:, 2] += scene.floor()[1] - rest_height_m
        obstacles = [Obstacle(s, "solid") for s in scene.solids if s not in scene.ground]
        obstacles += _between_climb_and_descent(truth, scene, settings)
    else:
        not_judged["clearance"] = "the log has no ground truth" if scene else "it needs --world"
        if not filter_.has_equations:
            not_judged["barrier"] = f"without equations, {not_judged['clearance']}"

    header = Header(
        name="",
        rig="log",
        filter=filter_.name,
        world=scene.name if scene else "",
        seed=0,
        repeat="",
        parameters=parameters,
        limits=settings.limits.for_a_log(),
        camera=None,
        feed={},
        expects="intervention",
        not_judged=not_judged,
        airborne_s=float(phases.times_s[phases.in_air][0]) if phases.in_air.any() else None,
        wall_seconds=0.0,
        events=events,
        goals=[],
    )
    nothing = np.empty(0, record.CHUNK), np.empty(0, record.PICTURE)
    flight = Record(header, obstacles, truth, estimate, debug, *nothing)
    header.events.extend(cut_short(flight, phases))
    if filter_.debug:
        header.events.extend(gaps_in_the_guard(flight, topics, phases, filter_.debug.topic))
    else:
        text = f"{filter_.title} reports no calls, so the share that it guarded is not known"
        header.events.append(Event(time_s=topics.start_s, kind="note", text=text))
    return flight


def _damage(
    log: Any, topics: Topics, phases: Phases, is_cut: bool, max_gap_s: float
) -> Iterator[Event]:
    """An event for each dropout, cut or wild timestamp in the log. What is lost on the ground hides
    nothing, so it is only a note."""
    end_s = topics.end_s
    kind: EventKind
    for dropout in log.dropouts:
        time_s, lost_s = dropout.timestamp / 1e6, dropout.duration / 1e3
        hides = lost_s > max_gap_s and time_s <= end_s
        kind = "log" if hides and phases.flew_between(time_s, time_s + lost_s) else "note"
        text = f"the logger dropped {dropout.duration} ms"
        yield Event(time_s=min(time_s, end_s), kind=kind, text=text)
    if is_cut or log.file_corruption:
        has_ended = not (phases.in_air[-1] or phases.armed[-1] or log.file_corruption)
        kind = "note" if has_ended else "log"
        yield Event(time_s=end_s, kind=kind, text="the log is truncated or damaged")
    for name, count in topics.wild.items():
        kind = "note" if count <= max(3, len(topics[name]["time_s"]) / 100) else "log"
        yield Event(time_s=end_s, kind=kind, text=f"{name} has {count} wild timestamp(s)")
    for name in topics.lost:
        yield Event(time_s=end_s, kind="log", text=f"every timestamp of {name} is wild")


def _debug(topics: Topics, filter_: Filter) -> Table:
    """The record's `debug` table, from the filter's topic. The topic's fields are taken to be named
    as those of the filter's message."""
    if not (message := filter_.debug) or not (topic := topics[message.topic]):
        return np.empty(0, record.DEBUG)
    table = np.zeros(len(topic["time_s"]), record.DEBUG)
    table["time_s"] = topic["time_s"]
    for role in message.roles & _ROLES.keys():
        column, usual = _ROLES[role]
        field, shape = message.renames.get(role, usual), table[column].shape[1:]
        if role == "duration_us" and filter_.source and field not in topic:
            field = filter_.source.duration_field
        table[column] = topics.columns(message.topic, field, *shape) if shape else topic[field]
    table["duration_s"] /= 1e6
    return table


def states(topics: Topics, suffix: str = "") -> Table:
    if not (topic := topics[POSITION + suffix]):
        return np.empty(0, record.STATE)
    table = np.empty(len(topic["time_s"]), record.STATE)
    table["time_s"] = topic["time_s"]
    table["position_ned_m"] = np.column_stack([topic[axis] for axis in "xyz"])
    table["velocity_ned_m_s"] = np.column_stack([topic[f"v{axis}"] for axis in "xyz"])
    for index, level in enumerate((1, 0, 0, 0)):
        part = topics.at(_ATTITUDE + suffix, f"q[{index}]", table["time_s"], level)
        table["attitude_wxyz"][:, index] = part
    return table


def _between_climb_and_descent(truth: Table, scene: World, settings: Settings) -> list[Obstacle]:
    """The ground as obstacles, from the first level flight above it to the last. A log cannot tell
    a landing from a fall, so the ground counts only in between."""
    nearest = scene.site.nearest(truth["position_ned_m"])
    heights_m = np.where(nearest.away[:, 2] < -_UNDERFOOT, nearest.distance_m, np.inf)
    is_level = np.abs(truth["velocity_ned_m_s"][:, 2]) < _LEVEL_M_S
    high_s = truth["time_s"][is_level & (heights_m > settings.limits.clearance_m)]
    return [Obstacle(s, "floor", *high_s[[0, -1]]) for s in scene.ground if len(high_s)]
