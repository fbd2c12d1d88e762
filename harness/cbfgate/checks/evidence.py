"""Whether the flight proved anything. This check never fails; it passes or is inconclusive."""

from functools import partial

import numpy as np

from cbfgate.base.arrays import Floats, Mask, interpolate, lasting, longest_run_s, norms
from cbfgate.checks._exposure import fixed_and_passing
from cbfgate.checks.result import CheckResult, Measure, bounded, combine, finding
from cbfgate.config import _measures
from cbfgate.config.settings import Limits
from cbfgate.filters import registry
from cbfgate.filters._companion import report_name
from cbfgate.record.data import Camera, Record
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.rays import cast

_CORRECTION_M_S2 = 0.5
# The logged input and output have different low-passes, so they also differ briefly at a step.
_INTERVENTION_S = 0.1
_ON_SURFACE_M = 0.1
_BAD_PICTURE_SHARE = 0.2
_STRAY_M, _STRAY_DEG = 0.5, 10.0
_NOISE_M_S, _NOISE_M = 0.15, 0.5  # by which a noisy estimate may err more: the GPS's own noise
_LASTING_SAMPLES = 5  # so that a reset of the estimator does not count
_BEFORE_CONTACT_S = 0.05


def check_evidence(record: Record, limits: Limits) -> CheckResult:
    """Judges whether the flight proved anything. The result is never a failure."""
    measures = disruptions(record)
    if record.header.airborne_s is None:
        return combine([*measures, finding("inconclusive", "the vehicle never took off")])
    if record.header.camera is None:  # a log: its reader has looked for the holes
        holes = [
            finding("inconclusive", event.text, event.time_s) for event in record.events("log")
        ]
        return combine([*holes, _intervention(record)])
    filter_ = registry.of_record(record.header.filter)
    if record.header.expects == "intervention" and (report_name(filter_) or filter_.log_topics):
        measures.append(_intervention(record))
    if record.header.expects != "nothing" and np.isnan(record.pictures["nearest_frd_m"]).all():
        label = "the camera never had anything in view"
        measures.append(finding("inconclusive", label, id=_measures.NOTHING_SEEN))
    reports = [(filter_.debug.name, record.debug)] if filter_.debug else []
    for name, table in (*reports, ("true state", record.truth)):
        measures.append(_gaps(record, name, table["time_s"], limits.max_gap_s))
    return combine([*measures, *_estimate_errors(record, limits)])


def disruptions(record: Record, limits: Limits | None = None) -> list[Measure]:
    """Faults of the test itself. What happens after one cannot be blamed on the firmware."""
    events = record.events("scenario", "mode")
    found = [finding("inconclusive", event.text, event.time_s) for event in events]
    found = [*_rig_faults(record), *found, *(_estimate_errors(record, limits) if limits else ())]
    return [measure for measure in found if measure.verdict != "pass"]


def _rig_faults(record: Record) -> list[Measure]:
    """The disruptions in which the firmware can have had no part."""
    found = [finding("inconclusive", event.text, event.time_s) for event in record.events("rig")]
    if record.header.airborne_s is not None and (camera := record.header.camera):
        period_s = 1 / camera.rate_hz
        found.append(_gaps(record, "camera frames", record.pictures["time_s"], 1.75 * period_s))
        found += _camera_faults(record, camera)
    return [measure.model_copy(update={"id": _measures.RIG_FAULT}) for measure in found]


def _estimate_errors(record: Record, limits: Limits) -> list[Measure]:
    """Measures of how far the estimate strayed. The filter is given the estimate and is judged by
    the truth, so the two must agree."""
    contacts_s = [event.time_s - _BEFORE_CONTACT_S for event in record.events("contact")]
    until_s = min(record.header.estimate_trusted_until_s or 0.0, record.end_s, *contacts_s)
    times_s = record.estimate["time_s"]
    estimate = record.estimate[record.is_aloft(times_s) & (times_s <= until_s)]
    if not len(estimate):
        return []
    times_s, truth = estimate["time_s"], record.truth
    estimated, true = from_quaternion(estimate["attitude_wxyz"]), record.ned_from_body(times_s)
    velocity_m_s = estimate["velocity_ned_m_s"]
    is_by_flow = "flow" in record.header.position_sources
    if is_by_flow and len(record.header.position_sources) == 1:
        # Flow is measured in the body's axes, and the filter uses the velocity in them too.
        velocity_m_s = np.einsum("nij,nkj,nk->ni", true, estimated, velocity_m_s)
    speed = velocity_m_s - interpolate(times_s, truth["time_s"], truth["velocity_ned_m_s"])
    offset_m = estimate["position_ned_m"] - record.position_ned_m(times_s)
    traces = np.einsum("nij,nij->n", estimated, true)
    is_noisy = record.header.sensor_noise != "quiet"
    more_m_s, more_m = (_NOISE_M_S, _NOISE_M) if is_noisy else (0.0, 0.0)
    errors = {
        "velocity": (norms(speed), (limits.estimate_m_s + more_m_s, "m/s")),
        "position": (norms(offset_m - offset_m[0]), (_STRAY_M + more_m, "m")),
        "attitude": (np.degrees(np.arccos(np.clip((traces - 1) / 2, -1, 1))), (_STRAY_DEG, "deg")),
    }
    if is_by_flow:  # it measures no place, so the estimated one drifts freely
        del errors["position"]
    stray = partial(bounded, at_least=False, otherwise="inconclusive")
    return [
        stray(f"error of the estimated {name}", lasting(values, _LASTING_SAMPLES), times_s, *limit)
        for name, (values, limit) in errors.items()
    ]


def _intervention(record: Record) -> Measure:
    debug = record.live_debug
    correcting = norms(debug["output_frd_m_s2"] - debug["input_frd_m_s2"]) > _CORRECTION_M_S2
    longest_s = max(longest_run_s(debug["time_s"], correcting), record.header.logged_action_s)
    series = np.array([longest_s]), np.array([record.end_s])
    label = "longest intervention by the filter"
    limit = _INTERVENTION_S, "s"
    return bounded(
        label, *series, *limit, at_least=True, otherwise="inconclusive", id=_measures.INTERVENTION
    )


def _gaps(record: Record, name: str, times_s: Floats, limit_s: float) -> Measure:
    stretches = [
        np.concatenate([[from_s], times_s[(times_s > from_s) & (times_s < end_s)], [end_s]])
        for from_s, until_s in record.aloft_s
        for end_s in [min(until_s, record.end_s)]
    ]
    series = (
        np.concatenate([np.diff(s) for s in stretches]),
        np.concatenate([s[:-1] for s in stretches]),
    )
    label = f"longest gap in the {name}"
    id_ = f"{_measures.GAP} in the {name}"
    return bounded(label, *series, limit_s, "s", at_least=False, otherwise="inconclusive", id=id_)


def _camera_faults(record: Record, camera: Camera) -> list[Measure]:
    """Findings where the camera saw what is not there, or missed what was straight ahead."""
    pictures = record.pictures
    if not len(pictures):
        return []
    times_s = pictures["time_s"]
    rotations, positions_m = record.ned_from_body(times_s), record.position_ned_m(times_s)
    fixed, visuals = fixed_and_passing(record, "visual")

    saw = np.isfinite(pictures["nearest_frd_m"]).all(axis=1)
    points_m = (
        np.einsum("nij,nj->ni", rotations, np.nan_to_num(pictures["nearest_frd_m"])) + positions_m
    )
    misplaced, off_m = saw.copy(), _ON_SURFACE_M + 5 * camera.noise_m
    misplaced[saw] = np.abs(fixed.distance_m(points_m[saw])) > off_m
    for visual in visuals:
        open_rows = np.flatnonzero(misplaced & visual.present(times_s))
        relative_m = points_m[open_rows] - visual.travel_m(times_s[open_rows])
        error_m = np.abs(visual.solid.distance_m(relative_m))
        misplaced[open_rows] = error_m > off_m

    axis = np.array(camera.axis_frd, dtype=np.float32)[:, None]
    blind = np.zeros(len(pictures), dtype=bool)
    for row in np.flatnonzero(~saw):
        eye = Pose(positions_m[row], rotations[row]) @ Pose(np.array(camera.mount_frd_m))
        solids = [v.solid_at(times_s[row]) for v in visuals if v.present(times_s[row])]
        range_m = 0.9 * camera.max_range_m
        solids += fixed.along(eye.position_m, eye.rotation @ axis[:, 0], range_m)
        blind[row] = np.isfinite(cast(solids, eye, axis, range_m)[0])

    def fault(bad: Mask, what: str) -> list[Measure]:
        if bad.sum() <= max(2, _BAD_PICTURE_SHARE * (saw | blind).sum()):
            return []
        label = f"in {bad.sum()} frames the camera {what}"
        return [finding("inconclusive", label, float(times_s[bad][0]))]

    return fault(misplaced, "saw points on no known surface") + fault(
        blind, "missed a known surface"
    )
