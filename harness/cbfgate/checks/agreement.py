"""The filter's reports and its output, against its own equations for the points that were sent."""

from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import Floats, Table, lasting
from cbfgate.checks._braking import lost_braking
from cbfgate.checks._comparable import due_calls, tunings_of
from cbfgate.checks._gaps import malformed_s, never_ran, unreported_s
from cbfgate.checks.continuity import departures_m_s2, lapses
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config._measures import AGREEMENT
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.filters.comparison import UNANSWERED
from cbfgate.record.data import Record

# For a record that does not say when the estimator was reset.
_OUTLIER_SHARE, _LAX_STRIDE = 0.01, 3
_LASTING_SAMPLES, _LASTING_SHARE = 8, 0.15
_UNANSWERED_SHARE = 0.5
_LABELS = {
    "h": "mismatch between reported and recomputed h",
    "view": "mismatch in h1 and h2",
    "shortfall": "shortfall of the output from the barrier condition",
    "needless": "needless correction",
    "excess": "excess of the output over its clamp",
    "solution": "distance of the output from what the equations give",
    "slack": "mismatch in the reported slack",
    "flown": "distance of what the controller flew from the output",
}
_MALFORMED = "not compared: on a malformed feed there is no right answer, so the outcome decides"


def check_agreement(record: Record, limits: Limits) -> CheckResult:
    """Judges whether the firmware computed the filter's equations, and flew the result."""
    filter_ = registry.of_record(record.header.filter)
    tunings = [(t, span) for t, span in tunings_of(record) if filter_.is_on(t.header.parameters)]
    if not (tunings and len(record.chunks)):
        return combine([never_ran()])
    if not len(record.estimate):
        return combine([finding("inconclusive", "the autopilot sent no velocity estimate")])

    is_strict = record.header.estimator_resets_s is not None
    inputs, times_s = filter_.inputs(record), record.debug["time_s"]
    is_due = due_calls(record, inputs)
    misfits = {name: np.full(len(times_s), np.nan) for name in (*_LABELS, UNANSWERED)}
    is_judged = np.zeros(len(times_s), dtype=bool)
    for tuned, (from_s, until_s) in tunings:
        rows = np.flatnonzero(is_due & (times_s >= from_s) & (times_s < until_s))
        rows = rows[:: 1 if is_strict else _LAX_STRIDE]
        is_judged[rows] = True
        for name, values in (filter_.misfits(tuned, inputs, rows) if len(rows) else {}).items():
            misfits[name][rows] = values
    compared = ~np.isnan(misfits["solution" if np.isnan(misfits["h"]).all() else "h"])
    measures = [*_unanswered(misfits[UNANSWERED]), *_unreported(record)]
    if not compared.any():
        is_malformed = len(record.live_debug) and len(malformed_s(record))
        return combine(measures or [finding("pass", _MALFORMED) if is_malformed else never_ran()])

    if is_strict:
        rows = np.flatnonzero(is_judged & inputs.holds_points(times_s))
        measures += lapses(record, inputs, rows)
        rows = rows[record.has_changed[rows]]  # an idle filter's report is an old one
        if filter_.debug:  # a companion filter's output is read from the setpoint that it sent
            misfits["flown"][rows] = departures_m_s2(record, inputs, record.debug[rows])
    for name, label in _LABELS.items():
        values = misfits[name]
        kept = np.flatnonzero(compared & ~np.isnan(values))
        if not is_strict:
            kept = kept[np.argsort(values[kept])][: len(kept) - int(_OUTLIER_SHARE * len(kept))]
        if len(kept) and (is_strict or name not in ("solution", "slack")):
            is_speed = name in ("h", "view")
            bound = (limits.agreement_m_s, "m/s") if is_speed else (limits.agreement_m_s2, "m/s^2")
            series = values[kept], times_s[kept]
            measures.append(bounded(label, *series, *bound, at_least=False, id=AGREEMENT[name]))
    if is_strict and filter_.debug:
        measures += lost_braking(
            record, inputs, np.flatnonzero(compared & record.has_changed), limits
        )
    if is_strict and filter_.is_exact(record):
        measures += _lasting_misfits(misfits, compared, times_s, limits)
    return combine(measures, samples=int(compared.sum()))


def _unreported(record: Record) -> Iterator[Measure]:
    """An inconclusive finding if calls are missing from the debug messages. A PX4 whose threads ran
    freely is excused, since its MAVLink streams lose some."""
    if len(missing_s := unreported_s(record)) and not record.header.unrepeatable:
        steps = int(record.is_aloft(record.commands["time_s"]).sum())
        label = (
            f"{len(missing_s)} of {steps} calls were not reported: publish the debug topic in each"
        )
        yield finding("inconclusive", label, float(missing_s[0]))


def _unanswered(flags: Floats) -> Iterator[Measure]:
    """An inconclusive finding if the equations gave NaN for too many calls. NaN is not compared, so
    such equations would agree with any firmware."""
    missing, asked = int(np.nansum(flags)), int((~np.isnan(flags)).sum())
    if missing > _UNANSWERED_SHARE * asked:
        label = f"the filter's equations gave no acceleration for {missing} of {asked} calls"
        yield finding("inconclusive", label)


def _lasting_misfits(
    misfits: dict[str, Floats], compared: Table, times_s: Floats, limits: Limits
) -> Iterator[Measure]:
    """Measures of the errors that last for several samples. Their limits are tighter, since the
    usual ones leave room for a jolt between two estimates."""
    for id_, names, limit, unit in (
        (AGREEMENT["lasting h"], ("h", "view"), limits.agreement_m_s, "m/s"),
        (AGREEMENT["lasting output"], ("solution", "flown"), limits.agreement_m_s2, "m/s^2"),
    ):
        values = np.fmax(*(misfits[name] for name in names))
        values = lasting(np.where(compared & ~np.isnan(values), values, 0), _LASTING_SAMPLES)
        label = id_.removeprefix("agreement: ")
        yield bounded(label, values, times_s, _LASTING_SHARE * limit, unit, at_least=False, id=id_)
