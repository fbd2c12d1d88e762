"""When a logged vehicle met the ground. PX4 reports a landing seconds later, so the motion is
followed back from each report."""

from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats, Mask, norms
from cbfgate.record.log_phases import POSITION, STILL_M_S, Phases, velocities_ned_m_s
from cbfgate.record.log_topics import Topics, stretches

_FALL_S = 0.5  # after the motors stop, in which a fall would show
_BOUNCING_S, _STOPPING_S, _LIFT_OFF_S = 1.0, 0.25, 0.5
_USUAL_DELAY_S, _LEAST_DELAY_S = 2.0, 0.1  # of PX4's report
# The estimated height wanders in the rotors' wash: on one board, by 0.45 m in 3 s on the ground.
_LOW_M, _WANDER_M_S, _MOST_WANDER_M = 0.4, 0.1, 0.4
_SAME_HEIGHT_M = 0.2  # of an earlier touch and the last one
_SHOCKS_M_S2 = {
    ("vehicle_acceleration", "xyz[2]"): 20.0,
    ("sensor_combined", "accelerometer_m_s2[2]"): 70.0,
}


@dataclass(frozen=True)
class Ground:
    """When the vehicle touched the ground or rested on it, as masks over the times of `Phases`.
    Both hold wherever PX4 is believed to have landed."""

    touching: Mask  # a shock from below may be the ground's
    resting: Mask  # stopping the motors drops nothing

    @classmethod
    def of(cls, topics: Topics, phases: Phases, may_be_cut: bool) -> "Ground":
        """Finds the touchdowns in a log. With `may_be_cut`, a log that ends at the take-off's
        height is taken to end in a landing."""
        times_s, landed = phases.times_s, ~phases.in_air
        if not topics[POSITION]:
            touching = phases.within(landed, _USUAL_DELAY_S, _LIFT_OFF_S)
            return cls(touching, phases.within(landed, _LEAST_DELAY_S, 0))
        motion = _Motion(topics, phases)
        touching, resting = phases.within(landed, 0, _LIFT_OFF_S), landed.copy()
        for flight in stretches(phases.in_air & ~phases.wrongly_landed):
            end = min(flight.stop, len(times_s) - 1)
            is_back = bool(abs(motion.down_m[end] - motion.down_m[flight.start]) < _LOW_M)
            if flight.stop > end and not (may_be_cut and is_back):
                continue
            part = slice(flight.start, end + 1)
            part_s, low, still = times_s[part], motion.is_low(part), motion.still[part]
            still_s = _since_s(part_s, still)
            from_s = min(still_s - _BOUNCING_S, part_s[-1] - _USUAL_DELAY_S)
            touches = (part_s >= from_s) & low & motion.stops[part]
            still_s = max(still_s, _since_s(part_s, low))
            if (shock_s := _last_shock_s(topics, still_s, part_s[-1])) is not None:
                still_s = max(still_s, shock_s - _STOPPING_S)
                level = motion.apart_m(part, int(np.searchsorted(times_s, shock_s)))
                touches &= (part_s >= shock_s - _STOPPING_S) | (level < _SAME_HEIGHT_M)
            touching[part] |= touches

            # PX4 also reports a landing when it is disarmed in the air, before the fall.
            after = slice(end, np.searchsorted(times_s, times_s[end] + _FALL_S) + 1)
            is_followed = is_back or after.stop <= len(times_s)
            if is_followed and motion.still[after].all() and not phases.wrongly_landed[end]:
                resting[part] |= part_s >= still_s
        return cls(touching, resting)


class _Motion:
    def __init__(self, topics: Topics, phases: Phases) -> None:
        logged_s, self._times_s = topics[POSITION]["time_s"], phases.times_s
        # The next sample, since at a board's rate the last one may be from before the touchdown.
        next_s = logged_s[np.searchsorted(logged_s, self._times_s).clip(max=len(logged_s) - 1)]
        velocities = velocities_ned_m_s(topics, next_s)
        self.down_m = topics.at(POSITION, "z", next_s)
        self.still = norms(velocities) < STILL_M_S
        self.stops = phases.within(velocities[:, 2] < STILL_M_S, _STOPPING_S, 0)
        self._sunk_m = np.cumsum(np.nan_to_num(velocities[:, 2]) * np.gradient(self._times_s))

    def apart_m(self, part: slice, row: int) -> Floats:
        """The vertical distance of each sample from that at `row`. The logged height can be reset
        and the integrated velocity can drift, so the smaller of their two answers counts."""
        return np.asarray(np.fmin(*(abs(m[part] - m[row]) for m in (self.down_m, self._sunk_m))))

    def is_low(self, part: slice) -> Mask:
        """For each sample of `part`, whether it is near the height at which `part` ends."""
        ago_s = self._times_s[part.stop - 1] - self._times_s[part]
        wander_m = np.minimum(_WANDER_M_S * ago_s, _MOST_WANDER_M)
        return np.asarray(self.apart_m(part, part.stop - 1) < _LOW_M + wander_m)


def _since_s(times_s: Floats, mask: Mask) -> float:
    """The time from which `mask` holds without a break until its end."""
    return float(times_s[~mask].max(initial=times_s[0]))


def _last_shock_s(topics: Topics, from_s: float, until_s: float) -> float | None:
    """When the last bouncing on the ground began, or None if the touchdown was too soft to show."""
    found_s = np.empty(0)
    for (name, field), least_m_s2 in _SHOCKS_M_S2.items():
        if field in (topic := topics[name]):
            found_s = np.append(found_s, topic["time_s"][-topic[field] > least_m_s2])
    found_s = found_s[(found_s >= from_s - _BOUNCING_S) & (found_s <= until_s)]
    if not len(found_s):
        return None
    return float(found_s[found_s >= found_s.max() - _BOUNCING_S].min())
