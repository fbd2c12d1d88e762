"""Pilots: functions from the situation to a command, asked 50 times a simulated second."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cbfgate.base.arrays import Floats, Vector, norms
from cbfgate.base.errors import InputError
from cbfgate.world.solids import Solid


@dataclass(frozen=True)
class Situation:
    """What a pilot is told: the vehicle's true state and the obstacles, with no sensor error."""

    time_s: float  # since this pilot took over, which may be several calls of `fly` ago
    position_ned_m: Floats
    velocity_ned_m_s: Floats
    heading_deg: float
    solids: Sequence[Solid]  # all but the floor


@dataclass(frozen=True)
class Setpoint:
    """An offboard command in world coordinates. With no heading, the last one is kept."""

    position_ned_m: Vector | None = None
    velocity_ned_m_s: Vector | None = None
    acceleration_ned_m_s2: Vector | None = None
    heading_deg: float | None = None


@dataclass(frozen=True)
class Sticks:
    """A joystick in position mode. Each axis runs from -1 to 1."""

    forward: float = 0.0
    right: float = 0.0
    up: float = 0.0
    turn: float = 0.0


@dataclass(frozen=True)
class AltitudeSticks(Sticks):
    """The joystick in altitude mode, where it sets the tilt and nothing holds the position."""


Pilot = Callable[[Situation], Setpoint | Sticks]


def velocity(
    north: float = 0.0, east: float = 0.0, down: float = 0.0, heading: float | None = None
) -> Pilot:
    """A pilot who holds this velocity, in m/s. The heading is in degrees clockwise from north."""
    return lambda _: Setpoint(velocity_ned_m_s=(north, east, down), heading_deg=heading)


def position(north: float, east: float, height: float, heading: float | None = None) -> Pilot:
    """A pilot who asks for this position, in metres. The height is above the world's origin."""
    return lambda _: Setpoint(position_ned_m=(north, east, -height), heading_deg=heading)


def joystick(
    forward: float = 0.0,
    right: float = 0.0,
    up: float = 0.0,
    turn: float = 0.0,
    mode: Literal["position", "altitude"] = "position",
) -> Pilot:
    if mode not in ("position", "altitude"):
        raise InputError(f"a joystick's mode is position or altitude, and not {mode!r}")
    sticks = (AltitudeSticks if mode == "altitude" else Sticks)(forward, right, up, turn)
    return lambda _: sticks


@dataclass(frozen=True)
class TakeOff:
    """A pilot who climbs straight up, and then turns on the spot."""

    goal_down_m: float
    heading_deg: float
    from_ned_m: Sequence[float] = (0.0, 0.0)
    still_m_s: float = 0.05

    LONGEST_S = 20.0
    _SPEED_M_S = 1.5

    def __call__(self, now: Situation) -> Setpoint:
        north, east, down = now.position_ned_m.tolist()
        errors_m = (
            self.from_ned_m[0] - north,
            self.from_ned_m[1] - east,
            2 * (self.goal_down_m - down),
        )
        speed = [max(-self._SPEED_M_S, min(self._SPEED_M_S, error)) for error in errors_m]
        # PX4 resets its heading from the compass 1.5 m up, and errs if it is turning then.
        is_up = self.goal_down_m - down > -0.3
        return Setpoint(velocity_ned_m_s=speed, heading_deg=self.heading_deg if is_up else None)

    def has_arrived(self, now: Situation) -> bool:
        turned = abs(math.remainder(now.heading_deg - self.heading_deg, 360)) < 5
        still = math.hypot(*now.velocity_ned_m_s) < self.still_m_s
        return turned and still and abs(now.position_ned_m[2] - self.goal_down_m) < 0.1


@dataclass(frozen=True)
class Curve:
    """A pilot who holds a speed on a course that starts north and turns steadily. The nose points
    `nose_off_deg` to the right of the course."""

    speed_m_s: float
    turn_deg_s: float = 0.0
    nose_off_deg: float = 0.0
    climb_m_s: float = 0.0

    def velocity_ned_m_s(self, time_s: float) -> tuple[float, float, float]:
        course_rad, speed = math.radians(self.turn_deg_s * time_s), self.speed_m_s
        return speed * math.cos(course_rad), speed * math.sin(course_rad), -self.climb_m_s

    def __call__(self, now: Situation) -> Setpoint:
        heading_deg = self.turn_deg_s * now.time_s + self.nose_off_deg
        return Setpoint(None, self.velocity_ned_m_s(now.time_s), None, heading_deg)


class Adversary:
    """Works its way north, flying nose first at the nearest obstacle ahead.

    Like a person, it tires of one that it cannot reach, and veers off to go for the next. It
    steers only in the plane, and does not fight a climb over a low obstacle. `extra_room_m` is by
    how much further off than an x500 the vehicle is held. With a `height`, it climbs back
    to that whenever the vehicle has sunk below it with nothing near.
    """

    _AHEAD_DEG = 50.0
    _NEAR_M = 1.8
    _PATIENCE_S = 4.0
    _VEER_DEG = 70.0
    _CLIMB_KEPT = 0.8

    def __init__(
        self, speed: float, extra_room_m: float = 0.0, height: float | None = None
    ) -> None:
        self._height = height
        self._speed, self._near_m = speed, self._NEAR_M + extra_room_m
        self._near_since_s: dict[str, float] = {}

    def __call__(self, now: Situation) -> Setpoint:
        here = now.position_ned_m[None]
        targets = []
        for solid in now.solids:
            north, east, down = -solid.direction_away(here)[0]
            bearing_deg = math.degrees(math.atan2(east, north))
            if abs(bearing_deg) <= self._AHEAD_DEG and north > 0.1:
                targets.append((float(solid.distance_m(here)[0]), bearing_deg, solid, down > 0.01))
        nothing = (math.inf, 0.0, None, False)
        distance_m, bearing_deg, target, is_low = min(targets, key=lambda t: t[0], default=nothing)
        if target and distance_m < self._near_m:
            self._near_since_s.setdefault(target.name, now.time_s)
        is_last = len(targets) == 1
        if (
            target
            and not is_last
            and now.time_s - self._near_since_s.get(target.name, math.inf) > self._PATIENCE_S
        ):
            offset_m = now.position_ned_m[1] - target.pose_ned.position_m[1]
            bearing_deg += math.copysign(self._VEER_DEG, offset_m)
        north, east = math.cos(math.radians(bearing_deg)), math.sin(math.radians(bearing_deg))
        down_m_s = is_low * self._CLIMB_KEPT * min(float(now.velocity_ned_m_s[2]), 0.0)
        if self._height is not None and distance_m > self._near_m:
            down_m_s += round(min(0.0, -2 * (self._height + float(now.position_ned_m[2]))), 2)
        command = (self._speed * north, self._speed * east, down_m_s)
        return Setpoint(velocity_ned_m_s=command, heading_deg=bearing_deg)


class Ellipse:
    """A pilot who flies clockwise laps at a steady speed, nose first, from the origin northward.

    The turn is tightest at the ends of the long axis: speed^2 * long / short^2.
    """

    _RAMP_S = 3.0
    _POSITION_GAIN = 0.95
    _YAW_LAG_S = 1 / 2.8  # of PX4's heading loop; offboard mode in MAVSDK takes no yaw rate

    def __init__(self, north_m: float, east_m: float, speed: float, height: float) -> None:
        if min(north_m, east_m, speed) <= 0:
            raise InputError("an ellipse needs positive semi-axes and speed")
        self._axes_m, self._speed, self._height = (north_m, east_m), speed, height
        self._angles = np.linspace(0, 2 * math.pi, 2001)
        path = np.column_stack([north_m * np.sin(self._angles), east_m * np.cos(self._angles)])
        self._arc_m = np.concatenate([[0], np.cumsum(norms(np.diff(path, axis=0)))])

    def time_at_lap(self, laps: float) -> float:
        return float(laps * self._arc_m[-1] / self._speed + self._RAMP_S / 2)

    def positions_ned_m(self, times_s: Floats) -> Floats:
        return np.array([self._at(time_s)[0] for time_s in times_s])

    def __call__(self, now: Situation) -> Setpoint:
        place, tangent, bend, speed = self._at(now.time_s)
        speeding_up = self._speed / self._RAMP_S * (now.time_s < self._RAMP_S)
        # Off the path, the nose turns to where the position loop will take the vehicle.
        ahead = self._at(now.time_s + self._YAW_LAG_S)[1] * max(speed, 1.0)
        ahead = ahead + self._POSITION_GAIN * (place - now.position_ned_m)
        acceleration = speeding_up * tangent + speed**2 * bend
        heading_deg = math.degrees(math.atan2(ahead[1], ahead[0]))
        return Setpoint(place, speed * tangent, acceleration, heading_deg)

    def _at(self, time_s: float) -> tuple[Floats, Floats, Floats, float]:
        """Position, unit tangent, curvature vector and speed."""
        ramp_s = min(time_s, self._RAMP_S)
        speed = self._speed * ramp_s / self._RAMP_S
        arc_m = speed * ramp_s / 2 + self._speed * (time_s - ramp_s)
        angle = np.interp(arc_m % self._arc_m[-1], self._arc_m, self._angles)
        (a, b), sin, cos = self._axes_m, math.sin(angle), math.cos(angle)
        rate = math.hypot(a * cos, b * sin)
        tangent = np.array([a * cos, b * sin, 0]) / rate
        bend = np.array([-tangent[1], tangent[0], 0]) * a * b / rate**3
        return np.array([a * sin, b * (1 - cos), -self._height]), tangent, bend, speed
