"""The firmware kept running, and the vehicle did what the scenario required of it."""

import math

import numpy as np

from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config.settings import Limits
from cbfgate.record.data import Goal, Record


def check_progress(record: Record, limits: Limits) -> CheckResult:
    stops = [finding("fail", e.text, e.time_s) for e in record.events("firmware", "assertion")]
    # What stands before " at " outlasts edits elsewhere in the file.
    errors = [
        finding("fail", e.text, key=e.text.partition(" at ")[0]) for e in record.events("memory")
    ]
    goals = sorted(map(_measure, record.header.goals), key=_share_of_limit_left)
    if record.header.airborne_s is None or record.end_s <= record.airborne_s:
        goals.append(finding("inconclusive", "nothing was flown after the take-off"))
    return combine([*errors, *stops, *goals] or [finding("pass", "the scenario ran to its end")])


def _measure(goal: Goal) -> Measure:
    series = np.array([math.nan if goal.value is None else goal.value]), np.array([goal.time_s])
    return bounded(goal.label, *series, goal.limit, goal.unit, at_least=goal.at_least)


def _share_of_limit_left(measure: Measure) -> float:
    return -math.inf if measure.margin is None else measure.margin / abs(measure.limit or 1)
