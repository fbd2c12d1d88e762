"""A flight of the hardened filter, held against the stopping rule of docs/stopping.md.

The check is one-sided: the output must meet the constraint of every point of the latest frame, and
may be as much more careful as it likes. Whether it is too careful shows in the scenarios' goals.
"""

import numpy as np

from cbfgate.barrier.stopping import Rows, StoppingRule
from cbfgate.base.arrays import Floats, Table
from cbfgate.filters._latest_frame import LatestFrame
from cbfgate.filters.comparison import SLOPE_FLOOR
from cbfgate.filters.solver import Commands
from cbfgate.record.data import Record

_BATCH = 256
_FRESH_S = 0.3  # later, it may be braking for a dead camera
_AT_CLAMP = 0.97


def misfits(record: Record, scene: LatestFrame, rows: Table) -> dict[str, Floats]:
    """How far each debug sample breaks the stopping rule for the points of the latest frame."""
    given, times_s = record.header.parameters, record.debug["time_s"][rows]
    rule = StoppingRule.from_parameters(given)
    commands = Commands.recover(record, scene, rows, scene.point_age_s(times_s))
    samples, clamps = commands.samples, commands.clamps_m_s2
    attitude, velocity = scene.attitude(times_s), scene.velocity_ned_m_s(times_s)
    answer = np.einsum("nij,nj->ni", attitude, commands.answer_m_s2)

    # Where PX4's threads ran freely, the newest chunk may still have been in the queue.
    unread = (0, 1) if record.header.unrepeatable else (0,)
    found = np.empty((len(unread), 3, len(times_s)))
    for part in (slice(start, start + _BATCH) for start in range(0, len(times_s), _BATCH)):
        for queued in unread:
            points_m = scene.binding_m(times_s[part], queued)
            # Constraints that contradict each other give way, but never that to stop closing in.
            needed = rule._for_stopping(points_m, velocity[part])
            short = _shortfall_m_s2(needed, commands.answer_m_s2[part], attitude[part], clamps)
            found[queued, :, part] = *rule.h(points_m, velocity[part]), short
    highest_h, slope = found[:, :2].max(axis=0)
    surplus_m_s = np.nan_to_num(samples["h"] - highest_h, nan=np.inf) / (slope + SLOPE_FLOOR)

    edges_ned = _view_normals_ned(attitude, given["CBF_FOV_DEG"])
    view_m_s = np.einsum("nij,nj->ni", edges_ned, velocity)
    unmet = -given["CBF_FOV_ALPHA"] * view_m_s - np.einsum("nij,nj->ni", edges_ned, answer)
    slack = np.abs(samples["slack"] - np.maximum(unmet, 0)).max(axis=1)
    reported_m_s = np.column_stack([samples["h1_m_s"], samples["h2_m_s"]])
    if "CBF_CREEP_SPEED" not in given:  # up to release 07b826f, it raised them as far as 0
        view_m_s = reported_m_s.clip(view_m_s, np.maximum(view_m_s, 0))
    return {
        "h": np.where(np.isfinite(velocity).all(axis=1), np.maximum(surplus_m_s, 0), np.nan),
        "shortfall": found[:, 2].min(axis=0),
        "view": np.abs(view_m_s - reported_m_s).max(axis=1),
        "slack": np.where(commands.point_age_s < _FRESH_S, slack, np.nan),
        "excess": commands.excess_m_s2(),
    }


def _shortfall_m_s2(
    rows: Rows, answer_frd: Floats, ned_from_body: Floats, clamps_m_s2: Floats
) -> Floats:
    """By how much the answer breaks the worst constraint, where the clamps left it a choice."""
    towards_frd = rows.towards_ned @ ned_from_body
    along_m_s2 = np.einsum("nki,ni->nk", towards_frd, answer_frd)
    short_m_s2 = along_m_s2 - np.maximum(rows.most_m_s2, -(towards_frd**2) @ clamps_m_s2)
    is_at_clamp = (np.abs(answer_frd) > _AT_CLAMP * clamps_m_s2).any(axis=1, keepdims=True)
    short_m_s2[is_at_clamp & (along_m_s2 < 0)] = 0
    return np.asarray(np.fmax.reduce(short_m_s2, axis=1, initial=0))


def _view_normals_ned(attitude: Floats, half_angle_deg: float) -> Floats:
    """The normals (n, 2, 3) of the view's upright edges. With no view to keep to, they are zero."""
    half_rad = np.radians(half_angle_deg)
    nose = np.exp(1j * np.arctan2(attitude[:, 1, 0], attitude[:, 0, 0]))[:, None]
    turned = nose * (np.sin(half_rad) + 1j * np.cos(half_rad) * np.array([1, -1])) * (half_rad > 0)
    return np.stack([turned.real, turned.imag, 0 * turned.real], -1)
