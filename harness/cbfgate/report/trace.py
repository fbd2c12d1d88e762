"""A flight record, thinned to what a plot needs."""

import itertools
import math
from typing import Any

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S, Store
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.base.errors import InputError
from cbfgate.checks.budget import timed_calls
from cbfgate.filters import registry
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record
from cbfgate.verdict.outline import Series, least_in_bins, outline, to_series
from cbfgate.world.solids import Solid

_PLOT_SAMPLES, _REPLAY_FRAMES = 500, 60
_COARSE_SAMPLES, _COARSE_FRAMES = 150, 10
_AROUND_THE_WORST_S = np.array([-2.0, -1.0, -0.5, 0.0])
_EAST, _DOWN = 1, 2
_MOST_SEGMENTS = 3000
_FRESH_S = 0.3  # an older sample says nothing of a moment
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
_AROUND = np.exp(2j * math.pi * np.arange(24) / 24)


def plot_data(
    record: Record, is_coarse: bool = False, worst_s: float | None = None
) -> dict[str, Any] | None:
    """The series and replay frames of one flight. One frame is at `worst_s`, and more lead up."""
    debug = record.live_debug
    most, frames = (
        (_COARSE_SAMPLES, _COARSE_FRAMES) if is_coarse else (_PLOT_SAMPLES, _REPLAY_FRAMES)
    )
    samples = int(np.clip(40 * (record.end_s - min(record.airborne_s, record.end_s)), 2, most))
    if not (whole := outline(record, samples)):
        return None
    times_s = np.array(whole.time_s, dtype=float)

    def least(values: Floats) -> Series:
        return to_series(least_in_bins(times_s, debug["time_s"], values))

    frames_s = np.linspace(times_s[0], times_s[-1], frames)
    if worst_s is not None:
        frames_s = np.union1d(frames_s, (worst_s + _AROUND_THE_WORST_S).clip(0, record.end_s))
    counts, edges_us = np.histogram(timed_calls(debug)["duration_s"] * 1e6, bins=40)
    return whole.model_dump() | {
        "h1": least(debug["h1_m_s"]),
        "h2": least(debug["h2_m_s"]),
        "nominal": [least(axis) for axis in debug["input_frd_m_s2"].T],
        "filtered": [least(axis) for axis in debug["output_frd_m_s2"].T],
        "durations": {
            "counts": counts.tolist(),
            "us": to_series((edges_us[1:] + edges_us[:-1]) / 2),
        },
        **_scenery(record, times_s[-1] if worst_s is None else worst_s),
        "frames": _frames(record, frames_s),
        "moments": _moments(record, frames_s),
    }


def _scenery(record: Record, time_s: float) -> dict[str, Any]:
    """Each solid's corners. A mesh that surrounds the aircraft, as a scanned hall does, has no
    telling outline, and is cut through the aircraft's place at that time instead."""
    place_m = record.position_ned_m(np.array([time_s]))[0]
    solids, around = [], []
    for obstacle in record.obstacles:
        solid = obstacle.solid
        if obstacle.role != "solid" or solid.shape == "plane":
            continue
        if solid.mesh and obstacle.from_s == -math.inf and _surrounds(solid, place_m):
            around.append(solid)
        else:
            solids.append(
                {
                    "corners": _corners(solid).T.round(3).tolist(),
                    "from_s": max(obstacle.from_s, 0.0),
                    "until_s": min(obstacle.until_s, record.end_s + 1),
                    "velocity": obstacle.velocity_ned_m_s,
                }
            )
    cuts = {"level": _cut(around, place_m, _DOWN), "upright": _cut(around, place_m, _EAST)}
    return {"solids": solids, "cuts": cuts}


def _surrounds(solid: Solid, place_ned_m: Floats) -> bool:
    low, high = solid.bounds_ned_m()
    return bool(((low < place_ned_m) & (place_ned_m < high)).all())


def _cut(meshes: list[Solid], place_ned_m: Floats, across: int) -> list[list[list[float]]]:
    """The segments (n, 2, 3) nearest to the place, in the plane through it across that NED axis."""
    found: list[Floats] = [np.empty((0, 2, 3))]
    for solid in meshes:
        assert solid.mesh
        pose = solid.pose_ned
        local_m = solid.mesh.section_m(pose.to_child(place_ned_m), pose.rotation[across])
        found.append(pose.to_parent(local_m))
    segments_m = np.concatenate(found)
    nearest = np.argsort(norms(segments_m.mean(axis=1) - place_ned_m))[:_MOST_SEGMENTS]
    return list(segments_m[nearest].round(2).tolist())


def _moments(record: Record, times_s: Floats) -> list[dict[str, Any]]:
    """At each time: the pose, the nearest thing in view, and the filter's input and output."""

    def latest(table: Table, column: str, time_s: float) -> Series | None:
        row = np.searchsorted(table["time_s"], time_s, side="right") - 1
        is_fresh = row >= 0 and time_s - table["time_s"][row] < _FRESH_S
        is_known = is_fresh and np.isfinite(table[column][row]).all()
        return to_series(table[column][row]) if is_known else None

    poses = zip(times_s, record.position_ned_m(times_s), record.ned_from_body(times_s), strict=True)
    return [
        {
            "time_s": round(float(time_s), 3),
            "ned_m": to_series(position_m),
            "ned_from_body": [to_series(row) for row in rotation],
            "velocity_ned_m_s": latest(record.path, "velocity_ned_m_s", time_s),
            "nearest_frd_m": latest(record.pictures, "nearest_frd_m", time_s),
            "asked_frd_m_s2": latest(record.live_debug, "input_frd_m_s2", time_s),
            "allowed_frd_m_s2": latest(record.live_debug, "output_frd_m_s2", time_s),
        }
        for time_s, position_m, rotation in poses
    ]


def _corners(solid: Solid) -> Floats:
    """Points in NED whose convex hull is the solid, near enough to draw."""
    half = solid.half_size_m
    local: Table = _CORNERS * half
    if solid.mesh:
        local = solid.mesh.vertices_m[:: 1 + len(solid.mesh.vertices_m) // 500]
    elif solid.shape != "box":
        tilts = np.linspace(-1.57, 1.57, 7)
        rings = zip(np.cos(tilts), np.sin(tilts), strict=True)
        sections = rings if solid.shape == "sphere" else [(1, -1), (1, 1)]
        local = np.array([(r * p.real, r * p.imag, z) for r, z in sections for p in _AROUND]) * half
    return solid.pose_ned.to_parent(local)


def _frames(record: Record, times_s: Floats) -> list[list[Series]]:
    """The points of the latest frame that the filter held, in NED."""
    chunks = record.chunks
    if not len(chunks):
        return []
    try:
        source = registry.of_record(record.header.filter).held_points(chunks).source
    except InputError:  # `merge` and `compare` judge nothing, so they need no team's own object
        source = Store.replay(chunks, False, int(chunks["total"].max()) or 1).source
    slots = source[np.searchsorted(chunks["time_s"], times_s)]
    rows, columns = np.divmod(slots.clip(min=0), POINTS_PER_CHUNK)
    sent_s = chunks["time_s"][rows]
    is_held = (slots >= 0) & (times_s[:, None] - sent_s < POINT_LIFE_S)
    sent_s, points = sent_s[is_held], chunks["points_frd_m"][rows, columns][is_held]
    points = np.einsum("nij,nj->ni", record.ned_from_body(sent_s).reshape(-1, 3, 3), points)
    points = (points + record.position_ned_m(sent_s)).round(2)
    frames = np.split(points, np.cumsum(is_held.sum(axis=1))[:-1])
    return [[to_series(axis) for axis in frame.T] for frame in frames]
