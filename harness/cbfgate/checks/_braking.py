"""Whether PX4 flew the braking that the filter asked for, or cut it with a limit of its own."""

from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import Table, lasting, norms
from cbfgate.checks.result import Measure, bounded
from cbfgate.config._measures import AGREEMENT
from cbfgate.config.settings import Limits
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record
from cbfgate.world.vehicle import GRAVITY_M_S2

_CORRECTING_M_S2 = 0.5
_FULL_BRAKING_M_S2 = 3.0  # the paper's clamp; no filter counts on more
_LASTING_SAMPLES = 12  # a tenth of a second


def lost_braking(record: Record, inputs: Inputs, rows: Table, limits: Limits) -> Iterator[Measure]:
    """By how much the level acceleration of the commanded tilt falls short of the filter's output,
    while that slows the vehicle down. PX4's limits on tilt and thrust come after the filter."""
    samples, commands = record.debug[rows], record.commands
    if not (len(commands) and len(rows)):
        return
    times_s = samples["time_s"]
    commands = commands[
        np.searchsorted(commands["time_s"], times_s - 1e-3).clip(max=len(commands) - 1)
    ]
    output = np.einsum("nij,nj->ni", inputs.attitude(times_s), samples["output_frd_m_s2"])
    wanted, down = output[:, :2], commands["down_ned"]
    # In a climb the same tilt gives more. In a descent PX4 may plan the tilt as for a hover.
    lift_m_s2 = np.maximum(GRAVITY_M_S2, GRAVITY_M_S2 - output[:, 2])
    along = np.einsum("ni,ni->n", -down[:, :2] / down[:, 2:], wanted) / np.maximum(
        norms(wanted), 1e-6
    )
    lost_m_s2 = np.minimum(norms(wanted), _FULL_BRAKING_M_S2) - along * lift_m_s2
    is_braking = np.einsum("ni,ni->n", wanted, inputs.velocity_ned_m_s(times_s)[:, :2]) < 0
    is_braking &= norms(samples["output_frd_m_s2"] - samples["input_frd_m_s2"]) > _CORRECTING_M_S2
    is_braking &= (np.abs(commands["time_s"] - times_s) < 1e-3) & (lost_m_s2 > 0)
    id_, values = (
        AGREEMENT["braking"],
        lasting(np.where(is_braking, lost_m_s2, 0), _LASTING_SAMPLES),
    )
    label = id_.removeprefix("agreement: ")
    yield bounded(label, values, times_s, limits.agreement_m_s2, "m/s^2", at_least=False, id=id_)
