"""Whether the vehicle is on the ground or aloft, and whether a contact is a crash."""

import math
import struct

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.flight import phases
from cbfgate.flight._account import Account
from cbfgate.flight._loop import Part
from cbfgate.flight._scenery import Scenery
from cbfgate.flight._station import Station
from cbfgate.link.monitor import Mode, Monitor
from cbfgate.rigs.base import Step

_ON_THE_FLOOR_M = 0.4
_TARGET = struct.Struct("<12xf32xH")  # down, and the mask of what is ignored


class Phase(Part):
    """Reads the telemetry and the contacts. Writes the times of take-offs, landings and a crash."""

    def __init__(
        self, account: Account, monitor: Monitor, scenery: Scenery, station: Station
    ) -> None:
        self._account, self._monitor = account, monitor
        self._scenery, self._station = scenery, station
        self.airborne_s: float | None = None
        self.is_aloft = False
        self.grounded_s: list[tuple[float, float | None]] = []
        self.is_scripted = False  # a pilot of ours flies the take-off or landing, and marks it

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
        """From here on the floor may be touched, and the gate's own sender sends no points."""
        self.is_aloft = False
        self.grounded_s.append((self._account.time_s, None))
        self._scenery.release_the_floor()

    def after_step(self, step: Step) -> None:
        if step.touching and not self._account.crashed and self._is_a_crash(step.touching):
            self._account.crashed = True
            self._account.log("contact", step.touching)

    def after_stretch(self) -> None:
        if self.is_scripted:
            return
        monitor, state, height_m = self._monitor, self._account.state, self._scenery.height_m
        is_low = phases.has_begun_to_touch_down(height_m, state)
        if not self.is_aloft:
            has_risen = phases.has_taken_off(monitor, height_m, state)
            if has_risen and not (is_low and self._is_let_down()):
                self.mark_airborne()
        elif is_low and (self._is_let_down() or phases.is_landing(monitor)):
            self.mark_landing()

    def _is_let_down(self) -> bool:
        """Whether it descends to land outside PX4's Land mode."""
        if self._monitor.mode == Mode.ALTITUDE:  # where PX4 descends when it hears no sticks
            return self._station.joystick.is_silent(self._account.time_s)
        return self._monitor.mode == Mode.OFFBOARD and self._script_aims_at_the_floor()

    def _script_aims_at_the_floor(self) -> bool:
        setpoint = self._station.script_setpoint
        if not setpoint or setpoint[0] != mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED:
            return False
        down_m, ignored = _TARGET.unpack(setpoint.payload(_TARGET.size))
        below_m = down_m - self._monitor.estimate_rows[-1][1][2]
        is_used = not ignored & mavlink.POSITION_TARGET_TYPEMASK_Z_IGNORE
        return bool(is_used and self._scenery.height_m - below_m < _ON_THE_FLOOR_M)

    def _is_a_crash(self, touched: str) -> bool:
        if self.is_aloft or touched != self._scenery.floor.name:
            return True
        speed_m_s = math.hypot(*self._account.truth_rows[-2][4:7]) if self.grounded_s else 0.0
        return speed_m_s > phases.HARD_LANDING_M_S
