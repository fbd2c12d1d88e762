"""Reads a flight for where an obstacle would have stood near the track and hardly been seen.

The clearance alone gives a search no slope towards such a place: it stays the same until the
obstacle slips out of view. This is a forecast in plan view, and only a flight makes a finding.
"""

from collections.abc import Mapping

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.record.data import Record
from cbfgate.search.case import PANEL_THICKNESS_M, Case
from cbfgate.search.space import ROUND_ABOVE, Envelope, of_obstacle, place_m
from cbfgate.world.sensor import Sensor

_CANDIDATES = 300
_BEST, _VARIATIONS, _SPREAD = 10, 15, 0.1  # a second, finer draw; the spread is of each range
_STEP_S = 0.15
_ALONG_A_PANEL = np.linspace(-1, 1, 5)[:, None, None]
_DEEP_ENOUGH_M = -0.2
# What a filter is taken to win from a first glimpse, and from a long look. One second is half.
_GLIMPSE_M, _LOOK_M, _HALF_LOOK_S = 0.2, 0.4, 1.0


def aim(
    envelope: Envelope,
    drawn: Mapping[str, float],
    record: Record,
    sensor: Sensor,
    rng: np.random.Generator,
) -> dict[str, float]:
    """The `drawn` numbers, with one obstacle moved to where the flown track would hardly see it.
    The one that stood farthest off is moved, since the track depends least on it."""
    case, ranges = envelope.case(drawn), envelope.ranges()
    distances_m = [s.distance_m(record.truth["position_ned_m"]).min() for s in case.solids()]
    names = of_obstacle(int(np.argmax(distances_m)))
    low, high = np.array([ranges[name] for name in names]).T
    track = _Track(case, record, sensor)

    coarse = rng.uniform(low, high, (_CANDIDATES, len(names)))
    best = coarse[track.margin_m(coarse).argsort()[:_BEST]]
    varied = rng.normal(best.repeat(_VARIATIONS, axis=0), _SPREAD * (high - low))
    fine = np.vstack([best, varied.clip(low, high)])
    chosen = fine[track.margin_m(fine).argmin()]
    return {**drawn, **dict(zip(names, chosen.tolist(), strict=True))}


class _Track:
    """A flown track in plan view, against which candidate obstacles are scored. Places are north +
    east * 1j, with a row for each time and a column for each candidate."""

    def __init__(self, case: Case, record: Record, sensor: Sensor) -> None:
        self._case, self._sensor = case, sensor
        self._clearance_m = record.header.limits.clearance_m
        times_s = np.arange(record.airborne_s, record.end_s + _STEP_S, _STEP_S)
        position_m, attitude = record.position_ned_m(times_s), record.ned_from_body(times_s)
        level = np.array([[1], [1j], [0]])
        self._place_m, self._height_m = position_m @ level, -position_m[:, 2:]
        self._camera_m = (position_m + attitude @ sensor.mount_frd.position_m) @ level
        self._gaze = np.exp(1j * np.angle(attitude @ sensor.mount_frd.rotation[:, 0] @ level))

    def margin_m(self, candidates: Floats) -> Floats:
        """The forecast margin for each row of candidates, with `of_obstacle`'s columns."""
        width_m, height_m, beyond_m, bearing_deg, heading_deg, roundness = candidates.T
        # An obstacle is what lies within a radius of a line, which for a post has no length.
        centre_m = place_m(self._case, width_m, beyond_m, bearing_deg)
        radius_m = np.where(roundness > ROUND_ABOVE, width_m, PANEL_THICKNESS_M) / 2
        half_length_m = np.maximum(width_m / 2 - radius_m, 0)
        along = 1j * np.exp(1j * np.radians(heading_deg))
        below_m = np.maximum(self._height_m - height_m, 0)

        offset_m = (self._place_m - centre_m) / along
        aside_m = np.abs(offset_m - offset_m.real.clip(-half_length_m, half_length_m)) - radius_m
        nearest_m = np.hypot(np.maximum(aside_m, 0), below_m).min(axis=0)

        spots_m = centre_m + _ALONG_A_PANEL * half_length_m * along
        sight_m = (spots_m - self._camera_m) / self._gaze
        range_m = np.maximum(np.abs(sight_m), radius_m)
        off_axis_rad = np.abs(np.angle(sight_m)) - np.arcsin(radius_m / range_m)
        in_view = (
            (off_axis_rad < self._sensor.horizontal_fov_rad / 2)
            & (range_m - radius_m < self._sensor.max_range_m)
            & (below_m < range_m * np.tan(self._sensor.vertical_fov_rad / 2))
        )
        seen_s = in_view.any(axis=0).sum(axis=0) * _STEP_S
        won_m = _GLIMPSE_M * (seen_s > 0) + _LOOK_M * seen_s / (seen_s + _HALF_LOOK_S)
        return np.asarray(np.maximum(nearest_m - self._clearance_m, _DEEP_ENOUGH_M) + won_m)
