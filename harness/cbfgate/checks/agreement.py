"""The filter's reports and its output, against the paper's equations for the points sent.

A mismatch in h is given as the velocity error that would explain it, |dh| / (|Lg h| + 0.5), since
velocity is the one input that the check knows only from telemetry.
"""

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.checks.barrier import NEVER_RAN
from cbfgate.checks.reference import SLOPE_FLOOR, Expected, Reference
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.checks.solver import Commands, memory_may_steer
from cbfgate.config.settings import Limits
from cbfgate.record.data import Record

_SAMPLE_STRIDE = 3
_BATCH = 128
_OUTLIER_SHARE = 0.01  # an estimator reset, say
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
    age_s = times_s - chunks["time_s"][sent - 1]
    is_fed = (sent > 1) & (age_s < 0.9 * POINT_LIFE_S)
    covered = (times_s >= record.airborne_s) & (times_s <= record.estimate["time_s"][-1])
    rows = np.flatnonzero(covered & is_fed)[::_SAMPLE_STRIDE]

    reference, samples = Reference(record), debug[rows]
    commands = Commands.recover(record, reference, rows, age_s[rows])
    misfits = np.full((3, len(rows)), np.nan)
    is_undecided = np.zeros(len(rows), dtype=bool)
    for start in range(0, len(rows), _BATCH):
        part = slice(start, start + _BATCH)
        for expected in reference.expected(samples[part]):
            found = [
                _mismatch_m_s(samples["h"][part], expected),
                *commands.misfit_m_s2(part, expected),
            ]
            misfits[:, part] = np.fmin(misfits[:, part], found)
            is_undecided[part] |= memory_may_steer(samples["h"][part], expected)
    # With or without the latest chunk: the reading that cannot be judged may be the true one.
    misfits[1:, is_undecided] = np.nan
    mismatch_m_s, shortfall_m_s2, needless_m_s2 = misfits
    compared = ~np.isnan(mismatch_m_s)
    if not compared.any():
        return combine([finding("inconclusive", NEVER_RAN)])

    def at_most(label: str, values: Floats, limit: float, unit: str) -> list[Measure]:
        known = np.flatnonzero(compared & ~np.isnan(values))
        kept = known[np.argsort(values[known])][: len(known) - int(_OUTLIER_SHARE * len(known))]
        series = values[kept], samples["time_s"][kept]
        return [bounded(label, *series, limit, unit, at_least=False)] if len(kept) else []

    speed, push = (limits.agreement_m_s, "m/s"), (limits.agreement_m_s2, "m/s^2")
    measures = [
        *at_most("mismatch between reported and recomputed h", mismatch_m_s, *speed),
        *at_most("mismatch in h1 and h2", _fov_mismatch_m_s(samples, reference), *speed),
        *at_most("shortfall of the output from the barrier condition", shortfall_m_s2, *push),
        *at_most("needless correction", needless_m_s2, *push),
        *at_most("excess of the output over its clamp", commands.excess_m_s2(), *push),
    ]
    return combine(measures, samples=int(compared.sum()))


def _mismatch_m_s(h: Floats, expected: Expected) -> Floats:
    """NaN where the filter has no points to report on."""
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.maximum(h - expected.highest_h, expected.lowest_h - h), 0)
    mismatch = np.nan_to_num(excess, nan=np.inf) / (norms(expected.lg_frd) + SLOPE_FLOOR)
    return np.where(np.isfinite(expected.highest_h), mismatch, np.nan)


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
