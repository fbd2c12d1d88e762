"""The firmware kept running, and the vehicle did what the scenario required of it."""

import math

import numpy as np

from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config.settings import Limits
from cbfgate.record.data import EventKind, Goal, Record

_EVENTS: dict[EventKind, str] = {
    "firmware": _measures.CRASH,
    "assertion": _measures.ASSERTION,
    "pilot": _measures.DISOBEYED,
    "program": _measures.PROGRAM,
}


def check_progress(record: Record, limits: Limits) -> CheckResult:
    """Judges whether the firmware kept running, and the scenario's goals were met."""
    stops = [
        finding("fail", event.text, event.time_s, id=_EVENTS[event.kind])
        for event in record.events(*_EVENTS)
    ]
    errors = [
        finding("fail", event.text, key=event.text.partition(" at ")[0], id=_measures.MEMORY)
        for event in record.events("memory")
    ]
    goals = sorted(map(_measure, record.header.goals), key=_share_of_limit_left)
    if record.header.airborne_s is None or record.end_s <= record.airborne_s:
        goals.append(finding("inconclusive", "nothing was flown after the take-off"))
    return combine([*errors, *stops, *goals] or [finding("pass", "the scenario ran to its end")])


def _measure(goal: Goal) -> Measure:
    series = np.array([math.nan if goal.value is None else goal.value]), np.array([goal.time_s])
    id_ = _measures.goal_id(goal.label, goal.at_least, goal.is_the_pilots)
    return bounded(goal.label, *series, goal.limit, goal.unit, at_least=goal.at_least, id=id_)


def _share_of_limit_left(measure: Measure) -> float:
    return -math.inf if measure.margin is None else measure.margin / abs(measure.limit or 1)
