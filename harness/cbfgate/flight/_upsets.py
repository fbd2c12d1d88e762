"""Plays the disturbances of a flight: forces on the vehicle, and faults of its position source."""

import math

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError, NeedsFirmware
from cbfgate.flight._account import Account
from cbfgate.flight._claims import require_claim
from cbfgate.flight._link import Link
from cbfgate.flight._loop import Part
from cbfgate.flight._resets import Reset, VisionSource
from cbfgate.flight._source_faults import SourceFault, VisionFault
from cbfgate.flight._source_part import SourcePart
from cbfgate.flight._vision import Vision
from cbfgate.flight._watch import MAX_FLIGHT_S, Watch
from cbfgate.flight.disturbances import Disturbance, Disturbances, GpsLoss
from cbfgate.link.monitor import Monitor
from cbfgate.rigs._sensors import has_a_rangefinder
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Setup
from cbfgate.rigs.pairs import Pair
from cbfgate.rigs.px4.hil import HOME_ALTITUDE_M

_FARTHEST_JUMP_M = 10_000.0


class Upsets(Part):
    """Reads the true motion. Writes the rig's force and GPS, and for a reset the link."""

    def __init__(
        self, setup: Setup, account: Account, monitor: Monitor, link: Link, watch: Watch
    ) -> None:
        self._setup, self._account, self._monitor = setup, account, monitor
        self._link, self._watch = link, watch
        self.disturbances = Disturbances(setup.vehicle, setup.seed)
        self.estimate_trusted_until_s = MAX_FLIGHT_S
        self.vision: VisionSource | None = None  # while an estimator reset is being played
        self.sources: list[SourcePart] = []

    def attach(self, rig: Pair) -> None:
        self._rig = rig

    @property
    def due_s(self) -> float:
        return 0.0 if self.disturbances.active else math.inf

    def inject(self, disturbance: Disturbance) -> None:
        time_s, jump_m = self._account.time_s, np.asarray(disturbance.jump_ned_m, float)
        if jump_m.shape != (3,) or not (np.abs(jump_m) < _FARTHEST_JUMP_M).all():
            raise InputError(f"a GPS jump needs three numbers under {_FARTHEST_JUMP_M:g} m")
        if jump_m.any() or disturbance.loses_gps or isinstance(disturbance, Reset | SourceFault):
            if not self._rig.flies_firmware:
                raise NeedsFirmware(f"it injects {type(disturbance).__name__}")
            self._jump_gps(jump_m)
            self._watch.expects_failsafe = True
        if isinstance(disturbance, VisionFault):
            require_claim("vision", self._setup)
        elif jump_m.any() or disturbance.gps_lag_s or isinstance(disturbance, GpsLoss):
            require_claim("gps", self._setup)
        if isinstance(disturbance, Reset):
            self._begin_reset(disturbance)
        for source in self.sources:
            source.inject(disturbance)
        self.disturbances.inject(disturbance, time_s)
        self._rig.delay_gps(self.disturbances.gps_lag_s())
        if disturbance.upsets_the_estimate:
            self._distrust_the_estimate()

    def before_step(self) -> None:
        if self.vision:
            self._play_reset(self.vision)
        rows = self._account.truth_rows
        if self.disturbances.active and len(rows) > 1:
            change = np.subtract(rows[-1], rows[-2])
            total = self.disturbances.total(self._account.time_s, change[4:7] / change[0])
            self._rig.disturb(*total)
            for source in self.sources:
                source.bias_ned_m_s = total[1]

    def before_stretch(self) -> None:
        """A failure that a script injects through PX4 is a fault like ours."""
        if self._monitor.was_told_to_fail:
            self._watch.expects_failsafe = True
            self._distrust_the_estimate()

    def _distrust_the_estimate(self) -> None:
        self.estimate_trusted_until_s = min(self.estimate_trusted_until_s, self._account.time_s)

    def end_reset(self) -> None:
        vision, self.vision = self.vision, None
        if vision:
            self._rig.steady_gps(False)
        if vision and not (self._account.crashed or vision.has_shown(self._monitor.resets_s)):
            name = type(vision.reset).__name__
            self._account.log_afterwards(f"the injected {name} had no effect")

    def _begin_reset(self, reset: Reset) -> None:
        if self.vision:
            raise InputError(f"{self.vision.reset} is not over; leave 6 s between two resets")
        usual = self._rig.defaults | self._setup.parameters
        own = next((source for source in self.sources if isinstance(source, Vision)), None)
        idle = () if has_a_rangefinder(self._setup) else ("EKF2_OF_CTRL", "EKF2_RNG_CTRL")
        given = reset, self._rig.system_id, self._account.time_s, usual
        self.vision = VisionSource(*given, own.jump if own else None, idle)
        if "EKF2_GPS_CTRL" in reset.handed_over:
            self._steady_gps()

    def _steady_gps(self) -> None:
        """Lets the GPS tell the estimated altitude, with no noise. EKF2 starts again from a single
        fix after each hand-over, and any difference would be a second, unasked jump."""
        down_error_m = None
        if (origin_m := self._monitor.origin_altitude_m) is not None:
            estimated_m = origin_m - self._estimated_m()[2]
            down_error_m = HOME_ALTITUDE_M - self._account.state[2] - estimated_m
        self._rig.steady_gps(True, down_error_m)

    def _play_reset(self, vision: VisionSource) -> None:
        time_s = self._account.time_s
        if (jump_m := vision.take_gps_jump_m(time_s)) is not None:
            self._jump_gps(jump_m)
        self._link.exchange(vision.frames(time_s, self._account.state, self._estimated_m))
        if vision.is_over(time_s):
            self.end_reset()

    def _jump_gps(self, jump_ned_m: Floats) -> None:
        """By a drift that is all over before the next step."""
        self._rig.disturb(np.zeros(3), jump_ned_m / STEP_S)
        self._rig.disturb(np.zeros(3), np.zeros(3))

    def _estimated_m(self) -> Floats:
        """The latest estimate, carried on to now."""
        time_s, position_m, velocity_m_s, _ = self._monitor.estimate_rows[-1]
        return np.asarray(np.multiply(velocity_m_s, self._account.time_s - time_s) + position_m)
