"""Each solid with the states relative to it. The checks now measure a site as one surface."""

from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.record.data import Obstacle, Record


def exposures(record: Record, grace_s: float = 0.0) -> Iterator[tuple[Obstacle, Table]]:
    times_s = record.truth["time_s"]
    for obstacle in record.obstacles:
        is_floor = obstacle.role == "floor"
        from_s = max(record.airborne_s, obstacle.from_s) if is_floor else obstacle.from_s + grace_s
        first, last = np.searchsorted(times_s, [from_s, obstacle.until_s])
        if obstacle.role != "visual" and first < last:
            states = record.truth[first:last].copy()
            states["position_ned_m"] -= obstacle.travel_m(states["time_s"])
            states["velocity_ned_m_s"] -= obstacle.velocity_ned_m_s
            yield obstacle, states
