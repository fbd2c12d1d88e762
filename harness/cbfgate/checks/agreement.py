"""The filter's reports and its output, against the paper's equations for the points sent.

A mismatch in h is given as the velocity error that would explain it, |dh| / (|Lg h| + 0.5), since
velocity is the one input that the check knows only from telemetry.
"""

import numpy as np

from cbfgate.arrays import Floats, Table, norms
from cbfgate.barrier.equations import class_k
from cbfgate.barrier.replay import POINT_LIFE_S
from cbfgate.checks.barrier import NEVER_RAN
from cbfgate.checks.reference import Expected, Reference
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.flight.record import Record
from cbfgate.settings import Limits

_SAMPLE_STRIDE = 3
_BATCH = 128
_OUTLIER_SHARE = 0.01  # an estimator reset, say
_SLOPE_FLOOR = 0.5
_AT_CLAMP = 0.97
_MEMORY_SHARE_OF_H = 0.3  # below this, points that only the hardened filter knows are in charge
_HALF_ANGLES_RAD = np.radians(np.arange(0.0, 90.1, 0.5))


def check_agreement(record: Record, limits: Limits) -> CheckResult:
    chunks, debug = record.chunks, record.debug
    if not (record.header.parameters.get("CBF_ENABLED") and len(chunks)):
        return combine([finding("inconclusive", NEVER_RAN)])
    if not len(record.estimate):
        return combine([finding("inconclusive", "the autopilot sent no velocity estimate")])
    # Not only live samples: a filter that stays idle when it has points is at fault.
    times_s = debug["time_s"]
    sent = np.searchsorted(chunks["time_s"], times_s)
    is_fed = (sent > 1) & (times_s - chunks["time_s"][sent - 1] < 0.9 * POINT_LIFE_S)
    covered = (times_s >= record.airborne_s) & (times_s <= record.estimate["time_s"][-1])
    rows = np.flatnonzero(covered & is_fed)[::_SAMPLE_STRIDE]

    reference, samples = Reference(record), debug[rows]
    commands = _commands_frd_m_s2(record, reference, rows)
    mismatch_m_s, shortfall_m_s2 = np.full((2, len(rows)), np.nan)
    for start in range(0, len(rows), _BATCH):
        part = slice(start, start + _BATCH)
        h = samples["h"][part]
        for expected in reference.expected(samples[part]):
            mismatch_m_s[part] = np.fmin(mismatch_m_s[part], _mismatch_m_s(h, expected))
            shortfall = _shortfall_m_s2(record, h, commands[part], expected)
            shortfall_m_s2[part] = np.fmin(shortfall_m_s2[part], shortfall)
    compared = ~np.isnan(mismatch_m_s)
    if not compared.any():
        return combine([finding("inconclusive", NEVER_RAN)])

    def at_most(label: str, values: Floats, limit: float, unit: str) -> list[Measure]:
        known = np.flatnonzero(compared & ~np.isnan(values))
        kept = known[np.argsort(values[known])][: len(known) - int(_OUTLIER_SHARE * len(known))]
        series = values[kept], samples["time_s"][kept]
        return [bounded(label, *series, limit, unit, at_least=False)] if len(kept) else []

    speed, push = (limits.agreement_m_s, "m/s"), (limits.agreement_m_s2, "m/s^2")
    excess_m_s2 = np.maximum(np.abs(commands) - _clamps_m_s2(record), 0).max(axis=1)
    measures = [
        *at_most("mismatch between reported and recomputed h", mismatch_m_s, *speed),
        *at_most("mismatch in h1 and h2", _fov_mismatch_m_s(samples, reference), *speed),
        *at_most("shortfall of the output from the barrier condition", shortfall_m_s2, *push),
        *at_most("excess of the output over its clamp", excess_m_s2, *push),
    ]
    return combine(measures, samples=int(compared.sum()))


def _mismatch_m_s(h: Floats, expected: Expected) -> Floats:
    """NaN where the filter has no points to report on."""
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.maximum(h - expected.highest_h, expected.lowest_h - h), 0)
    mismatch = np.nan_to_num(excess, nan=np.inf) / (norms(expected.lg_frd) + _SLOPE_FLOOR)
    return np.where(np.isfinite(expected.highest_h), mismatch, np.nan)


def _shortfall_m_s2(record: Record, h: Floats, commands: Floats, expected: Expected) -> Floats:
    """From Lf h + Lg h . a >= -alpha(h). A filter may be stricter, and cannot pass its clamp."""
    alpha = record.header.parameters["CBF_ALPHA"]
    with np.errstate(invalid="ignore", divide="ignore"):
        needed = -expected.lf - class_k(h, np.float64(alpha))
    missing = np.maximum(needed - np.einsum("ni,ni->n", expected.lg_frd, commands), 0)
    is_free = (np.abs(commands) < _AT_CLAMP * _clamps_m_s2(record)).all(axis=1)
    is_known = h > expected.highest_h - _MEMORY_SHARE_OF_H
    shortfall = missing / (norms(expected.lg_frd) + _SLOPE_FLOOR)
    return np.where(is_free & is_known, shortfall, np.nan)


def _clamps_m_s2(record: Record) -> Floats:
    parameters = record.header.parameters
    return np.array([parameters.get(f"CBF_CLAMP_{axes}", np.inf) for axes in ("XY", "XY", "Z")])


def _commands_frd_m_s2(record: Record, reference: Reference, rows: Table) -> Floats:
    """The solver's answers, with the output low-pass undone. NaN after a lost sample."""
    now, before = record.debug[rows], record.debug[np.maximum(rows - 1, 0)]
    previous = before["output_frd_m_s2"]
    if record.header.filter == "hardened":  # its low-pass works in NED
        turn = reference.attitude(now["time_s"]).transpose(0, 2, 1)
        previous = np.einsum("nij,nj->ni", turn @ reference.attitude(before["time_s"]), previous)
    gain = record.header.parameters.get("CBF_LP_GAIN_OUT") or 1.0
    commands = previous + (now["output_frd_m_s2"] - previous) / gain
    period_s = np.median(np.diff(record.debug["time_s"])) if len(record.debug) > 1 else 0.0
    follows = now["time_s"] - before["time_s"] < 1.6 * period_s
    return np.where(follows[:, None], commands, np.nan)


def _fov_mismatch_m_s(samples: Table, reference: Reference) -> Floats:
    """At the half-angle that fits best, since no parameter of the fork holds it."""
    reported = np.sort(np.column_stack([samples["h1_m_s"], samples["h2_m_s"]]), axis=1)
    if not reported.any():  # this firmware has no field-of-view rows
        return np.full(len(samples), np.nan)
    noses = reference.attitude(samples["time_s"])[:, :, 0]
    north, east, _ = reference.velocity_ned_m_s(samples["time_s"]).T
    level = (north + 1j * east) * np.exp(-1j * np.arctan2(noses[:, 1], noses[:, 0]))
    ahead = np.outer(np.sin(_HALF_ANGLES_RAD), level.real)
    aside = np.outer(np.cos(_HALF_ANGLES_RAD), np.abs(level.imag))
    errors = np.abs(np.stack([ahead - aside, ahead + aside], axis=-1) - reported).max(axis=-1)
    return np.array(errors[np.nansum(errors, axis=1).argmin()])
