"""A flight record, thinned to what a plot needs."""

import itertools
import math
from typing import Any

import numpy as np

from cbfgate.arrays import Floats, Table
from cbfgate.barrier.replay import POINT_LIFE_S, Store
from cbfgate.checks.clearance import exposures
from cbfgate.flight.record import Record
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.settings import Section
from cbfgate.world.solids import Solid

_PLOT_SAMPLES, _OUTLINE_SAMPLES, _REPLAY_FRAMES = 500, 100, 60
_CORNERS = np.array(list(itertools.product((-1, 1), repeat=3)))
_AROUND = np.exp(2j * math.pi * np.arange(24) / 24)

Series = list[float | None]


class Outline(Section):
    """Each value of clearance and h is the least until the next time, so that no dip is lost."""

    time_s: Series
    north_m: Series
    east_m: Series
    up_m: Series
    clearance_m: Series
    h: Series


def outline(record: Record, samples: int = _OUTLINE_SAMPLES) -> Outline | None:
    if not record.airborne_s < record.end_s:
        return None
    times_s = np.linspace(record.airborne_s, record.end_s, samples)
    north, east, down = record.position_ned_m(times_s).T
    clearance_m = np.full(samples, np.nan)
    for obstacle, states in exposures(record):
        distances_m = obstacle.solid.distance_m(states["position_ned_m"])
        clearance_m = np.fmin(clearance_m, _least(times_s, states["time_s"], distances_m))
    h = _least(times_s, record.live_debug["time_s"], record.live_debug["h"])
    columns = map(_series, (times_s, north, east, -down, clearance_m, h))
    return Outline(**dict(zip(Outline.model_fields, columns, strict=True)))


def plot_data(record: Record) -> dict[str, Any] | None:
    debug = record.live_debug
    samples = int(
        np.clip(40 * (record.end_s - min(record.airborne_s, record.end_s)), 2, _PLOT_SAMPLES)
    )
    if not (whole := outline(record, samples)):
        return None
    times_s = np.array(whole.time_s, dtype=float)

    def least(values: Floats) -> Series:
        return _series(_least(times_s, debug["time_s"], values))

    counts, edges_us = np.histogram(debug["duration_s"] * 1e6, bins=40)
    return whole.model_dump() | {
        "h1": least(debug["h1_m_s"]),
        "h2": least(debug["h2_m_s"]),
        "nominal": [least(axis) for axis in debug["input_frd_m_s2"].T],
        "filtered": [least(axis) for axis in debug["output_frd_m_s2"].T],
        "durations": {"counts": counts.tolist(), "us": _series((edges_us[1:] + edges_us[:-1]) / 2)},
        "solids": [
            {
                "corners": [_series(axis) for axis in _corners(obstacle.solid).T],
                "from_s": max(obstacle.from_s, 0.0),
                "until_s": min(obstacle.until_s, record.end_s + 1),
                "velocity": obstacle.velocity_ned_m_s,
            }
            for obstacle in record.obstacles
            if obstacle.role == "solid" and obstacle.solid.shape != "plane"
        ],
        "frames": _frames(record, np.linspace(times_s[0], times_s[-1], _REPLAY_FRAMES)),
    }


def _series(values: Floats) -> Series:
    return [round(value, 3) if math.isfinite(value) else None for value in values.tolist()]


def _least(edges_s: Floats, times_s: Floats, values: Floats) -> Floats:
    least = np.full(len(edges_s), np.nan)
    bins = np.searchsorted(edges_s, times_s, side="right") - 1
    np.fmin.at(least, bins[bins >= 0], values[bins >= 0])
    return least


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
    source = Store.replay(chunks, record.header.filter == "hardened").source
    frames = []
    for time_s in times_s:
        slots = source[np.searchsorted(chunks["time_s"], time_s)]
        rows, columns = np.divmod(slots[slots >= 0], POINTS_PER_CHUNK)
        sent_s = chunks["time_s"][rows]
        points = chunks["points_frd_m"][rows, columns]
        points = np.einsum("nij,nj->ni", record.ned_from_body(sent_s).reshape(-1, 3, 3), points)
        points = (points + record.position_ned_m(sent_s))[time_s - sent_s < POINT_LIFE_S]
        frames.append([_series(axis.round(2)) for axis in points.T])
    return frames
