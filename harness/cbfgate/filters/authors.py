"""The filter of Misyats et al., as the authors' firmware has it.

For the correction x to the nominal acceleration a, it solves

    minimise   x' diag(gains) x / 2 + slack_cost (s1 + s2)
    such that  Lf h + Lg h . (a + x) >= -class_k(h)
               e_i . x + s_i >= -fov_alpha h_i,   s_i >= 0,   h_i = e_i . v

where e1 and e2 are the inward normals of the view's two edges, and clamps a + x on each axis.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from cbfgate.barrier.equations import Barrier, class_k
from cbfgate.barrier.program import pushes_m_s2
from cbfgate.base import assets
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.config.parameters import FIRMWARE_DEFAULTS, PAPER_TUNING
from cbfgate.filters import bounds
from cbfgate.filters.base import Filter, Source
from cbfgate.filters.comparison import Answer, Calls
from cbfgate.filters.inputs import Inputs
from cbfgate.filters.reference import Reference
from cbfgate.link.debug_message import DebugMessage
from cbfgate.record.data import Record

_XML = (assets.PACKAGE / "firmware" / "messages.xml").read_text()
_DIRECTION_RAD = 0.003
_AT_CLAMP = 0.97


class AuthorsFilter(Filter):
    """The paper's filter, with its QP. A variant usually replaces one of the methods that
    `equations` calls."""

    name = "fork"
    title = "the CBF filter"
    tuning: ClassVar[Mapping[str, float]] = PAPER_TUNING
    defaults: ClassVar[Mapping[str, float]] = FIRMWARE_DEFAULTS  # for the model autopilot
    switch, margin_parameter = "CBF_ENABLED", "CBF_EPSILON"
    retuning: ClassVar[Mapping[str, tuple[float, float]]] = {
        "CBF_EPSILON": (1.2, 1.4),
        "CBF_KAPPA": (0.8, 0.9),
        "CBF_GAMMA": (0.7, 0.8),
        "CBF_ALPHA": (0.6, 0.8),
        "CBF_POLE0": (0.8, 0.9),
        "CBF_FOV_ALPHA": (0.6, 0.8),
        "CBF_LP_GAIN_IN": (0.6, 0.8),
        "CBF_LP_GAIN_OUT": (1.15, 1.35),
        "CBF_QP_GAIN_Z": (1.5, 2.0),
        "CBF_CLAMP_XY": (1.15, 1.3),
    }
    extreme_retuning: ClassVar[Mapping[str, float]] = {
        "CBF_QP_GAIN_X": 2.0,
        "CBF_QP_GAIN_Y": 0.5,
        "CBF_CLAMP_Z": 0.7,
        "CBF_FOV_SLACK": 0.5,
    }
    keeps_to_the_view = True
    debug = DebugMessage(_XML[_XML.rindex("<message ") : _XML.rindex("</messages>")])
    source: ClassVar[Source] = Source(
        header="src/modules/mc_pos_control/PositionControl/CBFSafetyFilter.hpp",
        call=r"_cbf\.filter\(.*\);",
        report=r"[\w.()]+\.getDebug\((\w+)\);",
    )
    input_gain, output_gain = "CBF_LP_GAIN_IN", "CBF_LP_GAIN_OUT"
    half_view_deg: ClassVar[float] = 40.0

    def barrier(self, calls: Calls) -> tuple[Floats, Floats, Floats]:
        """The barrier and its Lie derivatives: h (n,), Lf h (n,) and Lg h (n, 3)."""
        barrier = Barrier.from_parameters(calls.parameters)
        return barrier.evaluate(calls.points_m, calls.velocity_m_s)

    def class_k(self, h: Floats, parameters: Mapping[str, float]) -> Floats:
        return class_k(h, np.float64(parameters["CBF_ALPHA"]))

    def corrected_m_s2(self, calls: Calls) -> Floats:
        """The acceleration (n, 3) that the filter corrects."""
        return calls.nominal_m_s2

    def equations(self, calls: Calls) -> Answer:
        given, nominal, (h, lf, lg) = (
            calls.parameters,
            self.corrected_m_s2(calls),
            self.barrier(calls),
        )
        edges = self._view_normals(calls)
        view_m_s = np.einsum("nij,nj->ni", edges, calls.velocity_m_s)
        # The reported barriers are held to these, and are known more exactly.
        reported_m_s = np.column_stack([calls.report["h1_m_s"], calls.report["h2_m_s"]])
        needed = -lf - self.class_k(calls.report["h"], given) - np.einsum("ni,ni->n", lg, nominal)
        view_bounds = -given.get("CBF_FOV_ALPHA", 0.0) * reported_m_s
        view_bounds = view_bounds if self.keeps_to_the_view else view_bounds - np.inf
        gains = self.gains(given)
        pushes = pushes_m_s2(
            np.concatenate([lg[:, None], edges], axis=1),
            np.nan_to_num(np.column_stack([needed, view_bounds])),
            np.where(gains > 0, gains, 1.0),
            given.get("CBF_FOV_SLACK", 0.0),
        )
        correction = pushes.sum(axis=1) if (gains > 0).all() else np.full_like(nominal, np.nan)
        clamps = np.array([given.get(f"CBF_CLAMP_{axes}", np.inf) for axes in ("XY", "XY", "Z")])
        slack = np.maximum(view_bounds - np.einsum("nij,nj->ni", edges, correction), 0)
        is_free = (np.abs(nominal + correction) < _AT_CLAMP * clamps).all(axis=1, keepdims=True)
        return Answer(
            (nominal + correction).clip(-clamps, clamps),
            h,
            norms(lg),
            view_m_s if self.keeps_to_the_view else None,
            np.where(is_free, slack, np.nan) if self.keeps_to_the_view else None,
            # Constraints that push hard against each other magnify any error in their directions.
            _DIRECTION_RAD * norms(pushes).sum(axis=1),
        )

    def gains(self, parameters: Mapping[str, float]) -> Floats:
        return np.array([parameters.get(f"CBF_QP_GAIN_{axis}", 1.0) for axis in "XYZ"])

    def inputs(self, record: Record) -> Inputs:
        return Reference(record) if self._is_bounded(record) else super().inputs(record)

    def misfits(self, record: Record, inputs: Inputs, rows: Table) -> dict[str, Floats]:
        if isinstance(inputs, Reference):
            return bounds.misfits(record, inputs, rows)
        has_no_view = not (record.debug["h1_m_s"].any() or record.debug["h2_m_s"].any())
        if type(self) is AuthorsFilter and has_no_view:
            return ClosedForm().misfits(record, inputs, rows)
        return super().misfits(record, inputs, rows)

    def _is_bounded(self, record: Record) -> bool:
        """Whether the flight can be held only to bounds. Where PX4's threads ran freely, a record
        cannot tell which call read which chunk."""
        return type(self) is AuthorsFilter and bool(record.header.unrepeatable)

    def _view_normals(self, calls: Calls) -> Floats:
        """The normals (n, 2, 3) of the view's two edges, which stand upright whatever the tilt."""
        attitude, half_rad = calls.ned_from_body, math.radians(self.half_view_deg)
        nose = np.exp(1j * np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0]))[:, None]
        turned = nose * (math.sin(half_rad) + 1j * math.cos(half_rad) * np.array([1, -1]))
        return np.asarray(np.stack([turned.real, turned.imag, 0 * turned.real], -1) @ attitude)


class ClosedForm(AuthorsFilter):
    """The authors' filter without its QP: a projection, with a linear class-K function."""

    name = "closed-form"
    keeps_to_the_view = False

    def class_k(self, h: Floats, parameters: Mapping[str, float]) -> Floats:
        return parameters["CBF_ALPHA"] * h

    def gains(self, parameters: Mapping[str, float]) -> Floats:
        return np.ones(3)
