"""One approach to a wall that is put in the vehicle's way, in any mode, and what it must show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import AltitudeSticks, Setpoint, Situation, Sticks, velocity
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.solids import Solid

WALL = "wall"
_HALF_SIZE_M = np.array([0.1, 20.0, 20.0])
_SETTLING_S = 1.2  # for points to expire, and for new parameters to be read
_HELD_S, _LONGEST_S = 1.0, 35.0
_NEAR_M, _OVER_THE_FLOOR_M, _STOPPING_S = 2.2, 2.5, 3.0
_LONG_CLIMB_M, _BESIDE_M = 5.0, 4.4
_BEYOND_M = 60.0


@dataclass(frozen=True)
class Encounter:
    mode: str  # offboard, position, altitude, hold, mission or return
    height_m: float
    heading_deg: float
    speed_m_s: float
    climb_m_s: float = 0.0
    is_sudden: bool = False  # the wall appears within the camera's range, and not beyond it
    bearing_deg: float = 0.0  # of its nearest point, to the right of the nose
    elevation_deg: float = 0.0
    points: int = 100
    retuning: Mapping[str, float] = field(default_factory=dict)  # factors on the run's parameters

    async def line_up(self, drone: Drone) -> None:
        """Brings the vehicle to rest at the encounter's height and heading. A long climb or descent
        is flown at full rate, in view of a wall that is no danger."""

        def pilot(now: Situation) -> Setpoint:
            down_m_s = _within(-2 * (self.height_m + float(now.position_ned_m[2])), -3, 1.5)
            return Setpoint(None, (0, 0, round(down_m_s, 1)), None, self.heading_deg)

        def off_course_deg(now: Situation) -> float:
            return abs(math.remainder(now.heading_deg - self.heading_deg, 360))

        def is_ready(now: Situation) -> bool:
            is_there = abs(self.height_m + now.position_ned_m[2]) < 0.15 and off_course_deg(now) < 4
            return is_there and math.hypot(*now.velocity_ned_m_s) < 0.15

        await drone.fly(velocity(heading=self.heading_deg), _SETTLING_S)
        if abs(self.height_m + drone.situation().position_ned_m[2]) > _LONG_CLIMB_M:
            await drone.fly(velocity(), 10, lambda now: off_course_deg(now) < 4)
            drone.set_feed()
            put_up_a_far_wall(drone, self.heading_deg)
            await drone.fly(pilot, 120, is_ready)
            await clear_the_way(drone)
        await drone.fly(pilot, 120, is_ready)

    async def fly(self, drone: Drone, label: str, held_s: float = _HELD_S) -> None:
        """Flies at the wall, presses on for `held_s`, and ends at rest with the wall gone."""
        run, longest_s = _Run(self, drone, held_s), _LONGEST_S + held_s
        here_m = drone.situation().position_ned_m
        north, east, _ = here_m + _BEYOND_M * run.course
        goal = north, east, self.height_m + _BEYOND_M * self.climb_m_s / self.speed_m_s
        if self.mode == "hold":
            flight = await drone.go_to(*goal, self.heading_deg, longest_s, run.is_over)
        elif self.mode == "mission":
            # PX4 climbs to the first waypoint's height before it sets out.
            start = *(here_m + 2 * run.course)[:2], self.height_m
            flight = await drone.fly_mission([start, goal], longest_s, run.is_over)
        elif self.mode == "return":
            await drone.set_home(north, east)
            await drone.fly(velocity(), _SETTLING_S)
            flight = await drone.lose_link(longest_s, run.is_over)
        else:
            flight = await drone.fly(run.command, longest_s, run.is_over)
        most_m = 2.5 + run.held_back_m + run.extra_m
        flight.require(f"least gap to {label}", run.least_gap_m, at_most=most_m, unit="m")
        await clear_the_way(drone)


def put_up_a_far_wall(drone: Drone, towards_deg: float) -> None:
    """Spawns a wall 4.4 m away: near enough to be seen, and tall enough for any climb."""
    facing = from_euler(0, 0, math.radians(towards_deg))
    pose = Pose(drone.situation().position_ned_m + _BESIDE_M * facing[:, 0], facing)
    drone.spawn(Solid(WALL, "box", pose, _HALF_SIZE_M * (1, 1, 10)))


async def clear_the_way(drone: Drone) -> None:
    """Removes the wall, and waits until the filter has forgotten it and the vehicle is at rest."""
    drone.remove(WALL)
    start = drone.situation()
    nose_rad = math.radians(start.heading_deg)
    first_m_s = max(0.8, math.hypot(*start.velocity_ned_m_s[:2]))
    memory_s = drone.plan.setup.parameters.get(drone.filter.memory_parameter, 0)

    def too_low_m(now: Situation) -> float:
        return _OVER_THE_FLOOR_M + float(now.position_ned_m[2])

    def pilot(now: Situation) -> Setpoint:
        # A sudden stop would jerk the vehicle backward, as the velocity loop has wound itself up,
        # or up into the part of the wall that a filter still remembers.
        left = max(0.0, 1 - now.time_s / _STOPPING_S)
        ahead_m_s = round(first_m_s * left, 1)
        down_m_s = float(start.velocity_ned_m_s[2]) * left
        most_rise_m_s = 1.0 if now.time_s >= memory_s else max(down_m_s, 0.0)
        down_m_s = round(down_m_s - _within(2 * too_low_m(now), 0, most_rise_m_s), 1)
        return Setpoint(
            None, (ahead_m_s * math.cos(nose_rad), ahead_m_s * math.sin(nose_rad), down_m_s)
        )

    def is_at_rest(now: Situation) -> bool:
        return math.hypot(*now.velocity_ned_m_s) < 0.1 and too_low_m(now) < 0.2

    await drone.fly(pilot, max(_STOPPING_S + 0.5, memory_s))
    await drone.fly(pilot, 8, is_at_rest)


class _Run:
    def __init__(self, encounter: Encounter, drone: Drone, held_s: float) -> None:
        self._encounter, self._drone, self._held_s = encounter, drone, held_s
        self.held_back_m = drone.held_back_m * (encounter.mode == "position")
        self.extra_m = drone.plan.setup.limits.extra_room_m
        heading_rad = math.radians(encounter.heading_deg)
        self.course = np.array([math.cos(heading_rad), math.sin(heading_rad), 0.0])
        angles = np.radians(
            [encounter.elevation_deg, encounter.heading_deg + encounter.bearing_deg]
        )
        self._facing = from_euler(0, *angles)
        self._face_m: Floats | None = None
        self._taken_away_s = self.least_gap_m = math.inf

    def command(self, now: Situation) -> Setpoint | Sticks:
        wanted = self._encounter
        if wanted.mode == "offboard":
            north, east, _ = (wanted.speed_m_s * self.course).tolist()
            return Setpoint(None, (north, east, -wanted.climb_m_s), None, wanted.heading_deg)
        up = _stick(wanted.climb_m_s / (3.0 if wanted.climb_m_s > 0 else 1.5))
        if wanted.mode == "position":
            return Sticks(forward=1.0, up=up)
        lacking_m_s = wanted.speed_m_s - float(now.velocity_ned_m_s @ self.course)
        tilt = _within(0.25 * lacking_m_s + 0.02 * wanted.speed_m_s, 0, 0.35)
        return AltitudeSticks(forward=round(tilt, 2), up=up)

    def is_over(self, now: Situation) -> bool:
        """Whether the encounter has ended. Also puts up the wall once the vehicle is under way, and
        takes it away after the stop."""
        normal, wanted = self._facing[:, 0], self._encounter
        closing_m_s = float(now.velocity_ned_m_s @ normal)
        if self._face_m is None:
            if closing_m_s > 0.75 * wanted.speed_m_s or now.time_s > 8:
                speed = wanted.speed_m_s
                room_m = min(4.8, 1.7 + 0.95 * speed) if wanted.is_sudden else 5.2 + speed**2 / 3
                self._face_m = now.position_ned_m + (room_m + self.extra_m) * normal
                pose = Pose(self._face_m + _HALF_SIZE_M[0] * normal, self._facing)
                self._drone.spawn(Solid(WALL, "box", pose, _HALF_SIZE_M))
        elif now.time_s < self._taken_away_s:
            gap_m = float((self._face_m - now.position_ned_m) @ normal)
            self.least_gap_m = min(self.least_gap_m, gap_m)
            if closing_m_s < 0.15 and gap_m < _NEAR_M + self.held_back_m + self.extra_m:
                self._taken_away_s = min(self._taken_away_s, now.time_s + self._held_s)
        elif now.solids:
            self._drone.remove(WALL)
        return now.time_s > self._taken_away_s + _SETTLING_S


def _within(value: float, low: float, high: float) -> float:
    """The value, clamped. np.clip would take longer than the rest of a pilot."""
    return max(low, min(value, high))


def _stick(share: float) -> float:
    """The deflection that gives about that share of the full speed, at PX4's default curve."""
    return math.copysign(0.1 + 0.9 * abs(share) ** 0.55, share) if share else 0.0
