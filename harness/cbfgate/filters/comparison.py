"""One comparison of what a filter reported with what its equations give.

A mismatch in h is given as the velocity error that would explain it, |dh| / (|dh/dv| + 0.5), since
velocity is the one input that the check knows only from telemetry.
"""

import copy
import sysconfig
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cbfgate.base import assets
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.base.errors import InputError
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record

SLOPE_FLOOR = 0.5  # added to |dh/dv| wherever that divides
UNANSWERED = "unanswered"  # among the misfits: 1 where the equations gave no acceleration
_BATCH = 1024
_NUDGE_M_S = 1e-3
_CLIMB_DOUBT_M_S = 0.15  # they lie within this of each other in over 99 of 100 samples
_SAMPLING_DOUBT_M_S = 0.01
_DOUBTS_NED_M_S = np.array(
    [
        (_SAMPLING_DOUBT_M_S * north, _SAMPLING_DOUBT_M_S * east, down_m_s)
        for north, east in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
        for down_m_s in np.linspace(-_CLIMB_DOUBT_M_S, _CLIMB_DOUBT_M_S, 31)
    ]
)
_JUMP_M_S2, _MOST_JUMPS = 0.04, 60  # just under the limit on a lasting error
_WORTH_M_S, _WORTH_M_S2 = 0.005, 0.015  # a third of the tightest limits


@dataclass(frozen=True)
class Calls:
    """The inputs of n calls of the filter. Vectors are in the body's frame: forward, right,
    down."""

    parameters: Mapping[str, float]
    points_m: Floats  # (n, k, 3), from the vehicle; NaN where a call had fewer than k
    velocity_m_s: Floats  # (n, 3)
    nominal_m_s2: Floats  # (n, 3): what the controller asked for
    smoothed_m_s2: Floats  # (n, 3): the same after the input low-pass, as the filter reported it
    ned_from_body: Floats  # (n, 3, 3)
    report: Table  # (n,): the debug samples themselves


@dataclass(frozen=True)
class Answer:
    """What the equations give for n calls. What is left out, or is NaN, is not compared."""

    acceleration_m_s2: Floats  # (n, 3), in the body's frame and before the output low-pass
    h: Floats | None = None  # (n,)
    h_slope: Floats | None = None  # (n,): |dh/dv|, which is otherwise found by differences
    view_m_s: Floats | None = None  # (n, 2): h1 and h2
    slack: Floats | None = None  # (n, 2)
    doubt_m_s2: Floats | float = 0.0  # (n,): how far rounding alone may move the acceleration


Equations = Callable[[Calls], Answer]


def misfits(
    equations: Equations,
    record: Record,
    inputs: Inputs,
    rows: Table,
    input_gain: float,
    output_gain: float,
    smooths_in_ned: bool,
) -> dict[str, Floats]:
    """How far each debug sample lies from what the filter's equations give for it."""
    debug, found = record.debug, list[dict[str, Floats]]()
    period_s = np.median(np.diff(debug["time_s"])) if len(debug) > 1 else 0.0
    for part in np.split(rows, np.arange(_BATCH, len(rows), _BATCH)):
        now, before = debug[part], debug[np.maximum(part - 1, 0)]
        attitude = inputs.attitude(now["time_s"])
        turn = (
            attitude.transpose(0, 2, 1) @ inputs.attitude(before["time_s"])
            if smooths_in_ned
            else np.eye(3)
        )
        nominal, answer = (
            _undone(now[column], (turn @ before[column][..., None])[..., 0], gain)
            for column, gain in (("input_frd_m_s2", input_gain), ("output_frd_m_s2", output_gain))
        )
        # The low-passes cannot be undone across a lost sample, or where the filter let all through.
        is_known = now["time_s"] - before["time_s"] < 1.6 * period_s
        is_known &= (now["input_frd_m_s2"] != now["output_frd_m_s2"]).any(axis=1) | (
            input_gain == output_gain
        )
        calls = Calls(
            record.header.parameters,
            inputs.points_frd_m(now["time_s"]),
            np.einsum("nji,nj->ni", attitude, inputs.velocity_ned_m_s(now["time_s"])),
            np.nan_to_num(nominal),
            now["input_frd_m_s2"].astype(float),
            attitude,
            now,
        )
        found.append(_compared(equations, calls, answer, is_known))
        if record.header.sensor_noise != "quiet" and not len(record.given_estimates):
            _allow_for_the_velocity(found[-1], equations, calls, answer, is_known)
    return {name: np.concatenate([part[name] for part in found]) for name in found[0]}


def _undone(smoothed: Floats, previous: Floats, gain: float) -> Floats:
    return np.asarray(previous + (smoothed.astype(float) - previous) / gain)


def _compared(
    equations: Equations, calls: Calls, answer: Floats, is_known: Table
) -> dict[str, Floats]:
    has_points = ~np.isnan(calls.points_m).all(axis=(1, 2))
    wanted, report = _evaluated(equations, calls), calls.report
    error = _distance(answer, wanted.acceleration_m_s2, norms) - wanted.doubt_m_s2
    found = {"solution": np.where(is_known, np.maximum(error, 0), np.nan)}
    found[UNANSWERED] = np.isnan(error).astype(float)
    if wanted.h is not None:
        slope = _slope(equations, calls, wanted.h) if wanted.h_slope is None else wanted.h_slope
        mismatch = _distance(report["h"][:, None], wanted.h[:, None], norms)
        found["h"] = mismatch / (np.abs(slope) + SLOPE_FLOOR)
    if wanted.view_m_s is not None:
        reported = np.column_stack([report["h1_m_s"], report["h2_m_s"]])
        found["view"] = _distance(reported, wanted.view_m_s, _largest)
    if wanted.slack is not None:
        error = _distance(report["slack"], wanted.slack, _largest) - wanted.doubt_m_s2
        found["slack"] = np.where(is_known, np.maximum(error, 0), np.nan)
    return {name: np.where(has_points, values, np.nan) for name, values in found.items()}


def _allow_for_the_velocity(
    found: dict[str, Floats], equations: Equations, calls: Calls, answer: Floats, is_known: Table
) -> None:
    """Lowers the misfits that a velocity within our doubt of it explains. With noisy sensors, the
    telemetry does not tell exactly which one the filter was given.

    While it is told to climb or sink, PX4 gives its controller the derivative of the height in
    place of the estimated vertical velocity. And every second call lies between two samples.
    """
    is_off = np.fmax(found.get("h", np.nan) / _WORTH_M_S, found["solution"] / _WORTH_M_S2) > 1
    if not len(rows := np.flatnonzero(is_off)):
        return
    some = _among(calls, rows)

    def residuals(given: Calls) -> Floats:
        wanted = _evaluated(equations, given)
        of_output = np.where(is_known[rows, None], answer[rows] - wanted.acceleration_m_s2, 0)
        of_h = np.zeros(len(rows)) if wanted.h is None else some.report["h"] - wanted.h
        return np.asarray(np.nan_to_num(np.column_stack([of_h, of_output]), posinf=0, neginf=0))

    down, ahead = some.ned_from_body[:, 2], np.array([1.0, 0, 0])
    for axis, doubt_m_s, names in (
        (down, _CLIMB_DOUBT_M_S, ("h", "solution", "slack")),
        (ahead, _SAMPLING_DOUBT_M_S, ("solution", "slack")),
    ):
        before, velocity_m_s = residuals(some), some.velocity_m_s
        nudged = residuals(replace(some, velocity_m_s=velocity_m_s + _NUDGE_M_S * axis))
        slopes = (before - nudged) / _NUDGE_M_S
        fitted_m_s = (before * slopes).sum(axis=1) / np.maximum((slopes**2).sum(axis=1), 1e-9)
        change_m_s = fitted_m_s.clip(-doubt_m_s, doubt_m_s)[:, None] * axis
        some = replace(some, velocity_m_s=velocity_m_s + change_m_s)
        again = _compared(equations, some, answer[rows], is_known[rows])
        for name in again.keys() & names:
            found[name][rows] = np.minimum(found[name][rows], again[name])
    # A slope says nothing where the QP's active constraints change, so there each velocity is
    # tried. Only the worst calls get that, since many such calls are a fault.
    rows = np.flatnonzero(found["solution"] > _JUMP_M_S2)
    if len(rows := rows[np.argsort(found["solution"][rows])][-_MOST_JUMPS:]):
        tried = np.repeat(rows, len(_DOUBTS_NED_M_S))
        some, changes_m_s = _among(calls, tried), np.tile(_DOUBTS_NED_M_S, (len(rows), 1))
        changes_m_s = np.einsum("nji,nj->ni", some.ned_from_body, changes_m_s)
        some = replace(some, velocity_m_s=some.velocity_m_s + changes_m_s)
        again = _compared(equations, some, answer[tried], is_known[tried])
        np.minimum.at(found["solution"], tried, again["solution"])


def _among(calls: Calls, rows: Table) -> Calls:
    return Calls(**{k: v if k == "parameters" else v[rows] for k, v in vars(calls).items()})


def _distance(reported: Floats, wanted: Floats, size: Callable[[Floats], Floats]) -> Floats:
    """The size of each error: infinite where the filter reports no number, and NaN where the
    equations give none."""
    with np.errstate(invalid="ignore"):
        distance = np.nan_to_num(size(reported - wanted), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(wanted).all(axis=1), distance, np.nan)


def _largest(values: Floats) -> Floats:
    return np.asarray(np.abs(values).max(axis=1))


def _slope(equations: Equations, calls: Calls, h: Floats) -> Floats:
    nudged = (replace(calls, velocity_m_s=calls.velocity_m_s + _NUDGE_M_S * e) for e in np.eye(3))
    with np.errstate(invalid="ignore"):
        changes = [np.asarray(_evaluated(equations, each).h) - h for each in nudged]
    return norms(np.nan_to_num(np.column_stack(changes))) / _NUDGE_M_S


def _evaluated(equations: Equations, calls: Calls) -> Answer:
    """Runs the filter's equations on copies, and validates the answer. They may be the user's
    code."""
    count = len(calls.report)
    shapes = {"acceleration_m_s2": (count, 3), "view_m_s": (count, 2), "slack": (count, 2)}
    # They may work in place, and the same calls are used again.
    copies = {name: copy.copy(value) for name, value in vars(calls).items()}
    try:
        with np.errstate(all="ignore"):
            answer = equations(Calls(**copies))
    except (Exception, SystemExit) as error:
        raise InputError(f"the filter's equations raised {describe_error(error)}") from None
    if not isinstance(answer, Answer):
        raise InputError("the filter's equations must return a cbfgate.Answer")
    arrays = {}
    for name, value in vars(answer).items():
        if value is None and name not in ("acceleration_m_s2", "doubt_m_s2"):
            continue
        try:
            arrays[name] = array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"the filter's equations must give {name} as numbers") from None
        shape = shapes.get(name, (count,))
        if array.shape != shape and (name != "doubt_m_s2" or array.ndim):
            raise InputError(
                f"for {count} calls, the filter's equations must give {name} the shape {shape}, "
                f"and not {array.shape}"
            )
    return Answer(**arrays)


def describe_error(error: BaseException) -> str:
    """For an error in a team's own code: what it is, and the last line of theirs that ran."""
    others = ("<", str(assets.PACKAGE), *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(others)]
    place = f" ({theirs[-1].filename}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
