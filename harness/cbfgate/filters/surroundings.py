"""What the hardened filter must avoid at each moment of a flight, and what more it may avoid.

It must avoid the latest frame. Its memory and its map of seen space cannot be known from outside,
so for those this gives all that they could hold.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S, frame_starts_s
from cbfgate.barrier.stopping import StoppingRule
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.filters.reference import Reference
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

_REACH_M = 5.4
_LANDING_MODES, _MODE_LAG_S = ("land", "return", "mission"), 0.3
_FALLBACK_MODES = "altitude", "land"
# The filter's own bounds on a stray point are narrower.
_UNFORESEEN_M_S, _NEAR_M, _NEAR_SHARE, _BATCH = -0.03, 0.08, 0.12, 2048
_JUMP_M, _LONGEST_STEP_S = 0.05, 0.2
_VOXEL_M, _VOXEL_S = 0.08, 2.0
_REMEMBERED_HEIGHT_M, _OVER_FLOOR_M = 1.3, 0.3
_BENEATH_LIVES = 3  # what the vehicle hovers over is remembered so much longer
# A fan is narrower and shorter here than in the filter, and its shadows are wider.
_FAN_EVERY_S, _NOTED_AFTER_S = 0.2, 0.25
_SECTORS, _SHADOW_RAD, _NARROWER_DEG, _WIDEST_DEG = 24, 0.15, 2.0, 45.0
_LEVEL_BAND_M, _STEEPEST_NOSE, _LIFTED_M = (-0.7, 0.45), 0.33, 0.9
_SHORT_OF_POINT_M, _CELL_M, _MAP_REACH_M = 0.1, 0.3, 9.2
_STEPS = np.arange(-_REACH_M, _REACH_M + 0.01, _CELL_M)
_CELLS_M = (_STEPS[:, None] + 1j * _STEPS).ravel()
_CELLS_M = _CELLS_M[abs(_CELLS_M) < _REACH_M]  # north + i east


class _Fans(NamedTuple):
    time_s: Floats
    eye_m: Table  # north + i east
    nose: Table  # likewise, of unit length
    free_m: Floats  # (n, sectors)


class Surroundings(Reference):
    """Points are in NED, from the vehicle."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._record, self._parameters = record, record.header.parameters
        # The memory and the map follow the position estimate, but not its jumps.
        placed_m = self._estimate["position_ned_m"]
        moved_m, summed_m = np.diff(placed_m, axis=0), np.diff(self._track_m, axis=0)
        steps_m = np.where(norms(moved_m - summed_m)[:, None] < _JUMP_M, moved_m, summed_m)
        self._path_m = np.vstack([np.zeros(3), np.cumsum(steps_m, axis=0)])
        self._seen_s = self._pinned_s.repeat(POINTS_PER_CHUNK)
        self._as_seen_m = self._points_m[:-1] - self._position_m(self._seen_s)
        self._half_rad = np.radians(min(self._parameters["CBF_FOV_DEG"], _WIDEST_DEG))

    def frame_m(self, times_s: Floats, unread: int) -> Floats:
        """(n, k, 3), padded with NaN, if so many of the latest chunks are still in the queue."""
        source = self._held(times_s, unread)
        age_s = times_s[:, None] - self._sent_s[source // POINTS_PER_CHUNK]
        source = np.where(age_s > POINT_LIFE_S - 0.02, -1, source)
        return np.asarray(self._points_m.take(source, axis=0) - self._position_m(times_s)[:, None])

    def binding_m(self, times_s: Floats, unread: int) -> Floats:
        """As `frame_m`, without the points that the filter may take for false, and without what
        lies below the vehicle in a mode in which PX4 may land it."""
        points_m, may_land = self.frame_m(times_s, unread), self._is_in(_LANDING_MODES, times_s)
        points_m[may_land[:, None] & (points_m[..., 2] > 0)] = np.nan
        points_m[self._may_be_stray[self._held(times_s, unread)]] = np.nan
        return points_m

    def _may_lack_velocity(self, times_s: Floats) -> Table:
        """PX4 goes on reporting a velocity that it no longer gives its controller. That shows only
        in the mode that it falls back to."""
        trusted_until_s = self._record.header.estimate_trusted_until_s or np.inf
        return np.asarray((times_s > trusted_until_s) & self._is_in(_FALLBACK_MODES, times_s))

    def _is_in(self, names: tuple[str, ...], times_s: Floats) -> Table:
        found = np.zeros(len(times_s), bool)
        for (from_s, mode), (until_s, _) in pairwise([*self._record.header.modes, (np.inf, "")]):
            if mode in names:
                found |= (times_s > from_s - _MODE_LAG_S) & (times_s < until_s + _MODE_LAG_S)
        return found

    def maybe_remembered_m(self, time_s: float) -> Floats:
        """(k, 3). The memory joins points into upright columns, so each may also count as level."""
        given, (times_s, places_m) = self._parameters, self._storable
        life_s = max(_BENEATH_LIVES * given["CBF_MEM_TIME"], given["CBF_SEEN_TIME"])
        first, last = np.searchsorted(times_s, [time_s - life_s - _VOXEL_S, time_s], "right")
        points_m = places_m[first:last] - self._place_m(np.array([time_s]))
        points_m = points_m[np.hypot(points_m[:, 0], points_m[:, 1]) < _REACH_M]
        return _nearer(np.vstack([points_m, points_m * (1, 1, 0)]), _VOXEL_M)

    def maybe_ceilings_m(self, time_s: float) -> Floats:
        """(k, 3): straight overhead, at each height at which it has seen something above it."""
        times_s, downs_m = self._overhead
        downs_m = downs_m[times_s <= time_s] - self._place_m(np.array([time_s]))[0, 2]
        return _nearer(np.outer(downs_m[downs_m < 0], (0, 0, 1)), _VOXEL_M)

    def maybe_unseen_m(self, time_s: float) -> Floats:
        """(k, 3): the level places that two frames in a row have not lately shown to be free."""
        given, fans = self._parameters, self._fans
        if min(given["CBF_SEEN_TIME"], given["CBF_RANGE"], given["CBF_FOV_DEG"]) <= 0:
            return np.empty((0, 3))
        since_s = self._breaks_s[np.searchsorted(self._breaks_s, time_s) - 1]
        since_s = max(since_s, time_s - given["CBF_SEEN_TIME"] / 2)
        here_m = complex(*self._place_m(np.array([time_s]))[0, :2])
        is_recent = (fans.time_s > since_s) & (fans.time_s < time_s - _NOTED_AFTER_S)
        cells_m, was_free = _CELLS_M, np.zeros(len(_CELLS_M), bool)
        for part in np.array_split(np.flatnonzero(is_recent)[::-1], 4):
            if len(part):
                rays_m = (cells_m + here_m - fans.eye_m[part, None]) / fans.nose[part, None]
                angles_rad = np.angle(rays_m)
                is_free = abs(rays_m) < fans.free_m[part[:, None], self._sector(angles_rad)]
                is_free &= abs(angles_rad) < self._half_rad - np.radians(_NARROWER_DEG)
                is_free &= self._stayed_on_the_map(cells_m + here_m, fans.time_s[part], time_s)
                is_left = ~(is_free & np.vstack([was_free, is_free[:-1]])).any(axis=0)
                cells_m, was_free = cells_m[is_left], is_free[-1, is_left]
        return _nearer(np.column_stack([cells_m.real, cells_m.imag, 0 * cells_m.real]), _CELL_M)

    def _stayed_on_the_map(self, places_m: Table, from_s: Floats, until_s: float) -> Table:
        """(n, k), for n times and k places. The map moves with the vehicle, and loses its rim."""
        times_s = np.arange(until_s, from_s.min() - _FAN_EVERY_S, -_FAN_EVERY_S)
        back_m, rows = self._place_m(times_s)[:, :2], np.searchsorted(-times_s, -from_s)
        rows = rows.clip(max=len(times_s) - 1)
        low_m = np.maximum.accumulate(back_m)[rows, None] - _MAP_REACH_M
        high_m = np.minimum.accumulate(back_m)[rows, None] + _MAP_REACH_M
        level_m = np.column_stack([places_m.real, places_m.imag])
        return np.asarray(((level_m > low_m) & (level_m < high_m)).all(axis=-1))

    def _place_m(self, times_s: Floats) -> Floats:
        return self._at(times_s, self._path_m)

    def _sector(self, angles_rad: Floats) -> Table:
        sectors = (angles_rad / self._half_rad + 1) * _SECTORS / 2
        return np.asarray(sectors.clip(0, _SECTORS - 1).astype(int))

    @cached_property
    def _may_be_stray(self) -> Table:
        """For each point sent: it broke the rule when it came, and few others lay near it."""
        given, found = self._parameters, np.zeros(len(self._points_m), bool)
        if (witnesses := given.get("CBF_WITNESSES", 0)) <= 0 or given["CBF_BRAKE"] <= 0:
            return found
        by_chunk_m = self._as_seen_m.reshape(-1, POINTS_PER_CHUNK, 3)
        margins_m_s = StoppingRule.from_parameters(given)._margins_m_s(
            by_chunk_m, self.velocity_ned_m_s(self._sent_s)
        )
        margins_m_s[self._record.chunks["total"] <= POINTS_PER_CHUNK] = np.inf
        breaking = np.flatnonzero(margins_m_s < _UNFORESEEN_M_S)
        for part in np.array_split(breaking, 1 + len(breaking) // _BATCH):
            chunk = part // POINTS_PER_CHUNK
            own = chunk[:, None] * POINTS_PER_CHUNK + np.arange(POINTS_PER_CHUNK)
            others_m = self._points_m[np.hstack([own, self._store.source[chunk]])]
            near_m = _NEAR_M + _NEAR_SHARE * norms(self._as_seen_m[part])
            is_near = norms(others_m - self._points_m[part, None]) < near_m[:, None]
            found[part] = is_near.sum(axis=1) <= witnesses + 1  # itself, and one held back before
        return found

    @cached_property
    def _places_m(self) -> Floats:
        return np.asarray(self._as_seen_m + self._place_m(self._seen_s))

    @cached_property
    def _floor_down_m(self) -> float:
        """Infinite unless the flight took off once, from where its estimate begins."""
        header = self._record.header
        return np.inf if header.grounded_s or header.camera is None else 0.0

    @cached_property
    def _storable(self) -> tuple[Floats, Floats]:
        """When and where it first saw something in each small cell, every few seconds."""
        down_m = self._as_seen_m[:, 2]
        is_kept = abs(down_m) < _REMEMBERED_HEIGHT_M
        is_kept |= (down_m > 0) & (self._places_m[:, 2] < self._floor_down_m - _OVER_FLOOR_M)
        is_kept &= abs(self._as_seen_m).max(axis=1) < _REACH_M
        times_s, places_m = self._seen_s[is_kept], self._places_m[is_kept]
        cells = np.column_stack([places_m // _VOXEL_M, times_s // _VOXEL_S]).astype(np.int64)
        firsts = np.sort(np.unique(cells @ 2 ** np.arange(0, 64, 16), return_index=True)[1])
        return times_s[firsts], places_m[firsts]

    @cached_property
    def _overhead(self) -> tuple[Floats, Floats]:
        is_above = (self._as_seen_m[:, 2] < 0) & (abs(self._as_seen_m).max(axis=1) < _REACH_M)
        downs_m = self._places_m[is_above, 2]
        firsts = np.unique(downs_m // _VOXEL_M, return_index=True)[1]
        return self._seen_s[is_above][firsts], downs_m[firsts]

    @cached_property
    def _breaks_s(self) -> Floats:
        """When the map may have begun anew."""
        record, times_s = self._record, self._record.debug["time_s"]
        is_break = ~(record.has_changed & record.is_aloft(times_s))
        is_break |= np.diff(times_s, prepend=-np.inf) > 0.9 * _LONGEST_STEP_S
        return np.append(-np.inf, times_s[is_break])

    @cached_property
    def _fans(self) -> _Fans:
        """Of a few whole frames each second."""
        chunks = self._record.chunks
        starts_s = frame_starts_s(chunks)
        firsts, counts = np.unique(starts_s, return_index=True, return_counts=True)[1:]
        totals = chunks["total"][firsts].astype(float)
        follows_empty = np.append(False, totals[:-1] == 0)
        is_whole = np.where(totals > 0, counts * POINTS_PER_CHUNK >= totals, follows_empty)
        times_s = self._pinned_s[firsts]
        noses, eyes_m = self.attitude(times_s)[:, :, 0], self._place_m(times_s)
        is_whole &= (abs(noses[:, 2]) < _STEEPEST_NOSE) & (abs(eyes_m[:, 2]) > _LIFTED_M)
        kept = np.flatnonzero(is_whole)
        kept = kept[np.unique(times_s[kept] // _FAN_EVERY_S, return_index=True)[1]]
        nose = noses[kept, :2] @ (1, 1j) / np.hypot(*noses[kept, :2].T)

        free_m = np.full((len(kept), _SECTORS), min(self._parameters["CBF_RANGE"], 4.9))
        # A frame that is being replaced casts its shadows too.
        points_m = self.frame_m(self._sent_s[firsts + counts - 1][kept] + 1e-4, 0)
        points_m += (self._position_m(self._sent_s[firsts + counts - 1][kept]))[:, None]
        points_m -= self._position_m(times_s[kept])[:, None]
        low_m, high_m = _LEVEL_BAND_M
        fan, point = np.nonzero((points_m[..., 2] > low_m) & (points_m[..., 2] < high_m))
        rays_m = points_m[fan, point, :2] @ (1, 1j) / nose[fan]
        sector_rad = 2 * self._half_rad / _SECTORS
        for turn_rad in np.linspace(-1, 1, 2 + int(2 * _SHADOW_RAD / sector_rad)) * _SHADOW_RAD:
            sectors = self._sector(np.angle(rays_m) + turn_rad)
            np.minimum.at(free_m, (fan, sectors), abs(rays_m) - _SHORT_OF_POINT_M)
        return _Fans(times_s[kept], eyes_m[kept, :2] @ (1, 1j), nose, free_m)


def _nearer(points_m: Floats, by_m: float) -> Floats:
    distances_m = np.maximum(norms(points_m), 1e-6)[:, None]
    return np.asarray(points_m * np.maximum(1 - by_m / distances_m, 0.05))
