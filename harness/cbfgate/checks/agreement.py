"""The reported h against the reference, recomputed from the points that were sent.

The mismatch is given as the velocity error that would explain it, |dh| / (|Lg h| + 0.5), since
velocity is the one input that the check knows only from telemetry.
"""

import numpy as np

from cbfgate.arrays import Floats, Table, interpolate, norms
from cbfgate.barrier.equations import Barrier
from cbfgate.barrier.replay import POINT_LIFE_S, Store, frame_starts_s
from cbfgate.checks.barrier import NEVER_RAN
from cbfgate.checks.result import CheckResult, bounded, combine, finding
from cbfgate.flight.record import Record
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.settings import Limits
from cbfgate.world.frames import attitude_at

_SAMPLE_STRIDE = 3
_BATCH = 128
_OUTLIER_SHARE = 0.01  # an estimator reset, say
_SLOPE_FLOOR = 0.5
_MEMORY_POINTS = 64


def check_agreement(record: Record, limits: Limits) -> CheckResult:
    chunks, debug = record.chunks, record.debug
    if not (record.header.parameters.get("CBF_ENABLED") and len(chunks)):
        return combine([finding("inconclusive", NEVER_RAN)])
    if not len(record.estimate):
        return combine([finding("inconclusive", "the autopilot sent no velocity estimate")])

    # Not only live samples: a filter that stays idle when it has points is at fault.
    sent = np.searchsorted(chunks["time_s"], debug["time_s"])
    age_s = debug["time_s"] - chunks["time_s"][sent - 1]
    covered = (debug["time_s"] >= record.airborne_s) & (
        debug["time_s"] <= record.estimate["time_s"][-1]
    )
    samples = debug[covered & (sent > 1) & (age_s < 0.9 * POINT_LIFE_S)][::_SAMPLE_STRIDE]
    reference = _Reference(record)
    batches = [
        reference.mismatch_m_s(samples[i : i + _BATCH]) for i in range(0, len(samples), _BATCH)
    ]
    mismatch_m_s = np.concatenate([np.empty(0), *batches])
    compared = np.flatnonzero(~np.isnan(mismatch_m_s))
    if not len(compared):
        return combine([finding("inconclusive", NEVER_RAN)])

    by_size = compared[np.argsort(mismatch_m_s[compared])]
    kept = by_size[: len(by_size) - int(_OUTLIER_SHARE * len(by_size))]
    series = mismatch_m_s[kept], samples["time_s"][kept]
    label = "mismatch between reported and recomputed h"
    return combine(
        [bounded(label, *series, limits.agreement_m_s, "m/s", at_least=False)],
        samples=len(compared),
    )


class _Reference:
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
            points = points @ self._attitude(pinned_s).transpose(0, 2, 1)
            points += self._position_m(pinned_s)[:, None]
        self._points_m = np.vstack([points.reshape(-1, 3), np.full(3, np.nan)])

    def mismatch_m_s(self, samples: Table) -> Floats:
        """NaN where the filter has no points to report on."""
        times_s, barrier = samples["time_s"], self._barrier
        velocity = interpolate(
            times_s, self._estimate["time_s"], self._estimate["velocity_ned_m_s"]
        )
        origin_m = self._position_m(times_s) if self._moves else np.zeros((len(samples), 3))
        if not self._moves:
            velocity = np.einsum("nji,nj->ni", self._attitude(times_s), velocity)
        sent = np.searchsorted(self._sent_s, times_s)
        remembered = self._worst_remembered(times_s, origin_m, velocity)

        best = np.full(len(samples), np.nan)
        for unread in (0, 1):  # the newest chunk may still be in the queue
            source = self._store.source[sent - unread]
            if self._hardened:
                age_s = times_s[:, None] - self._sent_s[source // POINTS_PER_CHUNK]
                source = np.where(age_s > POINT_LIFE_S, -1, source)
            points = self._points_m[source] - origin_m[:, None]
            nu1 = barrier.nu1(points, velocity)
            with np.errstate(invalid="ignore", divide="ignore"):
                highest, slope = barrier.compose(nu1), barrier.lie_derivatives(points, velocity)[1]
                lowest = barrier.compose(np.hstack([nu1, remembered]))
                if self._hardened:  # with no points it reports gamma
                    highest, lowest = (
                        np.fmin(highest, barrier.gamma),
                        np.fmin(lowest, barrier.gamma),
                    )
                excess = np.maximum(np.maximum(samples["h"] - highest, lowest - samples["h"]), 0)
            mismatch = np.nan_to_num(excess, nan=np.inf) / (norms(slope) + _SLOPE_FLOOR)
            best = np.fmin(best, np.where(np.isfinite(highest), mismatch, np.nan))
        return best

    def _worst_remembered(self, times_s: Floats, origin_m: Floats, velocity: Floats) -> Floats:
        """A bound on what the memory can add: all of it holding the worst recent point."""
        if not self._memory_s:
            return np.empty((len(times_s), 0))
        # A point is pinned a step after it is sent, and counted down from then.
        windows = np.searchsorted(self._sent_s, [times_s - self._memory_s - 0.05, times_s]).T
        worst = np.full((len(times_s), 1), np.nan)
        for i, (first, last) in enumerate(windows * POINTS_PER_CHUNK):
            nu1 = self._barrier.nu1(self._points_m[first:last] - origin_m[i], velocity[i])
            worst[i] = np.fmin.reduce(nu1, initial=np.nan)
        return np.repeat(worst, _MEMORY_POINTS, axis=1)

    def _attitude(self, times_s: Floats) -> Floats:
        return attitude_at(times_s, self._estimate["time_s"], self._estimate["attitude_wxyz"])

    def _position_m(self, times_s: Floats) -> Floats:
        return interpolate(times_s, self._estimate["time_s"], self._track_m)
