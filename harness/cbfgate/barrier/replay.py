"""The points that a filter should hold after each chunk that it was sent."""

from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats, Table
from cbfgate.link.messages import POINTS_PER_CHUNK

POINT_LIFE_S = 1.0
_MAX_POINTS = 200
_LONGEST_FRAME_S = 0.2


@dataclass(frozen=True)
class Store:
    """Row k is the state after k chunks. `source` indexes the chunks' points laid end to end, and
    is -1 for an empty slot."""

    source: Table  # (chunks + 1, slots)

    @classmethod
    def replay(cls, chunks: Table, hardened: bool) -> "Store":
        slots = int(min(_MAX_POINTS, max(1, chunks["total"].max(initial=0))))
        source = np.full((len(chunks) + 1, slots), -1, dtype=np.int32)
        last_s = -np.inf
        for k, chunk in enumerate(chunks):
            row = source[k + 1]
            if chunk["time_s"] - last_s <= POINT_LIFE_S:
                row[:] = source[k]
            last_s = chunk["time_s"]
            total, first = int(chunk["total"]), int(chunk["index"]) * POINTS_PER_CHUNK
            count = max(0, min(int(chunk["count"]), POINTS_PER_CHUNK, total - first))
            points = np.arange(count)
            if hardened:
                places = first + points
                valid = np.isfinite(chunk["points_frd_m"][:count]).all(axis=1)
                points, places = points[valid], places[valid]
                is_lone_empty = total == 0 and (k == 0 or chunks[k - 1]["total"] > 0)
                if first + count >= total and not is_lone_empty:
                    row[total:] = -1
            else:  # the fork shortens its list at once, and leaves no gap in it
                row[total:] = -1
                places = min(first, int((row >= 0).sum())) + points
            row[places[places < slots]] = k * POINTS_PER_CHUNK + points[places < slots]
        return cls(source)


def frame_starts_s(chunks: Table) -> Floats:
    """For each chunk, when the first chunk of its frame was sent."""
    starts_s = np.empty(len(chunks))
    seen: set[int] = set()
    start_s, total = -np.inf, 0
    for k, (time_s, index, frame_total) in enumerate(chunks[["time_s", "index", "total"]].tolist()):
        is_complete = len(seen) * POINTS_PER_CHUNK >= total
        if (
            is_complete
            or index in seen
            or frame_total != total
            or time_s - start_s > _LONGEST_FRAME_S
        ):
            seen, start_s, total = set(), time_s, frame_total
        seen.add(index)
        starts_s[k] = start_s
    return starts_s
