"""External vision: the pose of a visual-inertial odometry, through PX4's MAVLink receiver."""

import math
import struct

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.flight._account import Account
from cbfgate.flight._link import Link
from cbfgate.flight._source_faults import PositionLoss, VisionJump, VisionLoss, VisionScale
from cbfgate.flight._source_part import SourcePart
from cbfgate.flight.disturbances import Disturbance
from cbfgate.link.messages import Codec, Frame
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Setup
from cbfgate.world.frames import from_euler, from_quaternion, to_quaternion

_ODOMETRY = mavlink.MAVLink_odometry_message
_LAYOUT = struct.Struct("<Q13f42f4Bb")  # time, motion, covariances, frames and source, quality
_NOISE = np.array([0.01] * 3 + [0.02] * 3 + [0.003])  # in m, m/s and rad of the heading
_COVARIANCE = np.diag(np.square([0.02] * 6))[np.triu_indices(6)].tolist()
_DRIFT_WAVES_M = np.array([47.0, 71.0, 113.0, 89.0])  # of travel: north, east, down and heading
_DRIFT_SHARES = np.array([0.66, 0.66, 0.33, 0.1])  # of `drift_m`; the heading's is in rad
_LEAST_DELAY_S, _LARGEST = 0.02, 1e4
_RESTARTING_GAP_S = 0.6  # EKF2 stops fusing after 0.4 s


class Vision(SourcePart):
    """The part that sends PX4 the true motion as ODOMETRY, with delay, noise, drift and faults."""

    def __init__(self, setup: Setup, account: Account, link: Link, system_id: int) -> None:
        self._settings = settings = setup.settings.sensors
        super().__init__(setup, account, link, settings.vision_rate_hz, stream=6)
        self._codec = Codec(system_id, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._steps_late = round(vision_delay_s(setup) / STEP_S) - 1  # PX4 reads it a step later
        self._phases_rad = self._rng.uniform(0, math.tau, 4)
        self._last_m: Floats | None = None
        self._travel_m, self._scale = 0.0, 1.0
        self._lost_until_s, self._reset_count = 0.0, 0
        self._error = np.zeros(7)  # of the position, the velocity and the heading

    def inject(self, disturbance: Disturbance) -> None:
        if isinstance(disturbance, VisionJump):
            shift_m = np.asarray(disturbance.shift_ned_m, float)
            if shift_m.shape != (3,) or not 0 < np.abs(shift_m).max() < _LARGEST:
                raise InputError(f"{disturbance} needs three finite numbers, not all 0")
            self.jump(np.append(shift_m, np.zeros(4)), disturbance.is_reset)
        elif isinstance(disturbance, VisionScale):
            if not 0 < disturbance.factor < _LARGEST or disturbance.factor == 1:
                raise InputError(f"{disturbance} needs a factor above 0, other than 1")
            self._scale *= disturbance.factor
        elif isinstance(disturbance, VisionLoss | PositionLoss):
            if not (seconds := getattr(disturbance, "seconds", math.inf)) > 0:
                raise InputError(f"{disturbance} needs more than 0 seconds")
            self._lost_until_s = max(self._lost_until_s, self._account.time_s + seconds)

    def after_a_new_origin(self) -> None:
        """Pauses, so that EKF2 starts its fusion anew. Otherwise v1.18 takes the origin's distance
        from latitude and longitude 0 for a bias of the vision, and moves there."""
        self._lost_until_s = max(self._lost_until_s, self._account.time_s + _RESTARTING_GAP_S)

    def jump(self, error: Floats, is_reset: bool) -> None:
        """Adds `error` to that of the position (3), the velocity (3) and the heading (1)."""
        self._error = self._error + error
        self._reset_count = (self._reset_count + is_reset) % 256

    def _frames(self, since_s: float) -> list[Frame]:
        truth = np.array(self._true_state(self._steps_late))
        moved_m = truth[:3] - (truth[:3] if self._last_m is None else self._last_m)
        self._last_m, self._travel_m = truth[:3], self._travel_m + math.hypot(*moved_m)
        self._error[:3] += (self._scale - 1) * moved_m + self.bias_ned_m_s * since_s
        if self._account.time_s < self._lost_until_s:
            return []
        waves = np.sin(math.tau * self._travel_m / _DRIFT_WAVES_M + self._phases_rad)
        drift = self._settings.vision_drift_m * _DRIFT_SHARES * waves
        error = self._error + self._noise(_NOISE) + (*drift[:3], 0, 0, 0, drift[3])
        attitude = from_quaternion(truth[6:])
        velocity = (self._scale * truth[3:6] + self.bias_ned_m_s + error[3:6]) @ attitude
        told = to_quaternion(from_euler(0, 0, error[6]) @ attitude)
        motion = *(truth[:3] + error[:3]), *told, *velocity, *[math.nan] * 3
        frames = mavlink.MAV_FRAME_LOCAL_NED, mavlink.MAV_FRAME_BODY_FRD
        source = self._reset_count, mavlink.MAV_ESTIMATOR_TYPE_VIO, 100
        payload = _LAYOUT.pack(0, *motion, *_COVARIANCE, *_COVARIANCE, *frames, *source)
        return [self._codec.pack_payload(_ODOMETRY.id, _ODOMETRY.crc_extra, payload)]


def vision_delay_s(setup: Setup) -> float:
    """How old a pose is when PX4 gets it: as the settings say, or else as EKF2_EV_DELAY does."""
    told_s = max(setup.parameters.get("EKF2_EV_DELAY", 0) / 1000, _LEAST_DELAY_S)
    return setup.settings.sensors.vision_delay_s or told_s
