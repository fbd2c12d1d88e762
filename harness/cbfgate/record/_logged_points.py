"""The obstacles that a log shows: the points that the filter was sent, placed by the estimate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Table, interpolate, norms
from cbfgate.config._logged_topics import POINTS_TOPIC
from cbfgate.record.log_phases import POSITION
from cbfgate.record.log_topics import Topics
from cbfgate.world.frames import attitude_at

_SLOTS = 20
_NEAREST_M, _PADDING_SHARE = 0.15, 0.97
_FRAME_GAP_S = 0.03
_LATENCIES_S = np.arange(0, 0.42, 0.02)
_SHARPER = 0.95  # a latency must give so few cells, against none at all
_CELL_M, _MOST_TRIED = 0.05, 30_000
_WITNESSES, _WITHIN_M, _WITHIN_PER_M = 3, 0.06, 0.04


def steady(estimate: Table, topics: Topics) -> Table:
    """The estimate without the jumps of its resets, in the frame that it had at its end."""
    states, topic = estimate.copy(), topics[POSITION]
    for axis, (counter, field) in enumerate(
        (("xy", "delta_xy[0]"), ("xy", "delta_xy[1]"), ("z", "delta_z"))
    ):
        if field in topic:
            counts = topic[f"{counter}_reset_counter"]
            jumps_m = np.cumsum(
                np.nan_to_num(topic[field]) * (np.diff(counts, prepend=counts[0]) != 0)
            )
            states["position_ned_m"][:, axis] += jumps_m[-1] - jumps_m
    return states


@dataclass(frozen=True)
class Sightings:
    """The obstacle points in a log, each with the time at which its frame's first chunk came."""

    times_s: Floats
    points_frd_m: Floats
    path: Table  # the vehicle's states

    @classmethod
    def of(cls, topics: Topics, path: Table, range_m: float) -> "Sightings":
        """The points of a log's chunks, without those near the sensor's `range_m`, with which a
        sender may pad empty bins."""
        if not (topic := topics[POINTS_TOPIC]) or not len(path):
            return cls(np.empty(0), np.empty((0, 3)), path)
        arrived_s, numbers = topic["time_s"], topic["chunk_id"].astype(int)
        is_first = np.diff(numbers, prepend=256) <= 0
        is_first |= np.diff(arrived_s, prepend=-np.inf) > _FRAME_GAP_S * (1 + numbers)
        frames_s = np.maximum.accumulate(np.where(is_first, arrived_s, -np.inf))
        axes = [topics.columns(POINTS_TOPIC, f"points_{axis}", _SLOTS) for axis in "xyz"]
        points_m = np.nan_to_num(np.stack(axes, axis=-1).astype(float), posinf=0, neginf=0)
        ranges_m = norms(points_m)
        is_kept = np.arange(_SLOTS) < topic["num_points_chunk"][:, None]
        is_kept &= (ranges_m > _NEAREST_M) & (ranges_m < _PADDING_SHARE * range_m)
        return cls(np.repeat(frames_s, is_kept.sum(axis=1)), points_m[is_kept], path)

    def between(self, from_s: float, until_s: float) -> "Sightings":
        part = slice(*np.searchsorted(self.times_s, [from_s, until_s]))
        return Sightings(self.times_s[part], self.points_frd_m[part], self.path)

    @cached_property
    def latency_s(self) -> float:
        """The delay from a frame to its first chunk, taken as that which best aligns the frames."""
        rows = slice(None, None, 1 + len(self.times_s) // _MOST_TRIED)
        cells = [
            len(np.unique(np.floor(self._placed_m(rows, s) / _CELL_M) @ (1, 2**16, 2**32)))
            for s in _LATENCIES_S
        ]
        return float(_LATENCIES_S[np.argmin(cells)]) if min(cells) < _SHARPER * cells[0] else 0.0

    @cached_property
    def confirmed(self) -> tuple[Floats, Floats]:
        """The times and the places in NED of the points that have others near them."""
        from scipy.spatial import KDTree

        if len(self.times_s) <= _WITNESSES:
            return np.empty(0), np.empty((0, 3))
        points_m = self._placed_m(slice(None), self.latency_s)
        is_placed = np.isfinite(points_m).all(axis=1)
        points_m, ranges_m = points_m[is_placed], norms(self.points_frd_m[is_placed])
        gaps_m = KDTree(points_m).query(points_m, [_WITNESSES + 1])[0][:, 0]
        is_kept = gaps_m < _WITHIN_M + _WITHIN_PER_M * ranges_m
        return self.times_s[is_placed][is_kept], points_m[is_kept]

    def _placed_m(self, rows: Any, latency_s: float) -> Floats:
        frames_s, frames = np.unique(self.times_s[rows] - latency_s, return_inverse=True)
        path_s = self.path["time_s"]
        turns = attitude_at(frames_s, path_s, self.path["attitude_wxyz"]).reshape(-1, 3, 3)
        places_m = interpolate(frames_s, path_s, self.path["position_ned_m"])
        turned_m = np.einsum("nij,nj->ni", turns[frames], self.points_frd_m[rows])
        return np.asarray(turned_m + places_m[frames])
