"""Where a record gives the checks nothing to go by: an idle filter, lost reports, a bad feed."""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.checks.result import Measure, finding
from cbfgate.config import _measures
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import Record

NEVER_RAN = "the filter never ran: it was switched off, or was sent no points"


def never_ran() -> Measure:
    return finding("inconclusive", NEVER_RAN, id=_measures.NEVER_RAN)


def unreported_s(record: Record) -> Floats:
    """The control steps in the air for which the filter sent no debug message."""
    steps_s, reported_s = record.commands["time_s"], record.debug["time_s"]
    if not len(reported_s) or len(record.given_estimates):  # a companion filter has its own steps
        return np.empty(0)
    steps_s = steps_s[record.is_aloft(steps_s) & (steps_s < reported_s[-1])]
    following_s = reported_s[np.searchsorted(reported_s, steps_s - 1e-3)]
    return np.asarray(steps_s[following_s > steps_s + 1e-3])


def malformed_s(record: Record) -> Floats:
    """When a chunk was sent that no sender of this filter's should send."""
    chunks, takes_empty = record.chunks, bool(record.header.feed.get("send_empty_frames"))
    count, total = chunks["count"].astype(int), chunks["total"].astype(int)
    is_bad = (count > POINTS_PER_CHUNK) | (
        chunks["index"] * np.int64(POINTS_PER_CHUNK) + count > total
    )
    is_bad |= ~np.isfinite(chunks["points_frd_m"]).all(axis=(1, 2))
    if record.header.camera and not takes_empty:
        is_bad |= total == 0
    return np.asarray(chunks["time_s"][is_bad])
