"""A flight's track, clearance and h, thinned to what a baseline keeps and a plot needs."""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.checks._exposure import exposures_of
from cbfgate.config.settings import Section
from cbfgate.record.data import Record

_OUTLINE_SAMPLES = 100

Series = list[float | None]


class Outline(Section):
    """A flight's track, clearance and h at a few times. Each value of clearance and h is the least
    until the next time, so that no dip is lost."""

    time_s: Series
    north_m: Series
    east_m: Series
    up_m: Series
    clearance_m: Series
    h: Series


def outline(record: Record, samples: int = _OUTLINE_SAMPLES) -> Outline | None:
    if not record.airborne_s < record.end_s:
        return None
    times_s = np.linspace(record.airborne_s, record.end_s, samples)
    north, east, down = record.position_ned_m(times_s).T
    clearance_m = np.full(samples, np.nan)
    for exposure in exposures_of(record):
        series = exposure.states["time_s"], exposure.nearest.distance_m
        clearance_m = np.fmin(clearance_m, least_in_bins(times_s, *series))
    h = least_in_bins(times_s, record.live_debug["time_s"], record.live_debug["h"])
    columns = map(to_series, (times_s, north, east, -down, clearance_m, h))
    return Outline(**dict(zip(Outline.model_fields, columns, strict=True)))


def to_series(values: Floats) -> Series:
    """The values rounded for JSON, with None for each that is not finite."""
    rounded = np.asarray(values, float).round(3)
    return list(np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)))


def least_in_bins(edges_s: Floats, times_s: Floats, values: Floats) -> Floats:
    """The least value from each edge to the next, or NaN where there is none."""
    least = np.full(len(edges_s), np.nan)
    bins = np.searchsorted(edges_s, times_s, side="right") - 1
    np.fmin.at(least, bins[bins >= 0], values[bins >= 0])
    return least
