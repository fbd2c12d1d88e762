"""What the paper's equations give for each debug sample, from the points that were sent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cbfgate.barrier.equations import Barrier
from cbfgate.barrier.replay import POINT_LIFE_S, Store, frame_starts_s
from cbfgate.base.arrays import Floats, Table, interpolate, norms
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record
from cbfgate.world.frames import attitude_at

SLOPE_FLOOR = 0.5  # added to |Lg h| wherever that divides
_MEMORY_POINTS = 64
_AHEAD = 0.87  # the cosine of 30 degrees off the nose
_RIVAL = 4.0  # times gamma / kappa above h, where a point's weight has fallen to 2%


class Expected(NamedTuple):
    """One row for each sample. `highest_h` is not finite where the filter has no points."""

    highest_h: Floats
    lowest_h: Floats  # with the worst that the hardened filter may remember
    lf: Floats
    lg_frd: Floats
    has_rival: Table | bool = False  # a point to the side, which may be remembered and matter


class Reference:
    """Works in the body frame for points that stay put, and in NED for points that are moved."""

    def __init__(self, record: Record) -> None:
        parameters, chunks = record.header.parameters, record.chunks
        self._estimate = record.estimate
        self._barrier = Barrier.from_parameters(parameters)
        self._hardened = record.header.filter == "hardened"
        self._moves = self._hardened and bool(parameters["CBF_MOVE_PTS"])
        self._memory_s = parameters["CBF_MEM_TIME"] if self._moves else 0.0
        self._store = Store.replay(chunks, self._hardened)
        self._sent_s = chunks["time_s"]

        velocity, times_s = self._estimate["velocity_ned_m_s"], self._estimate["time_s"]
        steps_m = (velocity[1:] + velocity[:-1]) / 2 * np.diff(times_s)[:, None]
        self._track_m = np.vstack([np.zeros(3), np.cumsum(np.nan_to_num(steps_m), axis=0)])

        points = chunks["points_frd_m"].astype(float)
        points[np.arange(POINTS_PER_CHUNK) >= chunks["count"][:, None]] = np.nan
        points[~np.isfinite(points).all(axis=-1)] = np.nan
        if self._moves:
            # The filter pins a frame to its pose at the first call after the frame starts.
            calls_s = record.debug["time_s"]
            first_call = np.searchsorted(calls_s, frame_starts_s(chunks), side="right")
            pinned_s = calls_s[np.minimum(first_call, len(calls_s) - 1)]
            points = points @ self.attitude(pinned_s).transpose(0, 2, 1)
            points += self._position_m(pinned_s)[:, None]
            self._drift_at_pinning_m = self._drift_m(pinned_s).repeat(POINTS_PER_CHUNK, axis=0)
        self._points_m = np.vstack([points.reshape(-1, 3), np.full(3, np.nan)])

    def expected(self, samples: Table) -> Iterator[Expected]:
        """Two answers, because the newest chunk may or may not still be in the queue."""
        times_s, barrier = samples["time_s"], self._barrier
        velocity, attitude = self.velocity_ned_m_s(times_s), self.attitude(times_s)
        origin_m = self._position_m(times_s) if self._moves else np.zeros((len(samples), 3))
        if not self._moves:
            velocity = np.einsum("nji,nj->ni", attitude, velocity)
        sent = np.searchsorted(self._sent_s, times_s)
        worst, worst_aside = self._worst_remembered(times_s, origin_m, velocity, attitude[:, :, 0])
        # A bound on what the memory can add: all of it holding the worst recent point.
        remembered = np.repeat(worst[:, None], _MEMORY_POINTS if self._memory_s else 0, axis=1)
        for unread in (0, 1):
            source = self._store.source[sent - unread]
            if self._hardened:
                age_s = times_s[:, None] - self._sent_s[source // POINTS_PER_CHUNK]
                source = np.where(age_s > POINT_LIFE_S, -1, source)
            points = self._points_m[source] - origin_m[:, None]
            nu1 = barrier.nu1(points, velocity)
            with np.errstate(invalid="ignore", divide="ignore"):
                lf, lg = barrier.lie_derivatives(points, velocity)
            bounds = barrier.compose(nu1), barrier.compose(np.hstack([nu1, remembered]))
            # With no points, the hardened filter reports gamma.
            highest, lowest = np.fmin(bounds, barrier.gamma) if self._hardened else bounds
            lg = np.einsum("nji,nj->ni", attitude, lg) if self._moves else lg
            has_rival = worst_aside < highest + _RIVAL * barrier.gamma / barrier.kappa
            yield Expected(highest, lowest, lf, lg, has_rival)

    def velocity_ned_m_s(self, times_s: Floats) -> Floats:
        return interpolate(times_s, self._estimate["time_s"], self._estimate["velocity_ned_m_s"])

    def _worst_remembered(
        self, times_s: Floats, origin_m: Floats, velocity: Floats, nose: Floats
    ) -> Floats:
        """(2, n): the least nu_1 of all recent points, and of those that are not ahead."""
        worst = np.full((2, len(times_s)), np.nan)
        if not self._memory_s:
            return worst
        # A point is pinned a step after it is sent, and counted down from then.
        windows = np.searchsorted(self._sent_s, [times_s - self._memory_s - 0.05, times_s]).T
        drift_m = self._drift_m(times_s)
        for i, (first, last) in enumerate(windows * POINTS_PER_CHUNK):
            # The memory follows the position estimate, and the velocity where there is none.
            by_velocity_m = self._points_m[first:last] - origin_m[i]
            by_position_m = by_velocity_m + (drift_m[i] - self._drift_at_pinning_m[first:last])
            points_m = np.vstack([by_velocity_m, by_position_m])
            nu1 = self._barrier.nu1(points_m, velocity[i])
            aside = nu1[points_m @ nose[i] < _AHEAD * norms(points_m)]
            worst[:, i] = [np.fmin.reduce(values, initial=np.nan) for values in (nu1, aside)]
        return worst

    def attitude(self, times_s: Floats) -> Floats:
        return attitude_at(times_s, self._estimate["time_s"], self._estimate["attitude_wxyz"])

    def _drift_m(self, times_s: Floats) -> Floats:
        """Of the summed velocity from the position estimate."""
        drift_m = self._track_m - self._estimate["position_ned_m"]
        return interpolate(times_s, self._estimate["time_s"], drift_m)

    def _position_m(self, times_s: Floats) -> Floats:
        return interpolate(times_s, self._estimate["time_s"], self._track_m)
