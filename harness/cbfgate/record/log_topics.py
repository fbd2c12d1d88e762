"""A log's topics, on a clock that can be trusted."""

from typing import Any

import numpy as np

from cbfgate.base.arrays import Floats, Mask, Table

Topic = dict[str, Any]
_CLUSTER_GAP_S = 5.0
_WILD_S = 1.0


class Topics:
    """A log's topics by name, each with a repaired `time_s`. A sample with a wild timestamp keeps
    its values, and takes the time of its neighbour."""

    def __init__(self, log: Any) -> None:
        raw = {topic.name: topic.data for topic in log.data_list if topic.multi_id == 0}
        stamps_s = {name: data["timestamp"] / 1e6 for name, data in raw.items()}
        self.start_s, self.end_s = _span_s(list(stamps_s.values()))
        self.wild: dict[str, int] = {}
        self.lost: list[str] = []  # those with no usable timestamp at all
        self._topics: dict[str, Topic] = {}
        for name, logged_s in stamps_s.items():
            if (logged_s > self.end_s).all():
                self.lost.append(name)
                continue
            times_s = _repaired_s(logged_s, self.end_s)
            if count := int((np.abs(times_s - logged_s) > _WILD_S).sum()):
                self.wild[name] = count
            self._topics[name] = {**raw[name], "time_s": times_s}

    def __getitem__(self, name: str) -> Topic:
        """The topic's columns by field, or an empty dict if it was not logged."""
        return self._topics.get(name, {})

    def at(self, name: str, field: str, times_s: Floats, default: float = 0.0) -> Table:
        """The latest value at each time."""
        if field not in (topic := self[name]):
            return np.full(len(times_s), default)
        rows = np.searchsorted(topic["time_s"], times_s, "right") - 1
        return np.asarray(topic[field][rows.clip(min=0)])

    def flag(self, name: str, field: str, times_s: Floats, default: bool = False) -> Mask:
        return self.at(name, field, times_s, default).astype(bool)

    def columns(self, name: str, field: str, count: int) -> Floats:
        return np.column_stack([self[name][f"{field}[{index}]"] for index in range(count)])


def _span_s(stamps_s: list[Floats]) -> tuple[float, float]:
    """The log's start and end, leaving out stray times at which few topics were logged."""
    if not stamps_s:
        return 0.0, 0.0
    every_s = np.sort(np.concatenate(stamps_s))
    breaks = np.flatnonzero(np.diff(every_s) > _CLUSTER_GAP_S)
    firsts_s, lasts_s = every_s[[0, *breaks + 1]], every_s[[*breaks, -1]]
    votes = np.zeros(len(firsts_s))
    for times_s in stamps_s:
        votes[np.unique(np.searchsorted(firsts_s, times_s, "right") - 1)] += 1
    sizes = np.diff([-1, *breaks, len(every_s) - 1])
    sound = np.flatnonzero((votes > votes.max() / 2) & (sizes > 0.001 * sizes.max()))
    if not len(sound):
        sound = np.array([sizes.argmax()])
    return float(firsts_s[sound[0]]), float(lasts_s[sound[-1]])


def _repaired_s(logged_s: Floats, end_s: float) -> Floats:
    is_sound = logged_s <= end_s
    rows = np.maximum.accumulate(np.where(is_sound, np.arange(len(logged_s)), is_sound.argmax()))
    times_s = logged_s[rows]
    if len(times_s) > 2:  # the median of three changes nothing that is in order
        times_s[0] = min(times_s[0], times_s[2])
        times_s[1:-1] = np.median([times_s[:-2], times_s[1:-1], times_s[2:]], axis=0)
    return np.maximum.accumulate(times_s)


def stretches(mask: Mask) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.concatenate([[0], mask, [0]])))
    return [slice(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True)]
