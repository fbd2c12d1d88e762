"""What the paper's equations give for each debug sample, from the points that were sent."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import NamedTuple

import numpy as np

from cbfgate.barrier.equations import Barrier, class_k
from cbfgate.barrier.replay import POINT_LIFE_S, Store, frame_starts_s
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.config.parameters import HARDENED_DEFAULTS
from cbfgate.filters.comparison import SLOPE_FLOOR as SLOPE_FLOOR
from cbfgate.filters.inputs import Inputs
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

_MEMORY_POINTS = 64
_AHEAD = 0.87  # the cosine of 30 degrees off the nose
_RIVAL = 4.0  # times gamma / kappa above h, where a point's weight has fallen to 2%
_LEEWAY = 2.0  # in nu_1, for a cell's size and the time over which its point stands for it
_CANDIDATES_FOR_S, _CELL_M = 0.3, 0.08


class Expected(NamedTuple):
    """What the barrier should be, with one row for each sample. `highest_h` is not finite where the
    filter has no points."""

    highest_h: Floats
    lowest_h: Floats  # with the worst that the hardened filter may remember
    lf: Floats
    lg_frd: Floats
    has_rival: Table | bool = False  # a point to the side, which may be remembered and matter


class Remembered(NamedTuple):
    """Recent points, of which the hardened filter holds an unknown few. NaN pads the rows."""

    nu1: Floats  # (n, k)
    points_ned_m: Floats  # (n, k, 3), from the vehicle


class Reference(Inputs):
    """Works out the paper's barrier from a flight's inputs: in the body frame for points that stay
    put, and in NED for points that are moved."""

    def __init__(self, record: Record) -> None:
        parameters, chunks = record.header.parameters, record.chunks
        self.is_hardened = self._hardened = HARDENED_DEFAULTS.keys() <= parameters.keys()
        super().__init__(record, Store.replay(chunks, self._hardened))
        self._barrier = Barrier.from_parameters(parameters)
        self._moves = self._hardened and bool(parameters["CBF_MOVE_PTS"])
        self._memory_s = parameters["CBF_MEM_TIME"] if self._moves else 0.0

        velocity, times_s = self._estimate["velocity_ned_m_s"], self._estimate["time_s"]
        steps_m = (velocity[1:] + velocity[:-1]) / 2 * np.diff(times_s)[:, None]
        self._track_m = np.vstack([np.zeros(3), np.cumsum(np.nan_to_num(steps_m), axis=0)])

        if self._moves:
            # The filter pins a frame to its pose at the first call after the frame starts.
            calls_s = record.debug["time_s"]
            first_call = np.searchsorted(calls_s, frame_starts_s(chunks), side="right")
            self._pinned_s = pinned_s = calls_s[np.minimum(first_call, len(calls_s) - 1)]
            points = self._points_m[:-1].reshape(-1, POINTS_PER_CHUNK, 3)
            points = points @ self.attitude(pinned_s).transpose(0, 2, 1)
            points += self._position_m(pinned_s)[:, None]
            self._drift_at_pinning_m = self._drift_m(pinned_s).repeat(POINTS_PER_CHUNK, axis=0)
            self._points_m[:-1] = points.reshape(-1, 3)

    def retuned(self, parameters: Mapping[str, float]) -> "Reference":
        other = copy(self)
        other._barrier = Barrier.from_parameters(parameters)
        return other

    def expected(self, samples: Table) -> Iterator[Expected]:
        """The two possible answers: with the newest chunk read, and with it still in the queue."""
        remembered = self.remembered(samples)
        return (self.answer(samples["time_s"], unread, remembered) for unread in (0, 1))

    def answer(self, times_s: Floats, unread: int, remembered: Remembered) -> Expected:
        barrier = self._barrier
        velocity, attitude = self.velocity_ned_m_s(times_s), self.attitude(times_s)
        source = self._held(times_s, unread)
        if self._hardened:
            age_s = times_s[:, None] - self._sent_s[source // POINTS_PER_CHUNK]
            source = np.where(age_s > POINT_LIFE_S, -1, source)
        points = self._points_m.take(source, axis=0)
        if self._moves:
            points -= self._position_m(times_s)[:, None]
        else:
            velocity = np.einsum("nji,nj->ni", attitude, velocity)
        highest, lf, lg = barrier.evaluate(points, velocity)
        if not self._hardened:
            return Expected(highest, highest, lf, lg)

        # A bound on what the memory can add: all of it holding the worst recent point.
        nu1, places_m = remembered
        # It joins points into upright columns, so one may count as level with the vehicle.
        down_m = places_m[..., 2]
        gain = np.maximum(down_m * (-barrier.pole0 * down_m - 2 * velocity[:, 2:]), 0)
        worst = barrier.compose(np.fmin.reduce(nu1 - gain, axis=1, initial=np.nan)[:, None])
        sharpness = barrier.kappa / barrier.gamma
        lowest = -np.logaddexp(-sharpness * highest, np.log(_MEMORY_POINTS) - sharpness * worst)
        is_aside = np.einsum("nki,ni->nk", places_m, attitude[:, :, 0]) < _AHEAD * norms(places_m)
        # With no points, it reports gamma.
        highest, lowest = np.fmin([highest, lowest / sharpness], barrier.gamma)
        has_rival = (is_aside & (nu1 < highest[:, None] + _RIVAL / sharpness)).any(axis=1)
        lg = np.einsum("nji,nj->ni", attitude, lg) if self._moves else lg
        return Expected(highest, lowest, lf, lg, has_rival)

    def remembered(self, samples: Table) -> Remembered:
        times_s, parts = samples["time_s"], []
        if self._memory_s and len(times_s):
            blocks = np.flatnonzero(np.diff(times_s // _CANDIDATES_FOR_S)) + 1
            parts = [self._candidates_m(block) for block in np.split(samples, blocks)]
        places_m = np.full((len(times_s), max((p.shape[1] for p in parts), default=0), 3), np.nan)
        row = 0
        for part in parts:
            places_m[row : row + len(part), : part.shape[1]] = part
            row += len(part)
        return Remembered(self._barrier.nu1(places_m, self.velocity_ned_m_s(times_s)), places_m)

    def margins_m_s2(
        self, samples: Table, remembered: Remembered, answer_frd: Floats, alpha: float
    ) -> Floats:
        """(2, n): the least and the most room in the barrier condition, whichever of the recent
        points steer. The condition is linear in their weights."""
        barrier, times_s, (nu1, places_m) = self._barrier, samples["time_s"], remembered
        velocity, h = self.velocity_ned_m_s(times_s), samples["h"].astype(float)
        answer = np.einsum("nij,nj->ni", self.attitude(times_s), answer_frd)
        pull = np.einsum("nki,ni->nk", places_m, barrier.pole0 * velocity - answer)
        rates = 2 * (pull + norms(velocity)[:, None] ** 2) * (1 - np.tanh(nu1 / barrier.gamma) ** 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            margins = (rates + class_k(h, alpha)[:, None]) / (2 * norms(places_m) + SLOPE_FLOOR)
        reach = (_RIVAL + np.log(_MEMORY_POINTS)) * barrier.gamma / barrier.kappa
        above = barrier.saturated(nu1) - h[:, None]  # no point that is held lies below h
        margins[~((above > -_LEEWAY) & (above < reach))] = np.nan
        return np.array([f.reduce(margins, axis=1, initial=np.nan) for f in (np.fmin, np.fmax)])

    def _candidates_m(self, samples: Table) -> Floats:
        """(n, k, 3): of the recent points that can matter then, one in each small cell."""
        times_s, barrier = samples["time_s"], self._barrier
        # A point is pinned a step after it is sent, and counted down from then.
        window_s = times_s[0] - self._memory_s - 0.05, times_s[-1]
        first, last = np.searchsorted(self._sent_s, window_s) * POINTS_PER_CHUNK
        middle_s = times_s[[len(times_s) // 2]]
        # The memory follows the position estimate, and the velocity where there is none.
        points_m = self._points_m[first:last] - self._position_m(middle_s)
        nu1 = self._barrier.nu1(points_m, self.velocity_ned_m_s(middle_s)[0])
        reach = _LEEWAY + 2 * _RIVAL * barrier.gamma / barrier.kappa
        least = np.fmin.reduce(nu1, initial=np.inf)
        near = np.flatnonzero(
            barrier.saturated(nu1)
            < np.fmax.reduce(samples["h"], initial=barrier.saturated(least)) + reach
        )
        near = near[nu1[near].argsort()]
        cells = np.floor(points_m[near] / _CELL_M) @ (1, 2**12, 2**24)
        near = near[np.unique(cells, return_index=True)[1]]
        drifts_m = self._drift_m(middle_s) - self._drift_at_pinning_m[first + near]
        drifted = norms(drifts_m) > 0.005
        points_m = np.vstack([points_m[near], (points_m[near] + drifts_m)[drifted]])
        moved_m = self._position_m(times_s) - self._position_m(middle_s)
        return np.asarray(points_m - moved_m[:, None])

    def _drift_m(self, times_s: Floats) -> Floats:
        """How far the integrated velocity has drifted from the position estimate."""
        return self._position_m(times_s) - self._at(times_s, self._estimate["position_ned_m"])

    def _position_m(self, times_s: Floats) -> Floats:
        return self._at(times_s, self._track_m)
