"""What a filter was given at each moment of a flight: its points and the vehicle's estimate."""

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S, Store
from cbfgate.base.arrays import Floats, Table, interpolate
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record
from cbfgate.world.frames import attitude_at


class Inputs:
    """What the filter was given at any time of a flight: its points, velocity and attitude."""

    def __init__(self, record: Record, store: Store, point_life_s: float = POINT_LIFE_S) -> None:
        chunks, self.point_life_s = record.chunks, point_life_s
        self._estimate, self._estimated_s = record.estimate, record.estimate["time_s"].copy()
        self._attitude_lag_s = record.header.attitude_lag_s
        self._store, self._sent_s = store, chunks["time_s"].copy()
        points = chunks["points_frd_m"].astype(float)
        points[np.arange(POINTS_PER_CHUNK) >= chunks["count"][:, None]] = np.nan
        points[~np.isfinite(points).all(axis=-1)] = np.nan
        self._points_m = np.vstack([points.reshape(-1, 3), np.full(3, np.nan)])

    def points_frd_m(self, times_s: Floats) -> Floats:
        """The points held (n, k, 3), padded with NaN. A call has read every chunk that was sent
        before it."""
        return np.asarray(self._points_m.take(self._held(times_s, 0), axis=0))

    def point_age_s(self, times_s: Floats) -> Floats:
        return np.asarray(times_s - self._sent_s[np.searchsorted(self._sent_s, times_s) - 1])

    def holds_points(self, times_s: Floats) -> Table:
        """Whether the filter must hold points at each time, even if the newest chunk is still in
        the queue."""
        sent = np.searchsorted(self._sent_s, times_s)
        has_any = self._store.source.max(axis=1) >= 0
        is_fresh = times_s - self._sent_s[np.maximum(sent - 2, 0)] < 0.9 * self.point_life_s
        return np.asarray(has_any[sent] & has_any[np.maximum(sent - 1, 0)] & is_fresh)

    def velocity_ned_m_s(self, times_s: Floats) -> Floats:
        return self._at(times_s, self._estimate["velocity_ned_m_s"])

    def attitude(self, times_s: Floats) -> Floats:
        times_s = times_s - self._attitude_lag_s
        near = self._around(times_s)
        return attitude_at(times_s, self._estimated_s[near], self._estimate["attitude_wxyz"][near])

    def _held(self, times_s: Floats, unread: int) -> Table:
        source = self._store.source[np.maximum(np.searchsorted(self._sent_s, times_s) - unread, 0)]
        return source[:, : 1 + np.flatnonzero((source >= 0).any(axis=0)).max(initial=0)]

    def _at(self, times_s: Floats, estimated: Floats) -> Floats:
        near = self._around(times_s)
        return interpolate(times_s, self._estimated_s[near], estimated[near])

    def _around(self, times_s: Floats) -> slice:
        """The rows of the estimate that span those times, so that a short stretch of a long flight
        costs little."""
        span_s = times_s.min(initial=self._estimated_s[-1]), times_s.max(initial=0)
        first, last = np.searchsorted(self._estimated_s, span_s)
        return slice(max(first - 1, 0), max(first, last) + 1)
