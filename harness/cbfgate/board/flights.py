"""The inputs that a flight gave its filter, recovered from the record and given again."""

from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import Floats, Table, interpolate
from cbfgate.board.steps import ControlAnswer, Controller, ControlStep
from cbfgate.filters import registry
from cbfgate.record.data import Record
from cbfgate.world.frames import from_quaternion

_SURELY_SAME_H = 0.001
_LONGEST_WAIT_S = 0.03  # of a chunk, between the sender and the filter
_LEAD_CALLS, _TRAILING_CALLS = 25, 5  # the lead holds a whole frame
_LAST_CALLS = 3  # left out: what followed them may have hung the firmware, as the flight reports


class FlownCalls:
    """The filter's calls in one flight, with their inputs. `samples` are their debug samples, from
    just before the filter was first sent points."""

    def __init__(self, record: Record) -> None:
        self.name, self.parameters = record.header.name, record.header.parameters
        debug, estimate, self._chunks = record.debug, record.estimate, record.chunks
        is_usable = len(estimate) and len(self._chunks) and len(record.live_debug)
        first_s = self._chunks["time_s"][0] if is_usable else np.inf
        rows = np.flatnonzero(debug["time_s"] >= max(first_s, record.airborne_s))[:-_LAST_CALLS]
        self.samples: Table = debug[rows]
        self.is_live = np.isin(self.samples["time_s"], record.live_debug["time_s"])
        if not len(rows):
            return

        def estimated(column: Floats, lag_s: float = 0.0) -> Floats:
            return interpolate(self.samples["time_s"] - lag_s, estimate["time_s"], column)

        wxyz = estimate["attitude_wxyz"]
        flips = np.einsum("ij,ij->i", wxyz[1:], wxyz[:-1]) < 0  # q and -q are one attitude
        wxyz = wxyz * np.cumprod([1, *np.where(flips, -1, 1)])[:, None]
        wxyz = estimated(wxyz, record.header.attitude_lag_s)
        self._attitude = wxyz / np.linalg.norm(wxyz, axis=1, keepdims=True)
        self._position = estimated(estimate["position_ned_m"])
        self._velocity = estimated(estimate["velocity_ned_m_s"])

        # The nominal is logged through a low-pass. The hardened filter's works in NED.
        filter_ = registry.of_record(record.header.filter)
        ned_from_body = from_quaternion(self._attitude)
        now, before = (debug["input_frd_m_s2"][r].astype(float) for r in (rows, rows - 1))
        now, before = (np.einsum("nij,nj->ni", ned_from_body, v) for v in (now, before))
        if filter_.smooths_in_ned:
            before = np.vstack([now[:1], now[:-1]])
        self._nominal = before + (now - before) / (self.parameters.get(filter_.input_gain) or 1.0)

    def danger(self) -> float:
        """The mean of how far h was below zero, which is where the filter has the most to do."""
        return float(-np.fmin(self.samples["h"][self.is_live], 0).mean())

    def costliest(self) -> list[range]:
        """The calls around those that were slowest as flown, most crowded or in most danger."""
        if not self.is_live.any():
            return []
        samples, sent = self.samples, self._sent_before()
        arrived = np.diff(sent, prepend=sent[0])
        points = self._chunks["total"][np.maximum(sent - 1, 0)]
        scores = [samples["duration_s"], arrived * 1000 + points, -np.nan_to_num(samples["h"])]
        if samples["qp_fail"].any():
            scores.append(samples["qp_fail"])
        peaks = {int(np.where(self.is_live, score, -np.inf).argmax()) for score in scores}
        ends = (min(peak + _TRAILING_CALLS, len(samples)) for peak in sorted(peaks))
        return [range(max(0, end - _TRAILING_CALLS - _LEAD_CALLS), end) for end in ends]

    def steps(self, calls: range) -> Iterator[ControlStep]:
        """The inputs of those calls, with each chunk in the first call after it was sent."""
        sent = self._sent_before()
        for call in calls:
            yield self._step(call, sent[call - 1] if call else max(sent[0] - 1, 0), sent[call])

    def replay(self, controller: Controller) -> Iterator[tuple[ControlAnswer, int]]:
        """Replays every call, and yields each answer with its number of tries. The record does not
        say which call read a chunk, so the try that comes nearest the recorded h is kept."""
        machine, sent = controller.machine, self._sent_before()
        overdue = self._sent_before(_LONGEST_WAIT_S)
        given = max(int(sent[0]) - 1, 0)
        for call, h in enumerate(self.samples["h"]):
            choices = range(sent[call], max(given, overdue[call]) - 1, -1)
            if len(choices) == 1:
                answer, given = controller.step(self._step(call, given, choices[0])), choices[0]
                yield answer, 1
                continue
            before, tries = machine.snapshot(), []
            for choice in choices:
                machine.restore(before)
                answer = controller.step(self._step(call, given, choice))
                miss = np.nan_to_num(abs(answer.h - h), nan=np.inf)
                tries.append((miss, choice, answer, machine.snapshot()))
                if miss < _SURELY_SAME_H:
                    break
            _, given, answer, after = min(tries, key=lambda attempt: attempt[0])
            machine.restore(after)
            yield answer, len(tries)

    def _sent_before(self, earlier_s: float = 0.0) -> Table:
        """For each call, how many chunks had been sent by `earlier_s` before it."""
        times_s = self.samples["time_s"] - earlier_s
        return np.asarray(np.searchsorted(self._chunks["time_s"], times_s, "right"))

    def _step(self, call: int, first_chunk: int, end_chunk: int) -> ControlStep:
        state = self._position[call], self._velocity[call], self._attitude[call]
        chunks = self._chunks[first_chunk:end_chunk]
        return ControlStep(float(self.samples["time_s"][call]), *state, self._nominal[call], chunks)


Flight = FlownCalls  # its released name
