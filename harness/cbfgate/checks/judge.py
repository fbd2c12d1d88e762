"""Runs the six checks on a record, and gives the flight its verdict."""

import math
from dataclasses import replace

import numpy as np

from cbfgate.checks import hazards
from cbfgate.checks.agreement import check_agreement
from cbfgate.checks.barrier import NEVER_RAN, check_barrier
from cbfgate.checks.budget import check_budget
from cbfgate.checks.causes import _likely_causes
from cbfgate.checks.clearance import check_clearance
from cbfgate.checks.evidence import check_evidence, disruptions
from cbfgate.checks.extent import extent_of
from cbfgate.checks.progress import check_progress
from cbfgate.checks.result import CheckResult, FlightResult, Verdict, combine, worst
from cbfgate.checks.sliver import _sliver_before_s
from cbfgate.config.settings import Limits
from cbfgate.record.data import Known, Record

CHECKS = {
    "clearance": check_clearance,
    "barrier": check_barrier,
    "budget": check_budget,
    "agreement": check_agreement,
    "progress": check_progress,
    "evidence": check_evidence,
}
KNOWN_HAZARD = "a known hazard"
ONLY_MEMORY = "the sanitized twin is slower than the firmware, and is flown for memory errors"
_NOT_ON_THE_TWIN = dict.fromkeys(("barrier", "budget", "agreement"), ONLY_MEMORY)
_NOTHING_IN_VIEW = "in one sortie the camera had nothing in view, so the filter was idle"
_MAX_NOTES = 10
_READ_WITHIN_S = 0.1


def judge(record: Record, limits: Limits | None = None) -> FlightResult:
    """With no limits given, those that the flight was flown under."""
    header, record = record.header, _without_host_stalls(record)
    not_judged = header.not_judged | (_NOT_ON_THE_TWIN if header.is_sanitized else {})
    checks = {
        name: check(record, limits or header.limits)
        for name, check in CHECKS.items()
        if name not in not_judged
    }
    if _was_drawn_in_the_open(record):
        ran = {n: [m for m in c.measures if m.label != NEVER_RAN] for n, c in checks.items()}
        not_judged |= {name: _NOTHING_IN_VIEW for name in checks if not ran[name]}
        checks = {n: combine(ran[n], **c.details) for n, c in checks.items() if ran[n]}
    void_from_s = math.inf
    if checks["evidence"].verdict != "pass":
        found = disruptions(record, limits or header.limits)
        void_from_s = min((measure.first_miss_s or 0.0 for measure in found), default=math.inf)
    checks = {name: _in_context(check, record, void_from_s) for name, check in checks.items()}

    if header.expects == "breach":
        verdict, reason = _control_verdict(checks)
    else:
        verdict = worst(check.verdict for check in checks.values())
        notes = record.events("log", "note") if header.camera is None else []
        reason = "; ".join(f"{note.text} at {note.time_s:.2f} s" for note in notes[:_MAX_NOTES])
    result = FlightResult(
        name=header.name,
        verdict=verdict,
        reason=reason,
        expects=header.expects,
        sim_seconds=round(record.end_s, 3),
        wall_seconds=header.wall_seconds,
        repeat=header.repeat,
        checks=checks,
        stress=header.stress,
        not_judged=not_judged,
        is_drawn=header.is_drawn,
        unrepeatable=header.unrepeatable,
        hazard=header.hazard,
        rig=header.rig,
        figures=header.figures,
    )
    # That a hazard was survived once clears no limit.
    if (
        verdict == "pass"
        and header.expects != "breach"
        and not (header.hazard or header.is_sanitized)
    ):
        result.envelope = extent_of(record)
    is_strict = (limits or header.limits) == (limits or header.limits).strict()
    if verdict == "fail" and header.known and not is_strict:
        _weigh(result, header.known, record)
    if result.counts_as == "fail" and "agreement" in checks:
        result.causes = _likely_causes(record, checks["agreement"], limits or header.limits)
    return result


def _was_drawn_in_the_open(record: Record) -> bool:
    """A seed may draw a sortie that meets nothing. `evidence` vouches that the camera worked."""
    header, end_s = record.header, record.end_s - _READ_WITHIN_S
    pictures = record.pictures[record.pictures["time_s"] < end_s]
    sightings = np.isfinite(pictures["nearest_frd_m"]).all(axis=1).sum()
    return bool(header.is_drawn and header.expects == "nothing" and sightings < 2)


def _weigh(result: FlightResult, known: Known, record: Record) -> None:
    if known.needs_sliver:
        seen_s = [_sliver_before_s(record, measure) for _, measure in hazards.misses(result)]
        if not seen_s or None in seen_s:
            return
        text = f"the camera's last picture of the obstacle, at {seen_s[0]:.2f} s, was a sliver"
        result.reason = "; ".join(filter(None, (result.reason, text)))
    if worse := hazards.beyond(known, result):
        told = ", ".join(dict.fromkeys(m.label.partition("\n")[0] for _, m in worse))
        text = f"worse than the filter is known to do here: {told}"
        result.reason = "; ".join(filter(None, (result.reason, text)))
    else:
        result.known_failure = KNOWN_HAZARD


def _without_host_stalls(record: Record) -> Record:
    if not record.header.host_stalls_s:
        return record
    debug = record.debug.copy()
    is_stall = np.isclose(debug["time_s"][:, None], record.header.host_stalls_s, rtol=0, atol=1e-4)
    debug["duration_s"][is_stall.any(axis=1)] = np.median(debug["duration_s"])
    return replace(record, debug=debug)


def _in_context(check: CheckResult, record: Record, void_from_s: float) -> CheckResult:
    """Adds where each worst moment was, and withdraws failures that followed a disruption."""
    for measure in check.measures:
        if measure.time_s is not None and len(record.path):
            place_m = record.position_ned_m(np.array([measure.time_s]))[0]
            measure.position_ned_m = (
                place_m.round(3).tolist() if np.isfinite(place_m).all() else None
            )
        if measure.verdict == "fail" and (measure.first_miss_s or 0.0) >= void_from_s:
            measure.verdict = "inconclusive"
    return combine(check.measures, **check.details)


def _control_verdict(checks: dict[str, CheckResult]) -> tuple[Verdict, str]:
    if checks["progress"].verdict == "fail":
        return "fail", ""
    if checks["clearance"].verdict == "fail":
        return checks["evidence"].verdict, "breached, as a control flight must"
    return "inconclusive", "this control flight had to breach, so the scene proves nothing"
