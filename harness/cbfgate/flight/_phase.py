"""Whether the vehicle is on the ground or aloft, and whether a contact is a crash."""

import math
from collections.abc import Sequence

from cbfgate.flight import phases
from cbfgate.flight._account import Account
from cbfgate.flight._descent import Descent, holds_no_place
from cbfgate.flight._loop import Part
from cbfgate.flight._scenery import Scenery
from cbfgate.flight._station import Station
from cbfgate.link.monitor import Mode, Monitor
from cbfgate.rigs.base import Setup, Step
from cbfgate.world._footing import Footing

_RESTING_M_S, _SAME_PLACE_M = 0.01, 0.01


class Phase(Part):
    """Reads the telemetry and the contacts. Writes the times of take-offs, landings and a crash."""

    def __init__(
        self, setup: Setup, account: Account, monitor: Monitor, scenery: Scenery, station: Station
    ) -> None:
        self._account, self._monitor = account, monitor
        self._scenery, self._station = scenery, station
        self.airborne_s: float | None = None
        self.is_aloft = False
        self.grounded_s: list[tuple[float, float | None]] = []
        self.is_scripted = False  # a pilot of ours flies the take-off or landing, and marks it
        self.is_resting = False  # on something, in the latest step
        self._descent, self._footing = Descent(), Footing(setup.vehicle, setup.world)
        self._let_down_s = math.inf  # since when a pilot has been bringing it straight down
        self._of_the_world = {solid.name for solid in setup.world.solids}
        self._stood_at_m: Sequence[float] = (math.inf,) * 3

    def mark_airborne(self) -> None:
        if self.is_aloft:
            return
        if self.airborne_s is None:
            self.airborne_s = self._account.time_s
        else:
            self.grounded_s[-1] = self.grounded_s[-1][0], self._account.time_s
            self._scenery.count_the_floor()
        self.is_aloft = True

    def mark_landing(self) -> None:
        """From here on the floor may be touched, and the gate's own sender sends no points. The
        floor was no obstacle to the descent that a pilot asked for, either."""
        self.is_aloft = False
        self.grounded_s.append((self._account.time_s, None))
        self._scenery.release_the_floor(min(self._let_down_s, self._account.time_s))

    def after_step(self, step: Step) -> None:
        self.is_resting = bool(step.touching) and abs(step.state[5]) < _RESTING_M_S
        if step.touching and not self._account.crashed and self._is_a_crash(step.touching):
            self._account.crashed = True
            self._account.log("contact", step.touching)

    def after_stretch(self) -> None:
        if self.is_scripted or not self._monitor.armed:
            self._let_down_s = math.inf
            return
        monitor, state, scenery = self._monitor, self._account.state, self._scenery
        below_m = self._is_let_down_below_m()
        is_let_drift = (
            below_m > 0
            and holds_no_place(self._station.commands, monitor.mode)
            and phases.is_low_and_slow(scenery.height_m, state)
        )
        is_let_down = is_let_drift or (
            below_m > 0 and phases.is_over_one_spot(state) and scenery.height_m < below_m
        )
        self._let_down_s = min(self._let_down_s, self._account.time_s) if is_let_down else math.inf
        if self.is_aloft and not (is_let_down or phases.is_landing(monitor)):
            return
        is_low = phases.has_begun_to_touch_down(height_m := scenery.height_m, state)
        is_drifting = is_let_drift or phases.is_drifting_down(monitor, height_m, state)
        if self.is_aloft:
            if is_low or is_drifting:
                self.mark_landing()
        elif phases.has_taken_off(monitor, height_m, state) and not (
            is_drifting or (is_low and is_let_down)
        ):
            self.mark_airborne()

    def _is_let_down_below_m(self) -> float:
        """The height below which it descends to land, outside PX4's Land mode; else zero."""
        monitor, station, time_s = self._monitor, self._station, self._account.time_s
        if monitor.mode == Mode.ALTITUDE and station.joystick.is_silent(time_s):
            return math.inf  # PX4 descends when it hears no sticks
        estimate_m = monitor.estimate_rows[-1][1]
        return self._descent.lands_below_m(station.commands, monitor.mode, time_s, estimate_m)

    def _is_a_crash(self, touched: str) -> bool:
        state = self._account.state
        if self.is_aloft or touched not in self._of_the_world:
            return True
        if math.dist(state[:3], self._stood_at_m) > _SAME_PLACE_M:
            if self._footing.ground_down_m(state) is None:
                return True
            self._stood_at_m = state[:3]
        speed_m_s = math.hypot(*self._account.truth_rows[-2][4:7]) if self.grounded_s else 0.0
        return speed_m_s > phases.HARD_LANDING_M_S
