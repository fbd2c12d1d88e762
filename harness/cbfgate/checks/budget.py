"""The CPU time of every filter call, and solver failures."""

import numpy as np

from cbfgate.checks.barrier import NEVER_RAN
from cbfgate.checks.result import CheckResult, bounded, combine, finding
from cbfgate.flight.record import Record
from cbfgate.settings import Limits

_UNTIMED = (
    "every cbf_duration is 0, because PX4's clock is simulated: "
    "run `cbfgate patch PX4_DIR` and rebuild"
)


def check_budget(record: Record, limits: Limits) -> CheckResult:
    debug = record.live_debug
    flown = record.debug[record.debug["time_s"] >= record.airborne_s]
    failed_s = flown["time_s"][flown["qp_fail"]]
    failures = [finding("fail", f"the QP failed in {len(failed_s)} calls", t) for t in failed_s[:1]]
    durations_s = debug["duration_s"]
    if not durations_s.any():
        return combine([*failures, finding("inconclusive", _UNTIMED if len(debug) else NEVER_RAN)])

    series = flown["duration_s"], flown["time_s"]
    slowest = bounded("slowest filter call", *series, limits.budget_s, "s", at_least=False)
    return combine(
        [slowest, *failures],
        calls=len(debug),
        p50_s=float(np.percentile(durations_s, 50)),
        p99_s=float(np.percentile(durations_s, 99)),
        max_s=float(flown["duration_s"].max()),
        clock="thread CPU time on this host, which is not time on a flight controller",
    )
