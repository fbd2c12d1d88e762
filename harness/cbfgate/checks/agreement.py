"""The filter's reports and its output, against the paper's equations for the points sent.

A mismatch in h is given as the velocity error that would explain it, |dh| / (|Lg h| + 0.5), since
velocity is the one input that the check knows only from telemetry.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgate.barrier.replay import POINT_LIFE_S
from cbfgate.base.arrays import Floats, Table, lasting, norms
from cbfgate.checks.barrier import NEVER_RAN
from cbfgate.checks.continuity import departures_m_s2, lapses
from cbfgate.checks.reference import SLOPE_FLOOR, Expected, Reference, Remembered
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.checks.solver import Commands, Problem, memory_may_steer
from cbfgate.config.settings import Limits
from cbfgate.record.data import Record

_BATCH = 256
# For a record that does not say when the estimator was reset.
_OUTLIER_SHARE, _LAX_STRIDE = 0.01, 3
_RESET_S, _PICKUP_S = 0.1, 1.1  # PX4 reads changed parameters once a second
_GOOD_FIT_M_S = 0.0005
_LASTING_SAMPLES, _LASTING_SHARE = 8, 0.15
_HALF_ANGLES_RAD = np.radians(np.arange(0.0, 90.1, 0.5))
_LABELS = {
    "h": "mismatch between reported and recomputed h",
    "view": "mismatch in h1 and h2",
    "shortfall": "shortfall of the output from the barrier condition",
    "needless": "needless correction",
    "excess": "excess of the output over its clamp",
    "solution": "distance of the output from the QP's solution",
    "slack": "mismatch in the reported slack",
    "flown": "distance of what the controller flew from the output",
}


def check_agreement(record: Record, limits: Limits) -> CheckResult:
    tunings = [(t, span) for t, span in _tunings(record) if t.header.parameters.get("CBF_ENABLED")]
    if not (tunings and len(record.chunks)):
        return combine([finding("inconclusive", NEVER_RAN)])
    if not len(record.estimate):
        return combine([finding("inconclusive", "the autopilot sent no velocity estimate")])

    is_strict = record.header.estimator_resets_s is not None
    is_fork = record.header.filter == "fork"
    # Not only live samples: a filter that stays idle when it has points is at fault.
    reference, times_s, sent_s = Reference(record), record.debug["time_s"], record.chunks["time_s"]
    sent = np.searchsorted(sent_s, times_s)
    age_s = times_s - sent_s[sent - 1]
    is_due = (sent > 1) & (age_s < 0.9 * POINT_LIFE_S) & _is_comparable(record)
    half_angle_rad = _half_angle_rad(record.debug[is_due & record.has_changed], reference)
    misfits = {name: np.full(len(times_s), np.nan) for name in _LABELS}
    is_judged = np.zeros(len(times_s), dtype=bool)
    for tuned, (from_s, until_s) in tunings:
        rows = np.flatnonzero(is_due & (times_s >= from_s) & (times_s < until_s))
        rows = rows[:: 1 if is_strict else _LAX_STRIDE]
        is_judged[rows] = True
        commands = Commands.recover(tuned, reference, rows, age_s[rows])
        forms = [commands, *(commands.closed_forms() if is_fork and is_strict else ())]
        retuned = reference.retuned(tuned.header.parameters)
        fits = [_misfits(tuned, retuned, form, half_angle_rad) for form in forms]
        found = min(fits, key=lambda fit: np.nansum(fit["solution"]))
        for name, values in found.items():
            misfits[name][rows] = values
    compared = ~np.isnan(misfits["h"])
    if not compared.any():
        return combine([finding("inconclusive", NEVER_RAN)])

    measures: list[Measure] = []
    if is_strict:
        rows = np.flatnonzero(is_judged & reference.holds_points(times_s))
        measures += lapses(record, reference, rows)
        misfits["flown"][rows] = departures_m_s2(record, reference, record.debug[rows])
    for name, label in _LABELS.items():
        values = misfits[name]
        kept = np.flatnonzero(compared & ~np.isnan(values))
        if not is_strict:
            kept = kept[np.argsort(values[kept])][: len(kept) - int(_OUTLIER_SHARE * len(kept))]
        if len(kept) and (is_strict or name not in ("solution", "slack")):
            is_speed = name in ("h", "view")
            bound = (limits.agreement_m_s, "m/s") if is_speed else (limits.agreement_m_s2, "m/s^2")
            measures.append(bounded(label, values[kept], times_s[kept], *bound, at_least=False))
    if is_strict and is_fork:
        measures += _lasting_misfits(misfits, times_s, limits)
    return combine(measures, samples=int(compared.sum()))


def _lasting_misfits(
    misfits: dict[str, Floats], times_s: Floats, limits: Limits
) -> Iterator[Measure]:
    """The limits leave room for a sample that is mistimed. An error that stays is in the code."""
    for label, names, limit, unit in (
        ("lasting mismatch in h, h1 or h2", ("h", "view"), limits.agreement_m_s, "m/s"),
        ("lasting error of the output", ("solution", "flown"), limits.agreement_m_s2, "m/s^2"),
    ):
        values = np.fmax(*(misfits[name] for name in names))
        values = lasting(np.where(np.isnan(values + misfits["h"]), 0, values), _LASTING_SAMPLES)
        yield bounded(label, values, times_s, _LASTING_SHARE * limit, unit, at_least=False)


def _tunings(record: Record) -> Iterator[tuple[Record, tuple[float, float]]]:
    """The record as if flown with each set of parameters, and the time for which that held."""
    header, from_s = record.header, -np.inf
    for time_s, name, value in header.parameter_changes:
        if name.startswith("CBF_"):
            if time_s > from_s:
                yield replace(record, header=header), (from_s, time_s)
            header = header.model_copy(update={"parameters": header.parameters | {name: value}})
            from_s = time_s + _PICKUP_S
    yield replace(record, header=header), (from_s, np.inf)


def _is_comparable(record: Record) -> Table:
    """For each debug sample, whether the telemetry tells what state the filter was given."""
    times_s = record.debug["time_s"]
    known: Table = record.is_aloft(times_s) & (times_s <= record.estimate["time_s"][-1])
    for reset_s in record.header.estimator_resets_s or ():
        known &= np.abs(times_s - reset_s) > _RESET_S
    for contact in record.events("contact"):
        known &= times_s < contact.time_s - _RESET_S
    return known


def _misfits(
    record: Record, reference: Reference, commands: Commands, half_angle_rad: float
) -> dict[str, Floats]:
    """With or without the latest chunk, whichever fits better."""
    samples, parameters = commands.samples, record.header.parameters
    h, shortfall, needless = found = np.full((3, len(samples)), np.nan)
    solutions, slacks = np.full((2, 2, len(samples)), np.nan)
    normals_frd, view_m_s = _view(samples, reference, half_angle_rad)
    gains = np.array([parameters.get(f"CBF_QP_GAIN_{axis}", 1.0) for axis in "XYZ"])
    view_alpha, slack_cost = (parameters.get(f"CBF_FOV_{key}", 0.0) for key in ("ALPHA", "SLACK"))
    for start in range(0, len(samples), _BATCH):
        part = slice(start, start + _BATCH)
        times_s, reported = samples["time_s"][part], samples["h"][part]
        remembered = reference.remembered(samples[part])
        expected = _best_fit(reference, times_s, reported, remembered)
        h[part] = _mismatch_m_s(reported, expected)
        found[1:, part] = commands.misfit_m_s2(part, expected)
        if record.header.filter == "fork" and (gains > 0).all():
            problem = Problem(normals_frd[part], view_alpha, gains, slack_cost)
            solutions[:, part] = commands.error_m_s2(part, expected, problem)
            slacks[:, part] = commands.slack_error_m_s2(part, problem)
        elif (steered := memory_may_steer(reported, expected)).any():
            answers = commands.answer_m_s2[part]
            margins = reference.margins_m_s2(samples[part], remembered, answers, commands.alpha)
            sizes = _corrections_m_s2(commands, part, reference, view_alpha, half_angle_rad)
            by_memory = commands.misfit_by_memory_m_s2(part, margins, sizes)
            found[1:, part][:, steered] = by_memory[:, steered]
    return {
        "h": h,
        "view": view_m_s if commands.has_view_rows else np.full(len(samples), np.nan),
        "shortfall": shortfall,
        "needless": needless,
        "excess": commands.excess_m_s2(),
        "solution": min(solutions, key=np.nansum),
        "slack": min(slacks, key=np.nansum),
    }


def _corrections_m_s2(
    commands: Commands, part: slice, reference: Reference, view_alpha: float, half_angle_rad: float
) -> Floats:
    """Their sizes, less what the view accounts for. The hardened filter turns the view's edges
    inward, at most to the nose, and reports h1 and h2 of the open ones."""
    samples, nominal = commands.samples[part], commands.nominal_m_s2[part]
    attitude = reference.attitude(samples["time_s"])
    both = np.einsum("nij,knj->kni", attitude, [nominal, commands.answer_m_s2[part] - nominal])
    wanted, push = _level(both, attitude)
    rightward = (wanted + view_alpha * _level_velocity_m_s(samples, reference)).imag
    inward = np.clip(-np.sign(rightward) * push.imag, 0, abs(rightward) * commands.has_view_rows)
    forward = push.real.clip(0, np.tan(half_angle_rad) * inward)
    return norms(np.column_stack([push.real - forward, abs(push.imag) - inward, both[1, :, 2]]))


def _best_fit(reference: Reference, times_s: Floats, h: Floats, remembered: Remembered) -> Expected:
    """The newest chunk is mostly read by the next call, but it may still be in the queue."""
    best = reference.answer(times_s, 0, remembered)
    misfit = np.nan_to_num(np.abs(h - best.highest_h) / (norms(best.lg_frd) + SLOPE_FLOOR), nan=1e9)
    if len(rows := np.flatnonzero(misfit > _GOOD_FIT_M_S)):
        other = reference.answer(times_s[rows], 1, Remembered(*(part[rows] for part in remembered)))
        mismatches = _mismatch_m_s(h[rows], other), _mismatch_m_s(h, best)[rows]
        is_better = (mismatches[0] < mismatches[1]) | np.isnan(mismatches[0] + mismatches[1])
        for column, theirs in zip(best, other, strict=True):
            if isinstance(column, np.ndarray) and isinstance(theirs, np.ndarray):
                column[rows[is_better]] = theirs[is_better]
    return best


def _mismatch_m_s(h: Floats, expected: Expected) -> Floats:
    """NaN where the filter has no points to report on."""
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.maximum(h - expected.highest_h, expected.lowest_h - h), 0)
    mismatch = np.nan_to_num(excess, nan=np.inf) / (norms(expected.lg_frd) + SLOPE_FLOOR)
    return np.where(np.isfinite(expected.highest_h), mismatch, np.nan)


def _half_angle_rad(samples: Table, reference: Reference) -> float:
    """The one that fits best, since no parameter of the fork holds it."""
    samples = samples[:: 1 + len(samples) // 300]
    level, reported = _level_velocity_m_s(samples, reference), _sorted_view(samples)
    ahead = np.outer(np.sin(_HALF_ANGLES_RAD), level.real)
    aside = np.outer(np.cos(_HALF_ANGLES_RAD), np.abs(level.imag))
    errors = np.abs(np.stack([ahead - aside, ahead + aside], axis=-1) - reported).max(axis=-1)
    return float(_HALF_ANGLES_RAD[np.nansum(errors, axis=1).argmin()])


def _view(samples: Table, reference: Reference, half_angle_rad: float) -> tuple[Floats, Floats]:
    """The normals (n, 2, 3) of the view's edges in the order of h1 and h2, and their mismatch."""
    attitude, level = reference.attitude(samples["time_s"]), _level_velocity_m_s(samples, reference)
    edges = np.sin(half_angle_rad) + 1j * np.cos(half_angle_rad) * np.array([1, -1])
    wanted, reported = (
        (level[:, None] * edges.conj()).real,
        np.column_stack([samples["h1_m_s"], samples["h2_m_s"]]),
    )
    if np.nansum(np.abs(wanted - reported)) > np.nansum(np.abs(wanted[:, ::-1] - reported)):
        edges, wanted = edges[::-1], wanted[:, ::-1]
    turned = np.exp(1j * np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0]))[:, None] * edges
    normals_ned = np.stack([turned.real, turned.imag, 0 * turned.real], axis=-1)
    return normals_ned @ attitude, np.abs(wanted - reported).max(axis=1)


def _sorted_view(samples: Table) -> Floats:
    return np.sort(np.column_stack([samples["h1_m_s"], samples["h2_m_s"]]), axis=1)


def _level_velocity_m_s(samples: Table, reference: Reference) -> Table:
    times_s = samples["time_s"]
    return _level(reference.velocity_ned_m_s(times_s), reference.attitude(times_s))


def _level(vectors_ned: Floats, attitude: Floats) -> Table:
    """Forward + 1j * right."""
    heading_rad = np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0])
    return np.asarray((vectors_ned[..., 0] + 1j * vectors_ned[..., 1]) * np.exp(-1j * heading_rad))
