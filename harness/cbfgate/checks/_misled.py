"""How far the noise in PX4's velocity estimate pulls a filter's h down, worked out from the truth.

The filter predicts how h changes from the estimate, while the points come nearer at the true speed.
For the paper's barrier, a point at distance d that is neared b m/s faster than estimated lowers h
by 2 |pole| d b each second, and h drops by 2 d b when the estimate catches up.
"""

from itertools import accumulate

import numpy as np

from cbfgate.base.arrays import Floats, Table, interpolate, norms
from cbfgate.config.settings import Limits
from cbfgate.record.data import Record

_RECOVERY_S = 1.0  # of an h that has fallen below 0
_MOST = 0.6  # so the limit is never looser than that of a real log
_CORRECTING_M_S2 = 0.2


def h_lost_to_noise(record: Record, samples: Table, limits: Limits) -> Floats:
    """The h that noise has cost at each sample. It is 0 with quiet sensors or strict limits."""
    times_s, truth, estimate = samples["time_s"], record.truth, record.estimate
    is_noisy = record.header.sensor_noise != "quiet" and limits.min_h < 0
    if not (is_noisy and len(times_s) > 1 and len(estimate) and len(record.pictures)):
        return np.zeros(len(times_s))
    error_m_s = interpolate(times_s, truth["time_s"], truth["velocity_ned_m_s"])
    error_m_s -= interpolate(times_s, estimate["time_s"], estimate["velocity_ned_m_s"])
    # The filter holds back what is towards the points that decide h.
    withheld = samples["input_frd_m_s2"] - samples["output_frd_m_s2"]
    towards = np.einsum("nij,nj->ni", record.ned_from_body(times_s), withheld)
    towards /= np.maximum(norms(towards), _CORRECTING_M_S2)[:, None]
    seen = record.pictures[np.maximum(np.searchsorted(record.pictures["time_s"], times_s) - 1, 0)]
    lever = np.nan_to_num(
        2 * norms(seen["nearest_frd_m"]) * np.einsum("ni,ni->n", error_m_s, towards)
    )
    share = float(np.median(np.diff(times_s))) / _RECOVERY_S
    recent = np.array(
        [*accumulate(lever.tolist(), lambda was, now: was + share * (now - was), initial=0.0)][1:]
    )
    return np.asarray((-limits.nu1_pole * _RECOVERY_S * recent + recent - lever).clip(0, _MOST))
