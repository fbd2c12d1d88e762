"""When a logged vehicle was in the air. PX4's land detector is believed only if the motion fits."""

from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats, Mask, norms
from cbfgate.record.log_topics import Topics, stretches

POSITION = "vehicle_local_position"
_STEP_S, _MOST_STEPS = 0.01, 2_000_000
_LOW_M = 0.5  # above the place of the take-off
STILL_M_S = 0.8  # which a fall exceeds after 3 cm
_FALL_S = 1.0  # after the motors stop, in which a fall would show
_ARMING_STATE_ARMED = 2


def velocities_ned_m_s(topics: Topics, times_s: Floats) -> Floats:
    """The estimated velocity at those times, with an invalid horizontal part set to 0. Without GPS
    or flow that part drifts, even on the ground."""
    velocities = np.column_stack([topics.at(POSITION, f"v{axis}", times_s) for axis in "xyz"])
    velocities[~topics.flag(POSITION, "v_xy_valid", times_s, True), :2] = 0
    return velocities


@dataclass(frozen=True)
class Phases:
    """When the vehicle was armed, in the air and moving, as masks over an even grid of times."""

    times_s: Floats
    armed: Mask
    in_air: Mask
    wrongly_landed: Mask
    moving: Mask

    @classmethod
    def of(cls, topics: Topics) -> "Phases":
        steps = min(_MOST_STEPS, 2 + int((topics.end_s - topics.start_s) / _STEP_S))
        times_s = np.linspace(topics.start_s, topics.end_s, steps)
        state = topics.at("vehicle_status", "arming_state", times_s, _ARMING_STATE_ARMED)
        armed = topics.flag("actuator_armed", "armed", times_s, True)
        armed &= state == _ARMING_STATE_ARMED
        landed = topics.flag("vehicle_land_detected", "landed", times_s)
        if not topics["vehicle_land_detected"]:
            landed = ~armed
        moving = norms(velocities_ned_m_s(topics, times_s)) > STILL_M_S
        down_m = topics.at(POSITION, "z", times_s)
        high = down_m[int(armed.argmax())] - down_m > _LOW_M

        wrong = np.zeros(steps, dtype=bool)
        for part in stretches(landed):
            powered = np.flatnonzero(armed[part])
            if not len(powered):
                continue
            until = min(part.stop, part.start + powered[-1] + int(_FALL_S / _STEP_S))
            flown = slice(part.start + powered[0], until)
            # On a roof, or after the height has drifted, a landing shows by a disarming at rest.
            if armed[part].all() or moving[flown].mean() > 0.1:
                wrong[part] = armed[part] & high[part]
        return cls(times_s, armed, ~landed | wrong, wrong, moving)

    def at(self, mask: Mask, times_s: Floats) -> Mask:
        return np.asarray(mask[np.searchsorted(self.times_s, times_s).clip(max=len(mask) - 1)])

    def flew_between(self, from_s: float, until_s: float) -> bool:
        first, last = np.searchsorted(self.times_s, [from_s, until_s])
        return bool(self.in_air[min(first, len(self.in_air) - 1) : last + 1].any())

    def within(self, mask: Mask, before_s: float, after_s: float) -> Mask:
        """`mask`, with each of its stretches begun earlier and ended later."""
        wider = mask.copy()
        for part in stretches(mask):
            ends_s = self.times_s[[part.start, part.stop - 1]] + (-before_s, after_s)
            wider[slice(*np.searchsorted(self.times_s, ends_s))] = True
        return wider
