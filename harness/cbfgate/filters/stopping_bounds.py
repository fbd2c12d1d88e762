"""A flight of the hardened filter, held against the stopping rule of docs/stopping.md.

The output must meet the row of every point of the latest frame. It may differ from what was wanted
only where a row stands in the way: of such a point, or of anything that `Surroundings` allows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cbfgate.barrier.program import corrections_m_s2
from cbfgate.barrier.stopping import _LEVEL, Rows, StoppingRule
from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.filters.comparison import SLOPE_FLOOR
from cbfgate.filters.solver import Commands
from cbfgate.filters.surroundings import Surroundings
from cbfgate.record.data import Record

_BATCH = 256
_SPELL_S = 0.25  # the most suspect call of each is held against all that the filter may avoid
_SUSPECT_M_S2, _SUSPECT_M_S = 0.1, 0.03
_FRESH_S = 0.3  # later, it may be braking for a dead camera
_AGAINST = 0.02  # the least cosine at which a row can stand in the way
_LONGEST_STEP_BACK_M, _STEP_BACK_GAIN, _HELD_BELOW_M_S = 3.0, 3.0, 0.35


class _Call(NamedTuple):
    """Vectors are in NED."""

    time_s: float
    ned_from_body: Floats
    velocity_m_s: Floats
    answer_m_s2: Floats
    clamps_m_s2: Floats  # along the body's axes


def misfits(record: Record, scene: Surroundings, rows: Table) -> dict[str, Floats]:
    given, times_s = record.header.parameters, record.debug["time_s"][rows]
    rule = StoppingRule.from_parameters(given)
    commands = Commands.recover(record, scene, rows, scene.point_age_s(times_s))
    samples, clamps = commands.samples, commands.clamps_m_s2
    attitude, velocity = scene.attitude(times_s), scene.velocity_ned_m_s(times_s)
    answer = np.einsum("nij,nj->ni", attitude, commands.answer_m_s2)

    # Where PX4's threads ran freely, the newest chunk may still have been in the queue.
    unread = (0, 1) if record.header.unrepeatable else (0,)
    state = times_s, attitude, velocity, answer
    highest_h, slope, shortfall = _against_the_frame(rule, scene, *state, clamps, unread)
    surplus_m_s = np.nan_to_num(samples["h"] - highest_h, nan=np.inf) / (slope + SLOPE_FLOOR)

    edges_ned = _view_normals_ned(attitude, given["CBF_FOV_DEG"])
    view_m_s = np.einsum("nij,nj->ni", edges_ned, velocity)
    is_fresh = commands.point_age_s < _FRESH_S
    wanted = _wanted_m_s2(commands, attitude, edges_ned, view_m_s, given)
    corrections = np.where(is_fresh, norms(wanted - answer), np.nan)
    gains = np.array([given[f"CBF_QP_GAIN_{axis}"] for axis in "XYZ"])

    def call(row: int) -> _Call:
        return _Call(times_s[row], attitude[row], velocity[row], answer[row], clamps)

    h = np.where(np.isfinite(velocity).all(axis=1), np.maximum(surplus_m_s, 0), np.nan)
    found = {"shortfall": np.minimum(shortfall, _SUSPECT_M_S2)}
    found["needless"] = np.minimum(corrections, 0)
    for row in _most_suspect(times_s, -surplus_m_s, _SUSPECT_M_S):
        points_m = np.vstack([scene.maybe_remembered_m(times_s[row]), _frame_m(scene, call(row))])
        lowest_h, steepest = rule.h(points_m, velocity[row])
        h[row] = max(lowest_h - samples["h"][row], 0) / (max(steepest, slope[row]) + SLOPE_FLOOR)
    for row in _most_suspect(times_s, shortfall, _SUSPECT_M_S2):
        found["shortfall"][row] = shortfall[row] - _given_way_m_s2(rule, scene, call(row))
    for row in _most_suspect(times_s, corrections, _SUSPECT_M_S2):
        possible = _possible_rows(rule, scene, call(row))
        wishes = [wanted[row], *_step_back_m_s2(scene, call(row), wanted[row], given)]
        found["needless"][row] = min(_needless_m_s2(possible, call(row), w, gains) for w in wishes)

    unmet = -given["CBF_FOV_ALPHA"] * view_m_s - np.einsum("nij,nj->ni", edges_ned, answer)
    slack = np.abs(samples["slack"] - np.maximum(unmet, 0)).max(axis=1)
    # Outside the view it reports its margin to unseen space, if that is the greater, up to 0.
    reported_m_s = np.column_stack([samples["h1_m_s"], samples["h2_m_s"]])
    off_view_m_s = np.maximum(view_m_s - reported_m_s, reported_m_s - np.maximum(view_m_s, 0))
    found |= {
        "h": h,
        "view": off_view_m_s.max(axis=1).clip(min=0),
        "slack": np.where(is_fresh, slack, np.nan),
    }
    is_unknown = scene._may_lack_velocity(times_s)
    found = {name: np.where(is_unknown, np.nan, values) for name, values in found.items()}
    return found | {"excess": commands.excess_m_s2()}


def _against_the_frame(
    rule: StoppingRule,
    scene: Surroundings,
    times_s: Floats,
    attitude: Floats,
    velocity: Floats,
    answer: Floats,
    clamps: Floats,
    unread: tuple[int, ...],
) -> Floats:
    """(3, n): the highest h that the latest frame allows, its slope, and the worst shortfall."""
    found = np.empty((len(unread), 3, len(times_s)))
    for start in range(0, len(times_s), _BATCH):
        part = slice(start, start + _BATCH)
        for queued in unread:
            points_m = scene.binding_m(times_s[part], queued)
            rows = _within_reach(rule.for_seen(points_m, velocity[part]), attitude[part], clamps)
            worst = np.fmax.reduce(-rows.room_m_s2(answer[part]), axis=1, initial=0)
            found[queued, :, part] = *rule.h(points_m, velocity[part]), worst
    return np.array([*found[:, :2].max(axis=0), found[:, 2].min(axis=0)])


def _within_reach(rows: Rows, ned_from_body: Floats, clamps: Floats) -> Rows:
    """No row asks for more than the clamps give straight away from its point."""
    reach = (rows.towards_ned @ ned_from_body) ** 2 @ clamps
    return Rows(rows.towards_ned, np.maximum(rows.most_m_s2, -reach))


def _most_suspect(times_s: Floats, values: Floats, least: float) -> list[int]:
    """The row with the greatest value in each spell of time, if that is over `least`."""
    rows = np.flatnonzero(values > least)
    rows = rows[np.argsort(-values[rows], kind="stable")]
    return list(rows[np.unique(times_s[rows] // _SPELL_S, return_index=True)[1]].tolist())


def _frame_m(scene: Surroundings, call: _Call) -> Floats:
    """(k, 3), with and without the newest chunk, and with one point that is out of reach."""
    points_m = np.vstack([scene.frame_m(np.array([call.time_s]), queued)[0] for queued in (0, 1)])
    return np.vstack([points_m[~np.isnan(points_m[:, 0])], (1e3, 0, 0)])


def _possible_rows(rule: StoppingRule, scene: Surroundings, call: _Call) -> Rows:
    time_s, velocity = call.time_s, call.velocity_m_s
    seen_m = _frame_m(scene, call), scene.maybe_remembered_m(time_s), scene.maybe_ceilings_m(time_s)
    unseen_m, axes = scene.maybe_unseen_m(time_s), call.ned_from_body.T
    parts = [
        rule.for_seen(np.vstack(seen_m), velocity),
        rule.for_unseen(unseen_m, velocity),
        rule.for_unseen_in_a_turn(unseen_m, velocity),
        Rows(np.vstack([axes, -axes]), np.tile(call.clamps_m_s2, 2)),
    ]
    return Rows(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _given_way_m_s2(rule: StoppingRule, scene: Surroundings, call: _Call) -> float:
    """Rows that contradict each other, or a clamp, all give way by the same amount."""
    frame = rule.for_seen(_frame_m(scene, call), call.velocity_m_s)
    frame = _within_reach(frame, call.ned_from_body, call.clamps_m_s2)
    room = frame.room_m_s2(call.answer_m_s2)
    worst = frame.towards_ned[room.argmin()]
    possible = _possible_rows(rule, scene, call)
    others = possible.room_m_s2(call.answer_m_s2)
    others[-6:] = np.where(others[-6:] < _SUSPECT_M_S2, -np.inf, 0)  # a clamp never gives way
    opposed = others[possible.towards_ned @ worst < -_AGAINST]
    return float(np.clip(-opposed.min(initial=0), 0, -room.min()))


def _needless_m_s2(possible: Rows, call: _Call, wanted_m_s2: Floats, gains: Floats) -> float:
    """How far the answer could move towards what was wanted, on the level or up and down, before
    any row stood in the way."""
    withheld = wanted_m_s2 - call.answer_m_s2
    pull = call.ned_from_body @ (gains * (withheld @ call.ned_from_body)) / gains.max()
    room, free = possible.room_m_s2(call.answer_m_s2), [0.0]
    for part in (pull * _LEVEL, pull * (1 - _LEVEL)):
        size = float(np.linalg.norm(part))
        free.append(room[possible.towards_ned @ part > _AGAINST * size].min(initial=size))
    return max(free)


def _step_back_m_s2(
    scene: Surroundings, call: _Call, wanted_m_s2: Floats, given: Mapping[str, float]
) -> list[Floats]:
    """What it wants while it steps back, if it has lately stood still."""
    if (speed_m_s := given["CBF_BACK_SPEED"]) <= 0:
        return []
    lately_s = call.time_s - np.arange(0, min(_LONGEST_STEP_BACK_M / speed_m_s, 60) + 0.1, 0.05)
    if not (norms(scene.velocity_ned_m_s(lately_s) * _LEVEL) < _HELD_BELOW_M_S).any():
        return []
    error_m_s = -speed_m_s * call.ned_from_body[:, 0] - call.velocity_m_s
    return [wanted_m_s2 * (1 - _LEVEL) + _STEP_BACK_GAIN * error_m_s * _LEVEL]


def _wanted_m_s2(
    commands: Commands,
    attitude: Floats,
    edges_ned: Floats,
    view_m_s: Floats,
    given: Mapping[str, float],
) -> Floats:
    """(n, 3) in NED: the command, clamped, and then bent to keep the velocity in view."""
    nominal = commands.nominal_m_s2.clip(-commands.clamps_m_s2, commands.clamps_m_s2)
    edges = edges_ned @ attitude
    unmet = -given["CBF_FOV_ALPHA"] * view_m_s - np.einsum("nij,nj->ni", edges, nominal)
    gains = np.array([given[f"CBF_QP_GAIN_{axis}"] for axis in "XYZ"])
    if given["CBF_FOV_DEG"] > 0 and (gains > 0).all():
        rows = np.concatenate([np.zeros_like(edges[:, :1]), edges], axis=1)
        bounds = np.column_stack([np.full(len(unmet), -np.inf), np.nan_to_num(unmet)])
        nominal = nominal + corrections_m_s2(rows, bounds, gains, given["CBF_FOV_SLACK"] / 2)
    return np.asarray(np.einsum("nij,nj->ni", attitude, nominal))


def _view_normals_ned(attitude: Floats, half_angle_deg: float) -> Floats:
    """(n, 2, 3). The edges stand upright. With no view to keep to, they are zero."""
    half_rad = np.radians(half_angle_deg)
    nose = np.exp(1j * np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0]))[:, None]
    turned = nose * (np.sin(half_rad) + 1j * np.cos(half_rad) * np.array([1, -1])) * (half_rad > 0)
    return np.stack([turned.real, turned.imag, 0 * turned.real], -1)
