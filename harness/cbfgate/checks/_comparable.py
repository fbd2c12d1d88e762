"""Which of a filter's reported calls can be compared with its equations, under which tuning."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cbfgate.base.arrays import Floats, Table
from cbfgate.checks._gaps import malformed_s, unreported_s
from cbfgate.config.parameters import is_of_a_filter
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record

_RESET_S, _PICKUP_S = 0.1, 1.1  # PX4 reads changed parameters once a second
_WITHOUT_VELOCITY = "altitude", "land"  # the modes that PX4 falls back to


def due_calls(record: Record, inputs: Inputs) -> Table:
    """For each debug sample, whether the filter had to run and can be compared. Idle samples count
    too, since a filter that stays idle while it holds points is at fault."""
    times_s = record.debug["time_s"]
    is_due: Table = np.searchsorted(record.chunks["time_s"], times_s) > 1
    is_due &= (inputs.point_age_s(times_s) < 0.9 * inputs.point_life_s) & _is_comparable(record)
    is_due &= ~_is_soon_after(malformed_s(record), times_s, 1.1 * inputs.point_life_s)
    # A low-pass cannot be undone across a call that was not reported.
    is_due[np.searchsorted(times_s, unreported_s(record))] = False
    return is_due


def _is_soon_after(events_s: Floats, times_s: Floats, within_s: float) -> Table:
    latest_s = np.append(-np.inf, events_s)[np.searchsorted(events_s, times_s, "right")]
    return np.asarray(times_s - latest_s < within_s)


def tunings_of(record: Record) -> Iterator[tuple[Record, tuple[float, float]]]:
    """The record as if flown with each set of parameters, and the time for which that held."""
    header, from_s = record.header, -np.inf
    for time_s, name, value in header.parameter_changes:
        if is_of_a_filter(name):
            if time_s > from_s:
                yield replace(record, header=header), (from_s, time_s)
            header = header.model_copy(update={"parameters": header.parameters | {name: value}})
            from_s = time_s + _PICKUP_S
    yield replace(record, header=header), (from_s, np.inf)


def _is_comparable(record: Record) -> Table:
    """For each debug sample, whether the telemetry tells what state the filter was given."""
    times_s = record.debug["time_s"]
    known: Table = record.is_aloft(times_s) & (times_s <= record.estimate["time_s"][-1])
    for reset_s in record.header.estimator_resets_s or ():
        known &= np.abs(times_s - reset_s) > _RESET_S
    for contact in record.events("contact"):
        known &= times_s < contact.time_s - _RESET_S
    # PX4 goes on reporting a velocity that it no longer gives its controller.
    is_upset = times_s > (record.header.estimate_trusted_until_s or np.inf)
    known &= ~(is_upset & record.is_near_modes(_WITHOUT_VELOCITY, times_s))
    return known
