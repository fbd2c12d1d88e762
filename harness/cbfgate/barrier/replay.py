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
    """The points that a filter holds: row k is the state after k chunks. `source` indexes the
    chunks' points laid end to end, and is -1 for an empty slot."""

    source: Table  # (chunks + 1, slots)

    @classmethod
    def replay(
        cls,
        chunks: Table,
        hardened: bool,
        most_points: int = _MAX_POINTS,
        point_life_s: float = POINT_LIFE_S,
    ) -> "Store":
        slots = int(min(most_points, max(1, chunks["total"].max(initial=0))))
        source = np.full((len(chunks) + 1, slots), -1, dtype=np.int32)
        numbers = np.arange(len(chunks) * POINTS_PER_CHUNK, dtype=np.int32)
        is_finite = np.isfinite(chunks["points_frd_m"]).all(axis=2)
        row, last_s, last_total, held = source[0].copy(), -np.inf, 1, 0
        heads = chunks[["time_s", "index", "count", "total"]].tolist()
        for k, (time_s, index, count, total) in enumerate(heads):
            if time_s - last_s > point_life_s:
                row[:], held = -1, 0
            first, start = index * POINTS_PER_CHUNK, k * POINTS_PER_CHUNK
            count = max(0, min(count, POINTS_PER_CHUNK, total - first))
            if hardened:
                if first + count >= total and not (total == 0 and last_total > 0):
                    row[total:] = -1  # but not for a lone empty frame
                count = max(0, min(count, slots - first))
                new = numbers[start : start + count]
                np.copyto(row[first : first + count], new, where=is_finite[k, :count])
            else:  # the authors' filter shortens its list at once, and leaves no gap in it
                if held > total:
                    row[total:], held = -1, total
                first = min(first, held)
                count = min(count, slots - first)
                row[first : first + count] = numbers[start : start + count]
                held = max(held, first + count)
            source[k + 1], last_s, last_total = row, time_s, total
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
