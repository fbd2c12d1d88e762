"""What would explain a flight in which the filter left its equations.

Each guess changes what the equations are given. It is named if they then fit what was reported.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.checks import agreement
from cbfgate.checks.result import CheckResult
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

_BEFORE_S, _AFTER_S, _HISTORY_S = 1.0, 4.0, 3.0  # around the first miss
_SAMPLES = 24
_WORST = 20.0  # in limits, so that one wild sample does not decide
_LEFT_SHARE, _LEFT_OF_LIMIT = 0.2, 0.15  # of the misfit, for a guess to count
_AGES_S = (0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.8, 1.2, 2.0)
_FACTORS = (0.003, 0.03, 0.15, 0.4, 0.7, 1.0, 1.5, 3.0, 10.0)
_HALVINGS, _PROMISING = 7, 0.9
_FLOWN = agreement._LABELS["flown"]


def _likely_causes(record: Record, check: CheckResult, limits: Limits) -> list[str]:
    """`check` is the flight's `agreement`."""
    filter_ = registry.of_record(record.header.filter)
    if not (len(record.chunks) and len(record.debug) and filter_.debug):
        return []
    name, failed = filter_.debug.name, [m for m in check.measures if m.verdict == "fail"]
    if filter_.is_on(record.header.parameters) and not len(record.live_debug):
        return [
            f"{len(record.chunks)} chunks were sent, and {name} never changed: either the chunks "
            f"are lost before they reach the filter, or {filter_.switch} was not taken up"
        ]
    causes = [_about_the_output(record, name)] if any(m.label == _FLOWN for m in failed) else []
    starts_s = [m.first_miss_s for m in failed if m.first_miss_s is not None and m.label != _FLOWN]
    if starts_s and filter_.is_exact(record):
        causes += _Trial(record, limits, min(starts_s)).best_guess()
    return causes


def _about_the_output(record: Record, name: str) -> str:
    text = f"{name} disagrees with what was flown: the controller passed on another acceleration"
    debug, commands = record.live_debug, record.commands
    debug = debug[norms(debug["output_frd_m_s2"] - debug["input_frd_m_s2"]) > 1]
    rows = np.searchsorted(commands["time_s"], debug["time_s"] - 1e-3).clip(max=len(commands) - 1)
    turn = record.ned_from_body(debug["time_s"])
    flown = np.einsum("nji,nj->ni", turn, commands["acceleration_ned_m_s2"][rows])
    to_input, to_output = (norms(flown - debug[f"{end}_frd_m_s2"]) for end in ("input", "output"))
    is_bypassed = len(debug) and np.median(to_input) < _LEFT_SHARE * np.median(to_output)
    return text + (", which is the filter's input" if is_bypassed else " than the reported output")


class _Trial:
    """A few seconds of the flight, under the parameters that held then."""

    def __init__(self, record: Record, limits: Limits, miss_s: float) -> None:
        self._filter, self._limits = registry.of_record(record.header.filter), limits
        tuned, (from_s, until_s) = next(t for t in agreement._tunings(record) if miss_s < t[1][1])
        from_s, until_s = max(from_s, miss_s - _BEFORE_S), min(until_s, miss_s + _AFTER_S)
        memory_s = tuned.header.parameters.get(self._filter.memory_parameter, 0.0)
        sent_s, times_s = record.chunks["time_s"], record.debug["time_s"]
        is_near = (sent_s > from_s - _HISTORY_S - memory_s) & (sent_s < until_s)
        self._record = replace(tuned, chunks=record.chunks[is_near])
        self._first_chunks = record.chunks[: _chunks_of_a_frame(record.chunks)]
        self._inputs = self._filter.inputs(self._record)
        is_due = agreement._is_due(self._record, self._inputs)
        rows = np.flatnonzero(is_due & (times_s >= from_s) & (times_s < until_s))
        self._rows = rows[:: max(1, len(rows) // _SAMPLES)]

    def best_guess(self) -> list[str]:
        if not len(self._rows):
            return []
        allowed = min(_LEFT_SHARE * self._misfit(self._record), _LEFT_OF_LIMIT)
        guesses = [
            (self._misfit(replace(self._record, chunks=chunks)), text)
            for text, chunks in (*self._lost_chunks(), *self._stale_points())
            if len(chunks)
        ]
        left, text = min([*guesses, *self._other_parameters()], key=lambda guess: guess[0])
        return [text] * (left < allowed)

    def _misfit(self, record: Record) -> float:
        """The mean, in units of the limits. A sample that cannot be compared counts as wrong."""
        is_same = record.chunks is self._record.chunks
        inputs = self._inputs if is_same else self._filter.inputs(record)
        found = self._filter.misfits(record, inputs, self._rows)
        speed, push = self._limits.agreement_m_s, self._limits.agreement_m_s2
        scales = {"h": speed, "view": speed, "solution": push}
        shares = np.fmax.reduce([found[k] / scale for k, scale in scales.items() if k in found])
        return float(np.nan_to_num(shares, nan=1.0).clip(max=_WORST).mean())

    def _lost_chunks(self) -> Iterator[tuple[str, Table]]:
        chunks, say = self._record.chunks, "lost chunks: the filter acts as if it never got {}"
        index, calls = (
            chunks["index"],
            np.searchsorted(self._record.debug["time_s"], chunks["time_s"]),
        )
        is_last = (index.astype(int) + 1) * POINTS_PER_CHUNK >= chunks["total"]
        is_overtaken = np.append(calls[1:] == calls[:-1], False)
        losses = {
            "a chunk that is followed by another within one control step": is_overtaken,
            "the last chunk of a frame": is_last,
            "any but the last chunk of a frame": ~is_last,
        }
        for number in np.unique(index).tolist():
            losses[f"the chunks numbered {number}"] = index == number
            losses[f"the chunks numbered above {number}"] = index > number
        for period in (2, 3, 4, 5):
            for phase in range(period):
                is_lost = np.arange(len(chunks)) % period == phase
                yield say.format(f"one chunk in {period}"), chunks[~is_lost]
        yield from (
            (say.format(what), chunks[~lost]) for what, lost in losses.items() if lost.any()
        )

    def _stale_points(self) -> Iterator[tuple[str, Table]]:
        chunks, say = self._record.chunks, "stale points: the filter acts as if it {}"
        for age_s in _AGES_S:
            late = _with(chunks, "time_s", chunks["time_s"] + age_s)
            yield say.format(f"got its points about {age_s:g} s late"), late
        longest = _with(chunks, "total", np.maximum.accumulate(chunks["total"]))
        yield say.format("kept old points when a frame has fewer than the one before"), longest
        first = np.resize(self._first_chunks, len(chunks))
        yield say.format("kept its first frame for good"), _with(first, "time_s", chunks["time_s"])

    def _other_parameters(self) -> Iterator[tuple[float, str]]:
        header = self._record.header
        for name, tuned in self._filter.tuning.items():
            if not isinstance(tuned, int) and (value := header.parameters.get(name)):
                left, factor = self._fitted(name, value)
                text = f"the filter acts as if {name} were about {factor * value:.2g}"
                yield left, f"a parameter was not taken up: {text}, and not {value:g}"

    def _fitted(self, name: str, value: float) -> tuple[float, float]:
        """The least misfit, and the factor on the parameter that gives it."""
        header = self._record.header

        def misfit(factor: float) -> float:
            changes = {"parameters": header.parameters | {name: factor * value}}
            return self._misfit(replace(self._record, header=header.model_copy(update=changes)))

        tried = {factor: misfit(factor) for factor in _FACTORS}
        if max(tried.values()) - min(tried.values()) < _LEFT_OF_LIMIT:  # it has no effect here
            return tried[1.0], 1.0
        for _ in range(_HALVINGS):
            factors = sorted(tried)
            place = factors.index(best := min(factors, key=tried.__getitem__))
            for beside in {*factors[max(place - 1, 0) : place + 2]} - {best}:
                tried[(best + beside) / 2] = misfit((best + beside) / 2)
            if min(tried.values()) > _PROMISING * tried[1.0]:
                break
        return min((left, factor) for factor, left in tried.items())


def _chunks_of_a_frame(chunks: Table) -> int:
    return max(1, -(-int(chunks["total"][0]) // POINTS_PER_CHUNK))


def _with(chunks: Table, column: str, values: Floats) -> Table:
    changed = chunks.copy()
    changed[column] = values
    return changed
