"""Follows the autopilot's modes, and notices when it or the rig stops doing its work."""

from cbfgate.base.errors import FirmwareError, InputError, RigError
from cbfgate.filters.base import Filter
from cbfgate.flight._account import Account
from cbfgate.flight._loop import Part
from cbfgate.flight._phase import Phase
from cbfgate.link.monitor import Mode, Monitor
from cbfgate.record.data import EventKind
from cbfgate.rigs.base import Rig

MAX_FLIGHT_S = 3600.0
_SILENT_CONTROLLER_S = 1.0
_MAX_LOST_STEPS = 5


class Watch(Part):
    """The part that notes each change of mode in `modes`, and raises if the flight cannot go on."""

    def __init__(self, account: Account, monitor: Monitor, phase: Phase, filter_: Filter) -> None:
        self._account, self._monitor, self._phase = account, monitor, phase
        self._debug = filter_.debug
        self.planned_mode: Mode | None = None
        self.expects_failsafe = False
        self.modes: list[tuple[float, str]] = []
        self._mode: object = None
        self._lost_before_flight = 0

    def attach(self, rig: Rig) -> None:
        self._rig = rig

    def after_stretch(self) -> None:
        monitor, time_s = self._monitor, self._account.time_s
        if (mode := (monitor.mode, monitor.task)) != self._mode:
            self._mode = mode
            self.modes.append((time_s, monitor.mode_name))
        if self._phase.airborne_s is None:
            self._lost_before_flight = self._rig.lost_steps
        elif self._phase.is_aloft:
            self._follow_the_mode()
            self._require_signs_of_life()
        if time_s > MAX_FLIGHT_S:
            raise InputError(f"a flight may last {MAX_FLIGHT_S:.0f} simulated seconds at most")

    def _follow_the_mode(self) -> None:
        monitor, planned = self._monitor, self.planned_mode
        if planned and (monitor.mode != planned or not monitor.armed):
            now = monitor.mode.name if monitor.armed else "disarmed"
            kind: EventKind = "note" if self.expects_failsafe else "mode"
            self._account.log(kind, f"the autopilot left {planned.name} unasked, and is {now}")
            self.planned_mode = None

    def _require_signs_of_life(self) -> None:
        monitor, debug = self._monitor, self._debug
        if self._rig.lost_steps - self._lost_before_flight > _MAX_LOST_STEPS:
            raise RigError(f"the world ran {self._rig.lost_steps} steps without the autopilot")
        if not debug:
            return
        if not monitor.debug_rows:
            raise InputError(f"this firmware sends no {debug.name}, so its filter cannot be judged")
        is_controlled = self.planned_mode or (monitor.armed and monitor.mode == Mode.AUTO)
        silent_s = self._account.time_s - monitor.debug_rows[-1][0]
        if is_controlled and silent_s > _SILENT_CONTROLLER_S:
            raise FirmwareError(
                f"the position controller hung: no {debug.name} for {_SILENT_CONTROLLER_S:g} s"
            )
