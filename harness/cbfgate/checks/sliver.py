"""Whether a miss followed a sliver: a last picture that caught only a far corner of an obstacle.

A filter that keeps one frame then steers as if the obstacle were further off than it is.
"""

import numpy as np

from cbfgate.base.arrays import norms
from cbfgate.checks.result import Measure
from cbfgate.record.data import Record

_JUMP_M = 0.05  # an edge that slides out of view in a slow climb recedes less in one picture
_FELT_FOR_S = 2.5  # the frame is kept for 1 s, and the vehicle then coasts


def _sliver_before_s(record: Record, miss: Measure) -> float | None:
    """The time of the sliver that both the start and the worst of the miss follow, if any."""
    if miss.first_miss_s is None or miss.time_s is None:
        return None
    ranges_m, times_s = norms(record.pictures["nearest_frd_m"]), record.pictures["time_s"]
    is_sliver = (np.diff(ranges_m)[:-1] > _JUMP_M) & np.isnan(ranges_m[2:])
    slivers_s = times_s[1:-1][is_sliver]
    felt_s = slivers_s[(slivers_s <= miss.first_miss_s) & (miss.time_s <= slivers_s + _FELT_FOR_S)]
    return float(felt_s[-1]) if len(felt_s) else None
