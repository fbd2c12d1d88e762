"""What would explain a flight in which the filter left its equations.

Each guess changes what the equations are given. It is named if they then fit what was reported,
around a miss and also over the whole flight.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cbfgate.base.arrays import Floats, Mask, Table, norms
from cbfgate.checks._comparable import due_calls, tunings_of
from cbfgate.checks._gaps import unreported_s
from cbfgate.checks.result import CheckResult
from cbfgate.config._measures import AGREEMENT
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.filters._companion import report_name
from cbfgate.filters.inputs import Inputs
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

_BEFORE_S, _AFTER_S, _HISTORY_S = 1.0, 4.0, 3.0  # around a miss
_SAMPLES, _SAMPLES_OF_THE_WHOLE, _CANDIDATES = 24, 200, 3
_WORST = 20.0  # in limits, so that one wild sample does not decide
_LEFT_SHARE, _LEFT_OF_LIMIT = 0.2, 0.15  # of the misfit, for a guess to count
_AGES_S = (0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.8, 1.2, 2.0)
_LONGEST_QUEUE = 16
_FACTORS = (0.003, 0.03, 0.15, 0.4, 0.7, 1.0, 1.5, 3.0, 10.0)
_HALVINGS, _PROMISING = 7, 0.9


class _Guess(NamedTuple):
    text: str
    applied: Callable[[Record], Record]


def likely_causes(record: Record, check: CheckResult, limits: Limits) -> list[str]:
    """Sentences that would explain a failed flight. `check` is its `agreement`."""
    filter_ = registry.of_record(record.header.filter)
    if not (len(record.chunks) and len(record.debug) and report_name(filter_)):
        return []
    name, failed = report_name(filter_), [m for m in check.measures if m.verdict == "fail"]
    if filter_.is_on(record.header.parameters) and not len(record.live_debug):
        return [
            f"{len(record.chunks)} chunks were sent, and {name} never changed: either the chunks "
            f"are lost before they reach the filter, or {filter_.switch} was not taken up"
        ]
    if len(missing_s := unreported_s(record)) and not record.header.unrepeatable:
        return [f"{len(missing_s)} calls were not reported in {name}, so no cause can be fitted"]
    if any(m.id == AGREEMENT["flown"] for m in failed):  # then the report is no ground for a guess
        return [_about_the_output(record, name)]
    misses = [m for m in failed if m.first_miss_s is not None]
    if misses and filter_.is_exact(record):
        first_s = min(m.first_miss_s or 0.0 for m in misses)
        latest_s = max(m.time_s or first_s for m in misses)
        for miss_s in dict.fromkeys((first_s, latest_s)):
            if cause := _confirmed(record, limits, _Trial(record, limits, miss_s).candidates()):
                return [cause]
    return []


def _confirmed(record: Record, limits: Limits, guesses: list[_Guess]) -> str:
    """The text of a guess that also fits the whole flight, or nothing. A few seconds can be fitted
    by chance."""
    if not guesses:
        return ""
    filter_, times_s = registry.of_record(record.header.filter), record.debug["time_s"]
    rows = np.flatnonzero(due_calls(record, filter_.inputs(record)) & record.has_changed)
    rows = rows[:: max(1, len(rows) // _SAMPLES_OF_THE_WHOLE)]

    def misfit(changed: Record) -> float:
        inputs = filter_.inputs(changed)
        shares: list[Floats] = [np.zeros(1)]
        for tuned, (from_s, until_s) in tunings_of(changed):
            if len(own := rows[(times_s[rows] >= from_s) & (times_s[rows] < until_s)]):
                shares.append(_shares(tuned, inputs, own, limits))
        return float(np.concatenate(shares).mean())

    before = misfit(record)
    left, text = min((misfit(guess.applied(record)), guess.text) for guess in guesses)
    return text if left <= max(_LEFT_SHARE * before, min(before, _LEFT_OF_LIMIT)) else ""


def _shares(record: Record, inputs: Inputs, rows: Table, limits: Limits) -> Floats:
    """Each sample's misfit, in units of the limits. One that cannot be compared counts as wrong."""
    found = registry.of_record(record.header.filter).misfits(record, inputs, rows)
    speed, push = limits.agreement_m_s, limits.agreement_m_s2
    scales = {"h": speed, "view": speed, "solution": push}
    shares = np.fmax.reduce([found[k] / scale for k, scale in scales.items() if k in found])
    return np.asarray(np.nan_to_num(shares, nan=1.0).clip(max=_WORST))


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
        tuned, (from_s, until_s) = next(t for t in tunings_of(record) if miss_s < t[1][1])
        from_s, until_s = max(from_s, miss_s - _BEFORE_S), min(until_s, miss_s + _AFTER_S)
        memory_s = tuned.header.parameters.get(self._filter.memory_parameter, 0.0)
        sent_s, times_s = record.chunks["time_s"], record.debug["time_s"]
        is_near = (sent_s > from_s - _HISTORY_S - memory_s) & (sent_s < until_s)
        self._record = replace(tuned, chunks=record.chunks[is_near])
        self._first_chunks = record.chunks[: _chunks_of_a_frame(record.chunks)]
        self._skipped_chunks = int(is_near.argmax())
        self._inputs = self._filter.inputs(self._record)
        is_due = due_calls(self._record, self._inputs)
        rows = np.flatnonzero(is_due & (times_s >= from_s) & (times_s < until_s))
        self._rows = rows[:: max(1, len(rows) // _SAMPLES)]

    def candidates(self) -> list[_Guess]:
        """The few guesses that fit these seconds best, if they fit well."""
        if not len(self._rows):
            return []
        allowed = min(_LEFT_SHARE * self._misfit(self._record), _LEFT_OF_LIMIT)
        fits = [
            (self._misfit(changed), guess)
            for guess in (*self._lost_chunks(), *self._stale_points())
            if len((changed := guess.applied(self._record)).chunks)
        ]
        fits = sorted([*fits, *self._other_parameters()], key=lambda fit: fit[0])
        return [guess for left, guess in fits[:_CANDIDATES] if left < allowed]

    def _misfit(self, record: Record) -> float:
        is_same = record.chunks is self._record.chunks
        inputs = self._inputs if is_same else self._filter.inputs(record)
        return float(_shares(record, inputs, self._rows, self._limits).mean())

    def _lost_chunks(self) -> Iterator[_Guess]:
        losses: dict[str, Callable[[Record], Mask]] = {
            "a chunk that is followed by another within one control step": _is_overtaken,
            "the last chunk of a frame": _is_last,
            "any but the last chunk of a frame": lambda record: ~_is_last(record),
        }
        for number in np.unique(self._record.chunks["index"]).tolist():
            losses[f"the chunks numbered {number}"] = partial(_is_numbered, number, number)
            losses[f"the chunks numbered above {number}"] = partial(_is_numbered, number + 1, 255)
        periodic: list[tuple[str, Callable[[Record], Mask]]] = [
            (f"one chunk in {period}", partial(self._is_nth, period, phase))
            for period in (2, 3, 4, 5)
            for phase in range(period)
        ]
        for what, is_lost in (*losses.items(), *periodic):
            if is_lost(self._record).any():
                text = f"lost chunks: the filter acts as if it never got {what}"
                yield _Guess(text, partial(_without, is_lost))

    def _is_nth(self, period: int, phase: int, record: Record) -> Mask:
        first = self._skipped_chunks if record.chunks is self._record.chunks else 0
        return np.asarray((first + np.arange(len(record.chunks))) % period == phase)

    def _stale_points(self) -> Iterator[_Guess]:
        say = "stale points: the filter acts as if it {}".format
        for age_s in _AGES_S:
            yield _Guess(say(f"got its points about {age_s:g} s late"), partial(_late, age_s))
        for count in range(2, min(_LONGEST_QUEUE, len(self._record.chunks) - 1) + 1):
            text = say(f"got each chunk only after {count} more had been sent")
            yield _Guess(text, partial(_queued, count))
        yield _Guess(say("kept old points when a frame has fewer than the one before"), _unshrunk)
        yield _Guess(say("kept its first frame for good"), partial(_frozen, self._first_chunks))

    def _other_parameters(self) -> Iterator[tuple[float, _Guess]]:
        header = self._record.header
        for name, tuned in self._filter.tuning.items():
            if not isinstance(tuned, int) and (value := header.parameters.get(name)):
                left, factor = self._fitted(name, value)
                text = (
                    f"a parameter was not taken up: the filter acts as if {name} were about "
                    f"{factor * value:.2g}, and not {value:g}"
                )
                yield left, _Guess(text, partial(_held_at, name, factor * value))

    def _fitted(self, name: str, value: float) -> tuple[float, float]:
        """The least misfit, and the factor on the parameter that gives it."""

        def misfit(factor: float) -> float:
            return self._misfit(_held_at(name, factor * value, self._record))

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


def _is_overtaken(record: Record) -> Mask:
    calls = np.searchsorted(record.debug["time_s"], record.chunks["time_s"])
    return np.append(calls[1:] == calls[:-1], False)


def _is_last(record: Record) -> Mask:
    chunks = record.chunks
    return np.asarray((chunks["index"].astype(int) + 1) * POINTS_PER_CHUNK >= chunks["total"])


def _is_numbered(least: int, most: int, record: Record) -> Mask:
    return np.asarray((record.chunks["index"] >= least) & (record.chunks["index"] <= most))


def _without(is_lost: Callable[[Record], Mask], record: Record) -> Record:
    return replace(record, chunks=record.chunks[~is_lost(record)])


def _late(age_s: float, record: Record) -> Record:
    return _with(record, record.chunks, "time_s", record.chunks["time_s"] + age_s)


def _queued(count: int, record: Record) -> Record:
    return _with(record, record.chunks[:-count], "time_s", record.chunks["time_s"][count:])


def _unshrunk(record: Record) -> Record:
    return _with(record, record.chunks, "total", np.maximum.accumulate(record.chunks["total"]))


def _frozen(frame: Table, record: Record) -> Record:
    return _with(record, np.resize(frame, len(record.chunks)), "time_s", record.chunks["time_s"])


def _held_at(name: str, value: float, record: Record) -> Record:
    header = record.header
    changes = [change for change in header.parameter_changes if change[1] != name]
    held = {"parameters": header.parameters | {name: value}, "parameter_changes": changes}
    return replace(record, header=header.model_copy(update=held))


def _with(record: Record, chunks: Table, column: str, values: Floats) -> Record:
    changed = chunks.copy()
    changed[column] = values
    return replace(record, chunks=changed)
