"""What went into the filter's solver and what came out, held against the barrier condition."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cbfgate.barrier.equations import class_k
from cbfgate.barrier.program import pushes_m_s2
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.filters.reference import SLOPE_FLOOR, Expected, Reference
from cbfgate.record.data import Record

_AT_CLAMP = 0.97
_AHEAD = 0.98
_WELL_IN_VIEW_M_S = 0.3
_DIRECTION_RAD = 0.003
_PARALLEL = 0.95
_FRESH_S = 0.3  # later, the hardened filter may be braking for a dead camera


class Problem(NamedTuple):
    view_normals_frd: Floats  # (n, 2, 3)
    view_alpha: float
    gains: Floats
    slack_cost: float


@dataclass(frozen=True)
class Commands:
    """The filter's input and output for each of `samples`, in the body frame. They are NaN after a
    lost sample."""

    samples: Table
    nominal_m_s2: Floats
    answer_m_s2: Floats
    point_age_s: Floats
    clamps_m_s2: Floats  # (3,)
    alpha: float
    has_view_rows: bool = True
    is_linear: bool = False  # alpha(h) stays alpha * h below 0, as in the authors' closed form
    is_weighted: bool = True  # by CBF_QP_GAIN_*, which that form has no use for

    @classmethod
    def recover(
        cls, record: Record, reference: Reference, rows: Table, age_s: Floats
    ) -> "Commands":
        """The commands as they were before the low-passes through which they are logged."""
        parameters, debug = record.header.parameters, record.debug
        now, before = debug[rows], debug[np.maximum(rows - 1, 0)]
        period_s = np.median(np.diff(debug["time_s"])) if len(debug) > 1 else 0.0
        follows = now["time_s"] - before["time_s"] < 1.6 * period_s

        def undone(column: str, previous: Floats, gain: str) -> Floats:
            raw = previous + (now[column] - previous) / (parameters.get(gain) or 1.0)
            return np.where(follows[:, None], raw, np.nan)

        last_output, nominal = before["output_frd_m_s2"], now["input_frd_m_s2"]
        if reference.is_hardened:  # it uses its input low-pass, and works in NED
            turn = reference.attitude(now["time_s"]).transpose(0, 2, 1)
            turn = turn @ reference.attitude(before["time_s"])
            last_output = np.einsum("nij,nj->ni", turn, last_output)
        else:
            nominal = undone("input_frd_m_s2", before["input_frd_m_s2"], "CBF_LP_GAIN_IN")
        answer = undone("output_frd_m_s2", last_output, "CBF_LP_GAIN_OUT")
        clamps = np.array(
            [parameters.get(f"CBF_CLAMP_{axes}", np.inf) for axes in ("XY", "XY", "Z")]
        )
        has_view_rows = bool(debug["h1_m_s"].any() or debug["h2_m_s"].any())
        return cls(now, nominal, answer, age_s, clamps, parameters["CBF_ALPHA"], has_view_rows)

    def closed_forms(self) -> list["Commands"]:
        """The other readings of the commands that are right for a filter without field-of-view
        constraints."""
        forms = () if self.has_view_rows else ((True, False), (False, False), (True, True))
        return [replace(self, is_linear=linear, is_weighted=weighted) for linear, weighted in forms]

    def excess_m_s2(self) -> Floats:
        return np.asarray(np.maximum(np.abs(self.answer_m_s2) - self.clamps_m_s2, 0).max(axis=1))

    def misfit_m_s2(self, part: slice, expected: Expected) -> Floats:
        """(2, n): by how much the answer falls short of Lf h + Lg h . a >= -alpha(h), and by how
        much it was pushed beyond that for no other reason. NaN where the clamp decides."""
        samples, answer, lg = self.samples[part], self.answer_m_s2[part], expected.lg_frd
        needed = self._needed(part, expected)
        room = (np.einsum("ni,ni->n", lg, answer) - needed) / (norms(lg) + SLOPE_FLOOR)

        correction = answer - self.nominal_m_s2[part]
        is_away = np.einsum("ni,ni->n", lg, correction) > _PARALLEL * norms(lg) * norms(correction)
        is_for_the_barrier = is_away & self._is_unhindered(part)
        needless = np.minimum(room, norms(correction)) * is_for_the_barrier

        is_free = (np.abs(answer) < _AT_CLAMP * self.clamps_m_s2).all(axis=1)
        is_known = _frame_explains(samples["h"], expected)
        return np.where(is_free & is_known, np.maximum([-room, needless], 0), np.nan)

    def misfit_by_memory_m_s2(
        self, part: slice, margins_m_s2: Floats, corrections_m_s2: Floats
    ) -> Floats:
        """As `misfit_m_s2`, from the least and most room that a remembered point would leave."""
        answer, (least, most) = self.answer_m_s2[part], margins_m_s2
        needless = np.minimum(least, corrections_m_s2) * self._is_unhindered(part)
        is_free = (np.abs(answer) < _AT_CLAMP * self.clamps_m_s2).all(axis=1)
        return np.where(is_free, np.maximum([-most, needless], 0), np.nan)

    def error_m_s2(self, part: slice, expected: Expected, problem: Problem) -> Floats:
        """(2, n): the distance of the answer from the solution of the paper's QP. The view's
        constraints may bind the correction, as the authors' do, or the whole acceleration."""
        samples, nominal, lg = self.samples[part], self.nominal_m_s2[part], expected.lg_frd
        needed = self._needed(part, expected)
        rows = np.concatenate([lg[:, None], problem.view_normals_frd], axis=1)
        view = -problem.view_alpha * np.column_stack([samples["h1_m_s"], samples["h2_m_s"]])
        bounds = np.column_stack([needed, view if self.has_view_rows else view - np.inf])
        used = np.nan_to_num(np.einsum("nij,nj->ni", rows, nominal))
        errors, gains = [], problem.gains if self.is_weighted else np.ones(3)
        for binds_all in (False, True):
            left = np.nan_to_num(bounds - used * (True, binds_all, binds_all))
            pushes = pushes_m_s2(rows, left, gains, problem.slack_cost)
            wanted = (nominal + pushes.sum(axis=1)).clip(-self.clamps_m_s2, self.clamps_m_s2)
            # Constraints that push hard against each other magnify any error in their directions.
            doubt = _DIRECTION_RAD * norms(pushes).sum(axis=1)
            errors.append(np.maximum(norms(self.answer_m_s2[part] - wanted) - doubt, 0))
        return np.where(_tells_the_nominal(samples), errors, np.nan)

    def slack_error_m_s2(self, part: slice, problem: Problem) -> Floats:
        """(2, n): how far the reported slack is from what the answer leaves unmet of the view's
        constraints, for the same two ways in which they may bind. NaN where the clamp decides."""
        samples, answer = self.samples[part], self.answer_m_s2[part]
        view = -problem.view_alpha * np.column_stack([samples["h1_m_s"], samples["h2_m_s"]])
        unmet = [
            np.maximum(view - np.einsum("nij,nj->ni", problem.view_normals_frd, bound), 0)
            for bound in (answer - self.nominal_m_s2[part], answer)
        ]
        is_free = (np.abs(answer) < _AT_CLAMP * self.clamps_m_s2).all(axis=1)
        errors = np.abs(np.array(unmet) - samples["slack"]).max(axis=-1)
        return np.where(is_free & _tells_the_nominal(samples) & self.has_view_rows, errors, np.nan)

    def _needed(self, part: slice, expected: Expected) -> Floats:
        """The least Lg h . a that meets the barrier condition."""
        h, alpha = self.samples["h"][part], np.float64(self.alpha)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(-expected.lf - (alpha * h if self.is_linear else class_k(h, alpha)))

    def _is_unhindered(self, part: slice) -> Table:
        """Where neither the view nor a dead camera can be the reason for a correction."""
        samples = self.samples[part]
        in_view = np.minimum(samples["h1_m_s"], samples["h2_m_s"]) > _WELL_IN_VIEW_M_S
        return np.asarray(
            (in_view | (not self.has_view_rows)) & (self.point_age_s[part] < _FRESH_S)
        )


def _tells_the_nominal(samples: Table) -> Table:
    return np.asarray((samples["input_frd_m_s2"] != samples["output_frd_m_s2"]).any(axis=1))


def memory_may_steer(h: Floats, expected: Expected) -> Table:
    """Where remembered points, whose pull the check cannot know, would account for h."""
    return np.asarray(~_frame_explains(h, expected) & (h >= expected.lowest_h))


def _frame_explains(h: Floats, expected: Expected) -> Table:
    # Points that only the hardened filter remembers lower its h. Straight ahead they repeat
    # those of the frame; elsewhere, or with a rival to the side, they may pull another way.
    lg = expected.lg_frd
    is_ahead = (-lg[:, 0] > _AHEAD * norms(lg)) & np.logical_not(expected.has_rival)
    return np.asarray(expected.highest_h - h < np.where(is_ahead, 0.3, 0.05))
