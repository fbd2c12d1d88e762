"""Bounds on the paper's equations, for a record from which they cannot be worked out exactly.

That is a flight of the hardened filter, whose memory is unknown, or one in which PX4's threads ran
freely, as they did in every record of an earlier release.
"""

import numpy as np

from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.filters.reference import SLOPE_FLOOR, Expected, Reference, Remembered
from cbfgate.filters.solver import Commands, Problem, memory_may_steer
from cbfgate.record.data import Record

_BATCH = 256
_GOOD_FIT_M_S = 0.0005
_HALF_ANGLES_RAD = np.radians(np.arange(0.0, 90.1, 0.5))


def misfits(record: Record, reference: Reference, rows: Table) -> dict[str, Floats]:
    """How far each debug sample lies outside the bounds that the possible points allow."""
    header, debug = record.header, record.debug
    half_angle_rad = _half_angle_rad(debug[rows[record.has_changed[rows]]], reference)
    commands = Commands.recover(
        record, reference, rows, reference.point_age_s(debug["time_s"][rows])
    )
    has_forms = header.filter == "fork" and header.estimator_resets_s is not None
    forms = [commands, *(commands.closed_forms() if has_forms else ())]
    retuned = reference.retuned(header.parameters)
    fits = [_misfits(record, retuned, form, half_angle_rad) for form in forms]
    return min(fits, key=lambda fit: np.nansum(fit["solution"]))


def _misfits(
    record: Record, reference: Reference, commands: Commands, half_angle_rad: float
) -> dict[str, Floats]:
    """The misfits for one reading of the commands. Each is taken with or without the latest chunk,
    whichever fits better."""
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
        if not reference.is_hardened and (gains > 0).all():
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
    """The size of each correction, without the part that keeps the velocity in view. The hardened
    filter turns the view's edges inward, at most to the nose, and reports h1 and h2 unturned."""
    samples, nominal = commands.samples[part], commands.nominal_m_s2[part]
    attitude = reference.attitude(samples["time_s"])
    both = np.einsum("nij,knj->kni", attitude, [nominal, commands.answer_m_s2[part] - nominal])
    wanted, push = _level(both, attitude)
    rightward = (wanted + view_alpha * _level_velocity_m_s(samples, reference)).imag
    inward = np.clip(-np.sign(rightward) * push.imag, 0, abs(rightward) * commands.has_view_rows)
    forward = push.real.clip(0, np.tan(half_angle_rad) * inward)
    return norms(np.column_stack([push.real - forward, abs(push.imag) - inward, both[1, :, 2]]))


def _best_fit(reference: Reference, times_s: Floats, h: Floats, remembered: Remembered) -> Expected:
    """The expected answer that fits the reported h best. The newest chunk is mostly read by the
    next call, but it may still be in the queue."""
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
    """How far h lies outside its expected range, as an error in velocity. NaN where the filter has
    no points to report on."""
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.maximum(h - expected.highest_h, expected.lowest_h - h), 0)
    mismatch = np.nan_to_num(excess, nan=np.inf) / (norms(expected.lg_frd) + SLOPE_FLOOR)
    return np.where(np.isfinite(expected.highest_h), mismatch, np.nan)


def _half_angle_rad(samples: Table, reference: Reference) -> float:
    """The half-angle of the view that fits the reported h1 and h2 best, since the authors' filter
    has no parameter for it."""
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
    """The vectors' level parts, as the complex numbers forward + 1j * right."""
    heading_rad = np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0])
    return np.asarray((vectors_ned[..., 0] + 1j * vectors_ned[..., 1]) * np.exp(-1j * heading_rad))
