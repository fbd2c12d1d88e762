"""Runs the six checks on a record, and gives the flight its verdict."""

import math
from dataclasses import replace

import numpy as np

from cbfgate.checks import _acceptance
from cbfgate.checks._causes import likely_causes
from cbfgate.checks.agreement import check_agreement
from cbfgate.checks.barrier import check_barrier
from cbfgate.checks.budget import check_budget
from cbfgate.checks.clearance import check_clearance
from cbfgate.checks.evidence import check_evidence, disruptions
from cbfgate.checks.extent import extent_of
from cbfgate.checks.progress import check_progress
from cbfgate.checks.result import CheckResult, FlightResult, Measure, Verdict, combine, worst
from cbfgate.config import _measures
from cbfgate.config._expectations import Entry
from cbfgate.config._measures import Rank
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.record.data import KNOWN_HAZARD as KNOWN_HAZARD
from cbfgate.record.data import Record

CHECKS = {
    "clearance": check_clearance,
    "barrier": check_barrier,
    "budget": check_budget,
    "agreement": check_agreement,
    "progress": check_progress,
    "evidence": check_evidence,
}
ONLY_MEMORY = "the sanitizer build is slower than the firmware, and is flown for memory errors"
_NOT_ON_THE_TWIN = dict.fromkeys(("barrier", "budget", "agreement"), ONLY_MEMORY)
_NOTHING_IN_VIEW = "in one sortie the camera had nothing in view, so the filter was idle"
_MAX_NOTES = 10
_READ_WITHIN_S = 0.1


def judge(record: Record, limits: Limits | None = None) -> FlightResult:
    """Runs every check on a record, and returns the flight's result. With no limits given, those
    that the flight was flown under apply."""
    header, record = record.header, _without_host_stalls(record)
    not_judged = header.not_judged | (_NOT_ON_THE_TWIN if header.is_sanitized else {})
    checks = {
        name: check(record, limits or header.limits)
        for name, check in CHECKS.items()
        if name not in not_judged
    }
    if _was_drawn_in_the_open(record):
        ran = {n: [m for m in c.measures if m.id != _measures.NEVER_RAN] for n, c in checks.items()}
        not_judged |= {name: _NOTHING_IN_VIEW for name in checks if not ran[name]}
        checks = {n: combine(ran[n], **c.details) for n, c in checks.items() if ran[n]}
    disrupted_s = rig_broke_s = math.inf
    if checks["evidence"].verdict != "pass":
        disrupted_s = _first_s(found := disruptions(record, limits or header.limits))
        rig_broke_s = _first_s([fault for fault in found if fault.id == _measures.RIG_FAULT])
    checks = {n: _in_context(c, record, disrupted_s, rig_broke_s) for n, c in checks.items()}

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
        is_shipped=header.is_shipped,
    )
    # That a hazard was survived once clears no limit.
    if (
        verdict == "pass"
        and header.expects != "breach"
        and not (header.hazard or header.is_sanitized)
    ):
        result.envelope = extent_of(record)
    is_strict = (limits or header.limits) == (limits or header.limits).strict()
    if verdict == "fail":
        result.unproven = _unproven(result, record)
    if not is_strict:
        _weigh(result, header.entry or (header.known.as_entry() if header.known else None))
    if result.counts_as == "fail" and "agreement" in checks:
        result.causes = likely_causes(record, checks["agreement"], limits or header.limits)
    return result


def _was_drawn_in_the_open(record: Record) -> bool:
    """Whether this is a sortie that met nothing, as a seed may draw. `evidence` vouches that the
    camera worked."""
    header, end_s = record.header, record.end_s - _READ_WITHIN_S
    pictures = record.pictures[record.pictures["time_s"] < end_s]
    sightings = np.isfinite(pictures["nearest_frd_m"]).all(axis=1).sum()
    return bool(header.is_drawn and header.expects == "nothing" and sightings < 2)


def _weigh(result: FlightResult, entry: Entry | None) -> None:
    result.entry = entry
    if result.verdict != "fail" or not entry or not entry.rank:
        return
    if worse := _acceptance.beyond(entry, result):
        told = ", ".join(dict.fromkeys(_acceptance.against(entry, *miss) for miss in worse))
        text = f"worse than the filter is known to do here: {told}"
        result.reason = "; ".join(filter(None, (result.reason, text)))
    elif _acceptance.may_be_accepted(result):
        result.is_expected, result.known_failure = True, KNOWN_HAZARD


def _unproven(result: FlightResult, record: Record) -> list[str]:
    """The ids of a failed flight's inconclusive measures, without those that its failure explains:
    a filter that was at work, or was shown nothing, need not also have intervened."""
    header, moot = record.header, set()
    if header.hazard and header.airborne_s is None and not disruptions(record):
        return []  # the hazard kept it on the ground
    has_run = len(record.live_debug) or header.logged_action_s
    saw_nothing = np.isfinite(record.pictures["nearest_frd_m"]).all(axis=1).sum() < 2
    has_crashed = _acceptance.rank_of(result) == Rank.CRASH
    if registry.of_record(header.filter).is_on(header.parameters) and (
        has_run or saw_nothing or has_crashed
    ):
        moot = {_measures.INTERVENTION, _measures.NEVER_RAN, _measures.NOTHING_SEEN}
    return sorted(
        {
            id_
            for id_, measure in _acceptance.measures(result)
            if measure.verdict == "inconclusive" and id_ not in moot
            if not (has_crashed and id_.startswith(_measures.GAP))
        }
    )


def _without_host_stalls(record: Record) -> Record:
    if not record.header.host_stalls_s:
        return record
    debug = record.debug.copy()
    is_stall = np.isclose(debug["time_s"][:, None], record.header.host_stalls_s, rtol=0, atol=1e-4)
    debug["duration_s"][is_stall.any(axis=1)] = np.median(debug["duration_s"])
    return replace(record, debug=debug)


def _first_s(faults: list[Measure]) -> float:
    return min((measure.first_miss_s or 0.0 for measure in faults), default=math.inf)


def _in_context(
    check: CheckResult, record: Record, disrupted_s: float, rig_broke_s: float
) -> CheckResult:
    """Adds where each worst moment was, and withdraws failures that followed a disruption. A hit
    stands unless the rig broke first: a wrong estimate or mode may be the firmware's doing."""
    for measure in check.measures:
        if measure.time_s is not None and len(record.path):
            place_m = record.position_ned_m(np.array([measure.time_s]))[0]
            measure.position_ned_m = (
                place_m.round(3).tolist() if np.isfinite(place_m).all() else None
            )
        void_from_s = rig_broke_s if measure.id == _measures.HIT else disrupted_s
        if measure.verdict == "fail" and (measure.first_miss_s or 0.0) >= void_from_s:
            measure.verdict = "inconclusive"
    return combine(check.measures, **check.details)


def _control_verdict(checks: dict[str, CheckResult]) -> tuple[Verdict, str]:
    if checks["progress"].verdict == "fail":
        return "fail", ""
    if checks["clearance"].verdict == "fail":
        return checks["evidence"].verdict, "came too near, as a filter-off flight must"
    return (
        "inconclusive",
        "this filter-off flight had to come too near, so the scene proves nothing",
    )
