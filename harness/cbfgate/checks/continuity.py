"""The filter ran on every control step, and what it put out is what the controller flew."""

import numpy as np

from cbfgate.base.arrays import Floats, Table, norms
from cbfgate.checks.result import Measure, finding
from cbfgate.config import _measures
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record
from cbfgate.world.vehicle import GRAVITY_M_S2

_UNLIMITED_TILT = 0.2  # as a tangent; beyond it, PX4's limits on tilt and thrust may cut in
_UNLIMITED_CLIMB_G = 0.1
_STILL_M_S = 1e-3
_AT_THE_EDGE_H, _LEAST_CALLS_AT_THE_EDGE = 0.2, 100


def lapses(record: Record, reference: Inputs, rows: Table) -> list[Measure]:
    """Failures of a filter that stayed idle, or echoed its output as its input. `rows` are the
    samples for which it held points. An idle filter repeats its last report."""
    idle_s = record.debug["time_s"][rows[~record.has_changed[rows]]]
    if record.header.camera and not record.header.camera.noise_m:  # then its input can repeat too
        idle_s = idle_s[norms(reference.velocity_ned_m_s(idle_s)) > _STILL_M_S]
    label = f"the filter did not run in {len(idle_s)} control steps, though it held points"
    idle = [finding("fail", label, float(time_s), id=_measures.IDLE) for time_s in idle_s[:1]]
    return idle + _echoes(record.debug[rows[record.has_changed[rows]]])


def _echoes(samples: Table) -> list[Measure]:
    """A failure if the reported input always equals the output, which would fit any equations."""
    at_the_edge_s = samples["time_s"][samples["h"] < _AT_THE_EDGE_H]
    is_echo = np.array_equal(samples["input_frd_m_s2"], samples["output_frd_m_s2"])
    if not is_echo or len(at_the_edge_s) < _LEAST_CALLS_AT_THE_EDGE:
        return []
    label = "the reported input and output are the same in every call, though h came to its limit"
    return [finding("fail", label, float(at_the_edge_s[0]), id=_measures.ECHO)]


def departures_m_s2(record: Record, reference: Inputs, samples: Table) -> Floats:
    """How far the controller's acceleration, or the tilt that it asks for, lies from the output.
    NaN where PX4 did not report them."""
    commands, times_s = record.commands, samples["time_s"]
    if not len(commands):
        return np.full(len(samples), np.nan)
    commands = commands[
        np.searchsorted(commands["time_s"], times_s - 1e-3).clip(max=len(commands) - 1)
    ]
    output = np.einsum("nij,nj->ni", reference.attitude(times_s), samples["output_frd_m_s2"])
    departure = np.nan_to_num(norms(commands["acceleration_ned_m_s2"] - output), nan=np.inf)

    # PX4 plans the tilt with or without the vertical part (MPC_ACC_DECOUPLE).
    down = commands["down_ned"]
    slope, wanted = -down[:, :2] / down[:, 2:], output[:, :2]
    lifts = (GRAVITY_M_S2, GRAVITY_M_S2 - output[:, 2:])
    off_tilt = np.minimum(*(norms(slope * lift - wanted) for lift in lifts))
    shortened = slope * (norms(wanted) / np.maximum(norms(slope), 1e-6))[:, None]
    is_cut = (norms(slope) > _UNLIMITED_TILT) & (norms(slope) * GRAVITY_M_S2 < norms(wanted))
    # At full thrust it keeps a horizontal margin and gives up lift, at most what exceeds a hover.
    steeper = norms(slope) * GRAVITY_M_S2 / np.maximum(norms(wanted), 1e-6)
    climb_g = -output[:, 2] / GRAVITY_M_S2
    is_cut |= (climb_g > _UNLIMITED_CLIMB_G) & (steeper > 1) & (steeper < 1 + climb_g)
    off_tilt = np.where(is_cut, norms(shortened - wanted), off_tilt)
    return np.where(
        np.abs(commands["time_s"] - times_s) < 1e-3, np.fmax(departure, off_tilt), np.nan
    )
