"""What a check says."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel

from cbfgate.base.arrays import Floats
from cbfgate.config import _measures
from cbfgate.config._expectations import Entry
from cbfgate.record.data import NOT_KNOWN_TO_REPEAT, Hazard

Verdict = Literal["pass", "inconclusive", "fail"]
_SEVERITY: list[Verdict] = ["pass", "inconclusive", "fail"]


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The worst of the verdicts. With none at all, that is inconclusive."""
    return max(verdicts, key=_SEVERITY.index, default="inconclusive")


class Measure(BaseModel):
    """One quantity against one limit, in SI units. A negative margin is a miss."""

    verdict: Verdict
    label: str
    id: str = ""  # one of config/_measures.py; read it through `id_of`
    key: str = ""  # a short form of the label, if that has one
    value: float | None = None
    limit: float | None = None
    margin: float | None = None
    at_least: bool | None = None  # whether the limit is a lower one
    unit: str = ""
    time_s: float | None = None  # of the worst sample
    first_miss_s: float | None = None
    position_ned_m: list[float] | None = None


class CheckResult(Measure):
    """One check's measures. Its own fields repeat the measure that decided it."""

    measures: list[Measure] = []
    details: dict[str, float | str] = {}


class FlightResult(BaseModel):
    """One flight's verdict and checks, as stored in result.json."""

    name: str
    verdict: Verdict
    reason: str = ""  # where the checks alone do not explain the verdict
    expects: str = "intervention"
    stress: bool = False  # in the stress suite, and not in the core suite
    hazard: Hazard | None = None
    rig: str = ""  # that flew it, which need not be the run's
    figures: dict[str, float] = {}  # measured by the scenario, and held to no limit
    causes: list[str] = []  # what would explain its failure
    sim_seconds: float = 0.0
    wall_seconds: float = 0.0
    repeat: str = ""
    checks: dict[str, CheckResult] = {}
    not_judged: dict[str, str] = {}  # checks that a log cannot support, with the reason
    not_flown: str = ""  # why a rehearsal had to leave it out
    is_drawn: bool = False  # the seed decides what is flown
    unrepeatable: str = NOT_KNOWN_TO_REPEAT  # empty if a second flight would give its record
    envelope: dict[str, list[float] | list[str]] = {}
    is_shipped: bool = False  # its scenario is one of cbfgate's own
    entry: Entry | None = None  # of the expectations by which it was judged
    is_expected: bool = False  # it fails, within the bounds of that entry
    known_failure: str = ""  # why it is accepted that it fails, by the entry or by a baseline
    unproven: list[str] = []  # the ids of what it failed to show, which no acceptance makes up for
    regressions: list[str] = []  # against the baseline

    @property
    def counts_as(self) -> Verdict:
        """The flight's part in the run's verdict, once acceptance and regressions are applied."""
        if self.regressions:
            return "fail"
        if self.known_failure and self.verdict == "fail":
            return "inconclusive" if self.unproven else "pass"
        return self.verdict

    @property
    def is_sortie(self) -> bool:
        return "made_good_m" in self.figures


def id_of(check: str, measure: Measure) -> str:
    """The measure's stable id. For one that was stored without, it is worked out from its check."""
    if measure.id:
        return measure.id
    name = measure.key or measure.label
    if measure.value is None:
        if check == "progress" and measure.key:
            return _measures.MEMORY
        former = f"{check}: event"
        return _measures.ids_of_stored(former)[0] if measure.verdict == "fail" else former
    if check == "progress":
        return _measures.goal_id(name, bool(measure.at_least))
    return check if check == "clearance" else f"{check}: {name}"


def bounded(
    label: str,
    values: Floats,
    times_s: Floats,
    limit: float,
    unit: str = "",
    *,
    at_least: bool,
    otherwise: Verdict = "fail",
    key: str = "",
    id: str = "",
) -> Measure:
    """The worst of a series that is not empty. A value that is not finite misses any limit."""
    margins = (values.astype(float) - limit) * (1 if at_least else -1)
    margins = np.where(np.isfinite(margins), margins, -math.inf)
    index = int(margins.argmin())
    misses = times_s[margins < 0]
    is_number = math.isfinite(margins[index])
    return Measure(
        verdict=otherwise if len(misses) else "pass",
        label=label if is_number else f"{label} is not a number",
        id=id if is_number or not id else f"{id.partition(':')[0]}: not a number",
        key=key,
        value=float(values[index]) if is_number else None,
        limit=limit,
        margin=float(margins[index]) if is_number else None,
        at_least=at_least,
        unit=unit,
        time_s=float(times_s[index]),
        first_miss_s=float(misses.min()) if len(misses) else None,
    )


def finding(
    verdict: Verdict, label: str, time_s: float | None = None, key: str = "", *, id: str = ""
) -> Measure:
    """A result with no number."""
    first_miss_s = None if verdict == "pass" else time_s
    return Measure(
        verdict=verdict, label=label, id=id, key=key, time_s=time_s, first_miss_s=first_miss_s
    )


def combine(measures: Sequence[Measure], **details: float | str) -> CheckResult:
    """A check's result, decided by the first of the measures with the worst verdict."""
    verdict = worst(measure.verdict for measure in measures)
    decider = next(measure for measure in measures if measure.verdict == verdict)
    return CheckResult(**decider.model_dump(), measures=list(measures), details=details)
