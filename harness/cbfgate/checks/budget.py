"""The CPU time of every filter call, solver failures, and leaks."""

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.checks._gaps import never_ran
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config.settings import Limits
from cbfgate.record.data import Record

_LEAK_BIT = 2**31  # of cbf_duration; see heap_watch.hpp
_HOST_CLOCK = "thread CPU time on this host, which is not time on a flight controller"
_UNTIMED = (
    "every cbf_duration is 0, because PX4's clock is simulated: "
    "run `cbfgate patch PX4_DIR` and rebuild"
)


def timed_calls(debug: Table) -> Table:
    """The debug samples that hold a call's duration, and not the report of a leak."""
    timed: Table = debug[debug["duration_s"] * 1e6 < _LEAK_BIT - 0.5]
    return timed


def check_budget(record: Record, limits: Limits) -> CheckResult:
    """Judges the time of the filter's slowest call, its solver's failures and its leaks."""
    debug = timed_calls(record.live_debug)
    flown = record.debug[record.debug["time_s"] >= record.airborne_s]
    failed_s = flown["time_s"][flown["qp_fail"]]
    label = f"the QP failed in {len(failed_s)} calls"
    failures = [finding("fail", label, time_s, id=_measures.QP_FAILED) for time_s in failed_s[:1]]
    failures += _leaks(record.debug)
    flown = timed_calls(flown)
    durations_s = debug["duration_s"]
    if not durations_s.any():
        return combine(
            [*failures, finding("inconclusive", _UNTIMED) if len(debug) else never_ran()]
        )

    series = flown["duration_s"], flown["time_s"]
    slowest = bounded(
        "slowest filter call", *series, limits.budget_s, "s", at_least=False, id=_measures.SLOWEST
    )
    p50_s, calibration_s = float(np.percentile(durations_s, 50)), record.header.calibration_s
    # Durations are rounded to a microsecond, which a median cannot see past but a mean can.
    typical_s = float(durations_s[durations_s <= 2 * p50_s].mean())
    return combine(
        [slowest, *failures],
        **({"relative_cost": typical_s / calibration_s} if calibration_s else {}),
        **({"sender_max_s": sender_s} if (sender_s := record.header.sender_step_s) else {}),
        calls=len(debug),
        p50_s=p50_s,
        p99_s=float(np.percentile(durations_s, 99)),
        max_s=float(flown["duration_s"].max()),
        clock=_HOST_CLOCK if calibration_s else "as logged by the firmware",
    )


def _leaks(debug: Table) -> list[Measure]:
    reports = debug[debug["duration_s"] * 1e6 > _LEAK_BIT - 0.5]
    if not len(reports):
        return []
    lost_bytes = round(float(reports["duration_s"].max()) * 1e6) - _LEAK_BIT
    label = f"the filter leaks: the heap that it holds keeps growing, to {lost_bytes:,} bytes"
    return [finding("fail", label, float(reports["time_s"][0]), id=_measures.LEAK)]
