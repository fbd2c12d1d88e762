"""A PX4 log as a flight record, with a note of each check that it cannot support."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Mask, Table
from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.config.parameters import HARDENED_DEFAULTS
from cbfgate.config.settings import Settings
from cbfgate.record import data as record
from cbfgate.record.data import Event, Header, Obstacle, Record
from cbfgate.world.scene import load_world
from cbfgate.world.vehicle import load_vehicle

_POSITION, _ATTITUDE, _TRUE = "vehicle_local_position", "vehicle_attitude", "_groundtruth"
_TOPICS = ["cbf_debug", "vehicle_land_detected", "vehicle_control_mode", _POSITION, _ATTITUDE]
_LEVEL_M_S = 0.1
_SETTLING_S = 0.5  # after a take-off or a change of mode, before samples are due
_Topics = dict[str, dict[str, Any]]


def read_log(path: Path, world: str | None, settings: Settings) -> tuple[Record, str | None]:
    """The record, and the firmware's commit."""
    scene = load_world(world) if world else None
    log, is_cut = open_log(path, [*_TOPICS, _POSITION + _TRUE, _ATTITUDE + _TRUE])
    topics = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
    parameters = {k: v for k, v in log.initial_parameters.items() if k.startswith("CBF_")}
    if not parameters and "cbf_debug" not in topics:
        cause = "ends before its data" if is_cut else "is of firmware without the CBF filter"
        raise InputError(f"{path} {cause}")
    try:
        debug, estimate, truth = _debug(topics), _states(topics, ""), _states(topics, _TRUE)
    except KeyError as error:
        raise InputError(
            f"{path} has another layout than cbfgate reads: no field {error}"
        ) from None
    end_s = log.last_timestamp / 1e6
    times_s = np.linspace(log.start_timestamp / 1e6, end_s, 100_000)
    in_air = ~_flag(topics, "vehicle_land_detected", "landed", times_s, default=False)
    debug = debug[~_flag(topics, "vehicle_land_detected", "landed", debug["time_s"], default=False)]

    not_judged = {
        "agreement": "a log does not hold the points that the filter was sent",
        "progress": "a log has no scenario to say what was required",
    }
    obstacles = []
    if scene and len(truth):
        floor, floor_down_m = scene.floor()
        truth["position_ned_m"][:, 2] += floor_down_m - load_vehicle(settings.vehicle).rest_height_m
        obstacles = [Obstacle(solid, "solid") for solid in scene.solids if solid is not floor]
        obstacles += _floor_between_climb_and_descent(Obstacle(floor, "floor"), truth, settings)
    else:
        not_judged["clearance"] = "the log has no ground truth" if scene else "it needs --world"

    events = list(_holes(topics, debug["time_s"], times_s, in_air, settings.limits.max_gap_s))
    for dropout in log.dropouts:
        is_long = dropout.duration / 1e3 > settings.limits.max_gap_s
        text = f"the logger dropped {dropout.duration} ms"
        events.append(
            Event(time_s=dropout.timestamp / 1e6, kind="log" if is_long else "note", text=text)
        )
    if is_cut or log.file_corruption:
        events.append(Event(time_s=end_s, kind="log", text="the log is truncated or damaged"))
    header = Header(
        name=path.name.partition(".ulg")[0] or "log",
        rig="log",
        filter="hardened" if HARDENED_DEFAULTS.keys() <= parameters.keys() else "fork",
        world=scene.name if scene else "",
        seed=0,
        repeat="",
        parameters={name: value for name, value in parameters.items() if math.isfinite(value)},
        limits=settings.limits.for_a_log(),
        camera=None,
        feed={},
        expects="intervention",
        not_judged=not_judged,
        airborne_s=float(times_s[in_air][0]) if in_air.any() else None,
        wall_seconds=0.0,
        events=events,
        goals=[],
    )
    nothing = np.empty(0, record.CHUNK), np.empty(0, record.PICTURE)
    flight = Record(header, obstacles, truth, estimate, debug, *nothing)
    return flight, log.msg_info_dict.get("ver_sw")


def _columns(topic: dict[str, Any], name: str, count: int) -> Floats:
    return np.column_stack([topic[f"{name}[{index}]"] for index in range(count)])


def _debug(topics: _Topics) -> Table:
    if not (topic := topics.get("cbf_debug")):
        return np.empty(0, record.DEBUG)
    table = np.empty(len(topic["timestamp"]), record.DEBUG)
    table["time_s"], table["duration_s"] = topic["timestamp"] / 1e6, topic["cbf_duration"] / 1e6
    table["qp_fail"], table["h"] = topic["qp_fail"], topic["h"]
    table["h1_m_s"], table["h2_m_s"] = topic["h1"], topic["h2"]
    table["input_frd_m_s2"] = _columns(topic, "input", 3)
    table["output_frd_m_s2"] = _columns(topic, "output", 3)
    table["slack"] = _columns(topic, "slack", 2)
    return table


def _states(topics: _Topics, suffix: str) -> Table:
    if not (topic := topics.get(_POSITION + suffix)):
        return np.empty(0, record.STATE)
    table = np.empty(len(topic["timestamp"]), record.STATE)
    table["time_s"] = topic["timestamp"] / 1e6
    table["position_ned_m"] = np.column_stack([topic[axis] for axis in "xyz"])
    table["velocity_ned_m_s"] = np.column_stack([topic[f"v{axis}"] for axis in "xyz"])
    table["attitude_wxyz"] = (1, 0, 0, 0)
    if attitude := topics.get(_ATTITUDE + suffix):
        table["attitude_wxyz"] = _columns(attitude, "q", 4)[_latest(attitude, table["time_s"])]
    return table


def _latest(topic: dict[str, Any], times_s: Floats) -> Table:
    return np.asarray(np.searchsorted(topic["timestamp"] / 1e6, times_s, "right") - 1).clip(min=0)


def _flag(topics: _Topics, name: str, field: str, times_s: Floats, default: bool) -> Mask:
    if field not in topics.get(name, {}):
        return np.full(len(times_s), default)
    return np.array(topics[name][field][_latest(topics[name], times_s)], dtype=bool)


def _floor_between_climb_and_descent(
    floor: Obstacle, truth: Table, settings: Settings
) -> list[Obstacle]:
    """A log cannot tell a landing from a fall, so the floor counts only in between."""
    heights_m = floor.solid.distance_m(truth["position_ned_m"])
    is_level = np.abs(truth["velocity_ned_m_s"][:, 2]) < _LEVEL_M_S
    high_s = truth["time_s"][is_level & (heights_m > settings.limits.clearance_m)]
    return [replace(floor, from_s=high_s[0], until_s=high_s[-1])] if len(high_s) else []


def _holes(
    topics: _Topics, debug_s: Floats, times_s: Floats, in_air: Mask, limit_s: float
) -> Iterator[Event]:
    """Stretches without a debug sample, while the position controller should have made them."""
    field = "flag_multicopter_position_control_enabled"
    due = in_air & _flag(topics, "vehicle_control_mode", field, times_s, default=True)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], due, [0]])))
    for start_s, end_s in zip(
        times_s[edges[::2]] + _SETTLING_S, times_s[edges[1::2] - 1], strict=True
    ):
        seen_s = np.concatenate(
            [[start_s], debug_s[(debug_s > start_s) & (debug_s < end_s)], [end_s]]
        )
        gaps_s = np.diff(seen_s)
        if gaps_s.max() > limit_s:
            text = f"the log has no cbf_debug for {gaps_s.max():.2f} s"
            yield Event(time_s=float(seen_s[gaps_s.argmax()]), kind="log", text=text)
