"""Faults of the vehicle and its surroundings. They compose, are seeded, and work on every rig."""

import math
from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats, Vector
from cbfgate.base.errors import InputError
from cbfgate.world.vehicle import GRAVITY_M_S2, Vehicle

_GUST_PERIODS_S = np.array([1.1, 2.3, 4.7])


@dataclass(frozen=True)
class Moment:
    age_s: float  # since the disturbance was injected
    vehicle: Vehicle
    acceleration_ned_m_s2: Floats
    phases_rad: Floats  # (3,): random, and fixed for the flight


class Disturbance:
    """The base of all disturbances. A subclass overrides the force, or sets the fields."""

    bias_ned_m_s: Vector = (0.0, 0.0, 0.0)  # of the velocity that the autopilot is told
    gps_lag_s = 0.0
    jump_ned_m: Vector = (0.0, 0.0, 0.0)  # of the position that the autopilot is told
    loses_gps = False

    @property
    def upsets_the_estimate(self) -> bool:
        return any((self.gps_lag_s, self.loses_gps, *self.bias_ned_m_s, *self.jump_ned_m))

    def force_ned_n(self, now: Moment) -> Floats:
        return np.zeros(3)


@dataclass
class VelocityBias(Disturbance):
    """The position source drifts at this velocity, as visual odometry can."""

    bias_ned_m_s: Vector


@dataclass
class GpsLag(Disturbance):
    """Each fix is this much older than EKF2_GPS_DELAY says, or if negative, newer."""

    gps_lag_s: float


@dataclass
class GpsJump(Disturbance):
    """Every fix is off by this much. PX4 doubts a large jump, and some seconds later resets its
    estimate to it. It needs firmware."""

    jump_ned_m: Vector


@dataclass
class GpsLoss(Disturbance):
    """The GPS gives no more fixes. It needs firmware."""

    loses_gps = True


@dataclass
class Gusts(Disturbance):
    """Wind towards a heading, varying between nothing and the peak. It acts through rotor drag."""

    peak_m_s: float
    towards_deg: float = 0.0

    def force_ned_n(self, now: Moment) -> Floats:
        swell = np.sin(2 * math.pi * now.age_s / _GUST_PERIODS_S + now.phases_rad).mean()
        vehicle, heading_rad = now.vehicle, math.radians(self.towards_deg)
        drag = sum(r.drag_n_per_rad_m * r.speed_rad_s(vehicle.hover_output) for r in vehicle.rotors)
        size_n = drag * self.peak_m_s * (1 + float(swell)) / 2
        return np.array([size_n * math.cos(heading_rad), size_n * math.sin(heading_rad), 0])


@dataclass
class Payload(Disturbance):
    """More mass at the centre, of which the autopilot knows nothing: its weight and inertia."""

    mass_kg: float

    def force_ned_n(self, now: Moment) -> Floats:
        # The inertia comes from the last step's acceleration, which settles only for a light load.
        if not 0 <= self.mass_kg <= now.vehicle.mass_kg / 2:
            raise InputError("a payload weighs between nothing and half of the vehicle")
        return np.asarray(self.mass_kg * ((0, 0, GRAVITY_M_S2) - now.acceleration_ned_m_s2))


class Disturbances:
    """All the disturbances that act on one flight."""

    def __init__(self, vehicle: Vehicle, seed: list[int]) -> None:
        self._vehicle = vehicle
        self._rng = np.random.default_rng([*seed, 3])
        self.active: list[tuple[float, Floats, Disturbance]] = []

    def inject(self, disturbance: Disturbance, time_s: float) -> None:
        self.active.append((time_s, self._rng.uniform(0, 2 * math.pi, 3), disturbance))

    def gps_lag_s(self) -> float:
        lag_s = sum(disturbance.gps_lag_s for *_, disturbance in self.active)
        if not -0.3 <= lag_s <= 1:
            raise InputError("a GPS lag lies between -0.3 and 1 s")
        return math.inf if any(d.loses_gps for *_, d in self.active) else lag_s

    def total(self, time_s: float, acceleration_ned_m_s2: Floats) -> tuple[Floats, Floats]:
        """The summed force and the summed velocity bias of the active disturbances."""
        force_n, bias_m_s = np.zeros(3), np.zeros(3)
        for since_s, phases_rad, disturbance in self.active:
            now = Moment(time_s - since_s, self._vehicle, acceleration_ned_m_s2, phases_rad)
            force_n += disturbance.force_ned_n(now)
            bias_m_s += disturbance.bias_ned_m_s
        if not np.isfinite([force_n, bias_m_s]).all():
            raise InputError("a disturbance needs finite numbers")
        return force_n, bias_m_s
