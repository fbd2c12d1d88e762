"""Holds the board's answers against those that a flight recorded."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.board.figures import AnswerDifference, Answers

# The record has the estimate of every second call, so single answers differ by more.
_BRIEF_CALLS, _LASTING_CALLS = 2, 16
_SAME_H, _MEAN_H_MISS, _SAME_INPUT_M_S2 = 0.005, 0.0003, 0.002
_OTHER_POINTS_M_S2 = 0.015
GIVEN = np.dtype([("h", "f8"), ("input_frd_m_s2", "f8", 3), ("output_frd_m_s2", "f8", 3)])


def compare(samples: Table, given: Table, is_live: Table, gain: float) -> Answers:
    """Compares the board's answers with the flight's: where h and the logged input agree, so must
    the output. `gain` is that of the output's low-pass."""
    h, outputs = given["h"], given["output_frd_m_s2"]
    is_same_h = np.isclose(h, samples["h"], rtol=1e-3, atol=_SAME_H, equal_nan=True)
    is_same_input = norms(given["input_frd_m_s2"] - samples["input_frd_m_s2"]) < _SAME_INPUT_M_S2
    # A filter that remembers can come to hold other points, which only a close look at h shows.
    misses = np.pad(np.abs(np.nan_to_num(h - samples["h"])), _LASTING_CALLS // 2, "edge")
    is_same_state = sliding_window_view(misses, _LASTING_CALLS + 1).mean(axis=1) < _MEAN_H_MISS
    is_compared = is_live & is_same_h & is_same_input
    recorded = samples["output_frd_m_s2"]
    gaps = np.where(np.isnan(outputs) & np.isnan(recorded), 0, outputs - recorded)
    # A gap that only lingers in the low-pass belongs to an earlier call.
    fresh = (gaps - (1 - gain) * np.vstack([gaps[:1], gaps[:-1]])) / (gain or 1.0)
    differences = np.nan_to_num(np.minimum(norms(gaps), norms(fresh)), nan=1e3, posinf=1e3)
    # Other points with the same h turn the correction, and hardly change its length.
    correction = recorded - samples["input_frd_m_s2"]
    along = np.minimum(*(np.abs((gap * correction).sum(axis=1)) for gap in (gaps, fresh)))
    along = np.nan_to_num(along / (norms(correction) + 1e-9), nan=1e3, posinf=1e3)
    allowed = np.maximum(along - _OTHER_POINTS_M_S2, 0)
    unexplained = np.where(is_same_state, differences, allowed) * is_compared

    def largest(calls: int) -> AnswerDifference:
        if len(samples) < calls:
            return AnswerDifference()
        throughout = sliding_window_view(unexplained, calls).min(axis=1)
        at = int(throughout.argmax())
        where = (
            f"at {samples['time_s'][at]:.2f} s, with h at {h[at]:.2f}, the board gives "
            f"{_text(outputs[at])} and the simulation gave {_text(recorded[at])}"
        )
        return AnswerDifference(size_m_s2=float(throughout[at]), where=where)

    return Answers(
        calls=int(is_live.sum()),
        other_h_calls=int((is_live & ~is_same_h).sum()),
        compared_calls=int(is_compared.sum()),
        lasting=largest(_LASTING_CALLS),
        brief=largest(_BRIEF_CALLS),
    )


def _text(vector: Floats) -> str:
    return "(" + ", ".join(f"{part:.3f}" for part in vector) + ")"
