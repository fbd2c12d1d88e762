"""The points that the hardened filter must avoid at each moment: those of the latest frame.

What more it avoids, from its memory and its map, cannot be known from outside. The gate judges
that by the true room to stop, in checks/barrier.py.
"""

from functools import cached_property

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S
from cbfgate.barrier.stopping import StoppingRule
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.filters.reference import Reference
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

_LANDING_MODES, _STICK_MODES = ("land", "return", "mission"), ("position", "altitude")
_LANDING_BY_STICK_M_S = 0.3  # over the ground
# These are looser than docs/filter.md's rule for a lone point, so that rounding cannot decide.
_UNFORESEEN_M_S, _NEAR_M, _NEAR_SHARE = -0.03, 0.08, 0.12
_BATCH = 2048


class LatestFrame(Reference):
    """The points of the newest frame that the filter had at each time, in NED from the vehicle."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._record = record

    def frame_m(self, times_s: Floats, unread: int) -> Floats:
        """The frame's points (n, k, 3), padded with NaN, if `unread` chunks are still in the
        queue."""
        source = self._held(times_s, unread)
        age_s = times_s[:, None] - self._sent_s[source // POINTS_PER_CHUNK]
        source = np.where(age_s > POINT_LIFE_S - 0.02, -1, source)
        return np.asarray(self._points_m.take(source, axis=0) - self._position_m(times_s)[:, None])

    def binding_m(self, times_s: Floats, unread: int) -> Floats:
        """As `frame_m`, without the points that the filter may take for false, and without what
        lies below a vehicle that PX4 or its pilot may be landing."""
        points_m, record = self.frame_m(times_s, unread), self._record
        is_slow = norms(self.velocity_ned_m_s(times_s)[:, :2]) < _LANDING_BY_STICK_M_S
        may_land = record.is_near_modes(_LANDING_MODES, times_s)
        may_land |= record.is_near_modes(_STICK_MODES, times_s) & is_slow
        points_m[may_land[:, None] & (points_m[..., 2] > 0)] = np.nan
        points_m[self._may_be_stray[self._held(times_s, unread)]] = np.nan
        return points_m

    @cached_property
    def _may_be_stray(self) -> Table:
        """For each point sent, whether the filter may take it for noise: it appeared too close to
        stop for, and few others lay near it."""
        given, found = self._record.header.parameters, np.zeros(len(self._points_m), bool)
        if (witnesses := given.get("CBF_WITNESSES", 0)) <= 0 or given["CBF_BRAKE"] <= 0:
            return found
        as_seen_m = self._points_m[:-1] - self._position_m(self._pinned_s.repeat(POINTS_PER_CHUNK))
        margins_m_s = StoppingRule.from_parameters(given)._margins_m_s(
            as_seen_m.reshape(-1, POINTS_PER_CHUNK, 3), self.velocity_ned_m_s(self._sent_s)
        )
        margins_m_s[self._record.chunks["total"] <= POINTS_PER_CHUNK] = np.inf
        breaking = np.flatnonzero(margins_m_s < _UNFORESEEN_M_S)
        for part in np.array_split(breaking, 1 + len(breaking) // _BATCH):
            chunk = part // POINTS_PER_CHUNK
            own = chunk[:, None] * POINTS_PER_CHUNK + np.arange(POINTS_PER_CHUNK)
            others_m = self._points_m[np.hstack([own, self._store.source[chunk]])]
            near_m = _NEAR_M + _NEAR_SHARE * norms(as_seen_m[part])
            is_near = norms(others_m - self._points_m[part, None]) < near_m[:, None]
            found[part] = is_near.sum(axis=1) <= witnesses + 1  # itself, and one held back before
        return found
