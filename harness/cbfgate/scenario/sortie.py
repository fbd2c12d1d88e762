"""An ordinary flight, drawn from a seed: a site, and a pilot who heads for one point after another.

The pilot trusts the filter, so its straight lines lead through whatever stands in the way.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import Pilot, Setpoint, Situation, Sticks
from cbfgate.world.solids import Solid, box, cylinder

SITES = ("yard", "room", "wood")
TURNING = ("turns first", "turns as it goes", "does not turn")
SECONDS, START_HEIGHT_M = 25.0, 2.0
MADE_GOOD = "made_good_m"
_HALF_WIDTH_M = {"yard": 12.0, "room": 6.0, "wood": 12.0}
_HEIGHTS_M = {"yard": (1.6, 4.0), "room": (1.6, 3.0), "wood": (1.6, 4.0)}
_CEILING_M = 4.5
_START_ROOM_M, _POINT_ROOM_M, _SHORTEST_LEG_M = 2.5, 1.5, 4.0
_POINTS = 24  # more than any pilot gets through
_ARRIVED_M, _FACING_DEG, _PATIENCE_S = 0.7, 15.0, 4.0
_FULL_TURN_DEG, _FULL_CLIMB_M_S = 120.0, 2.5  # what a pilot answers with a full stick


@dataclass(frozen=True)
class Sortie:
    """The site, the points and the pilot that one seed draws. Any nine seeds in a row have each
    site with each way of turning."""

    seed: int

    @property
    def site(self) -> str:
        return SITES[self.seed % 3]

    @property
    def turning(self) -> str:
        return TURNING[(self.seed + self.seed // 3) % 3]

    @property
    def speed_m_s(self) -> float:
        return round(float(np.random.default_rng([self.seed, 0]).uniform(1, 3)), 1)

    @cached_property
    def solids(self) -> list[Solid]:
        rng = np.random.default_rng([self.seed, 1])
        built = {"yard": _yard, "room": _room, "wood": _wood}[self.site](rng)
        column_m = np.array([[0, 0, -0.3], [0, 0, -START_HEIGHT_M]])
        return [
            solid
            for solid in built
            if solid.name == "ceiling" or solid.distance_m(column_m).min() > _START_ROOM_M
        ]

    @cached_property
    def points_ned_m(self) -> list[Floats]:
        """The points that the pilot heads for, each more than 1.5 m from every solid."""
        rng, half_m = np.random.default_rng([self.seed, 2]), _HALF_WIDTH_M[self.site]
        points = [np.array([0, 0, -START_HEIGHT_M])]
        while len(points) <= _POINTS:
            point = np.append(rng.uniform(-half_m, half_m, 2), -rng.uniform(*_HEIGHTS_M[self.site]))
            if math.dist(point, points[-1]) > _SHORTEST_LEG_M and all(
                solid.distance_m(point[None])[0] > _POINT_ROOM_M for solid in self.solids
            ):
                points.append(point)
        return points[1:]

    def pilot(self) -> "Traveller":
        return Traveller(self.points_ned_m, self.speed_m_s, self.turning)

    def __str__(self) -> str:
        return (
            f"sortie {self.seed}: a {self.site} at {self.speed_m_s:g} m/s, by a pilot who "
            f"{self.turning}"
        )

    async def fly(self, drone: Drone) -> None:
        """Spawns the site into an empty world, and flies the sortie. A filter that does not guard
        offboard mode is flown by stick."""
        drone.recorder.is_drawn = True
        drone.note(str(self))
        for solid in self.solids:
            drone.spawn(solid)
        pilot, has_sticks = self.pilot(), "offboard" not in drone.filter.modes
        if has_sticks:
            await drone.set_parameters(MPC_VEL_MANUAL=self.speed_m_s)
        await drone.take_off(START_HEIGHT_M)
        await drone.fly(_by_stick(pilot, self.speed_m_s) if has_sticks else pilot, SECONDS)
        drone.recorder.figures[MADE_GOOD] = round(pilot.made_good_m, 2)


class Traveller:
    """A pilot who heads for one point after another, and gives one up when it is long overdue.
    `made_good_m` is the progress: the metres gained towards the points, in total."""

    def __init__(self, points_ned_m: Sequence[Floats], speed_m_s: float, turning: str) -> None:
        self._points, self._speed_m_s, self._turning = iter(points_ned_m), speed_m_s, turning
        self._goal_m: Floats | None = None
        self._due_s = self._left_m = self.made_good_m = 0.0
        self._has_turned = False

    def __call__(self, now: Situation) -> Setpoint:
        if self._goal_m is None or self._left_m < _ARRIVED_M or now.time_s > self._due_s:
            self._goal_m, self._has_turned = next(self._points, now.position_ned_m), False
            self._left_m = math.dist(self._goal_m, now.position_ned_m)
            self._due_s = now.time_s + self._left_m / self._speed_m_s + _PATIENCE_S
        way_m = self._goal_m - now.position_ned_m
        left_m = math.hypot(*way_m)
        self.made_good_m += self._left_m - left_m
        self._left_m = left_m
        course_deg = round(math.degrees(math.atan2(way_m[1], way_m[0])))
        self._has_turned |= abs(math.remainder(course_deg - now.heading_deg, 360)) < _FACING_DEG
        is_waiting = self._turning == TURNING[0] and not self._has_turned
        speed_m_s = 0.0 if is_waiting else min(self._speed_m_s, 1.5 * left_m)
        velocity = (way_m * speed_m_s / max(left_m, 1e-6)).round(1).tolist()
        return Setpoint(None, velocity, None, None if self._turning == TURNING[2] else course_deg)


def _by_stick(pilot: Traveller, full_stick_m_s: float) -> Pilot:
    def sticks(now: Situation) -> Sticks:
        wanted = pilot(now)
        north, east, down = np.asarray(wanted.velocity_ned_m_s)
        level = complex(north, east) * cmath.rect(
            1 / full_stick_m_s, -math.radians(now.heading_deg)
        )
        goal_deg = now.heading_deg if wanted.heading_deg is None else wanted.heading_deg
        turn = math.remainder(goal_deg - now.heading_deg, 360) / _FULL_TURN_DEG
        shares = np.clip([level.real, level.imag, -down / _FULL_CLIMB_M_S, turn], -1, 1)
        # The root makes up for PX4's dead zone and expo.
        return Sticks(*(np.sign(shares) * np.sqrt(np.abs(shares))).round(2).tolist())

    return sticks


def _yard(rng: np.random.Generator) -> list[Solid]:
    sheds = [
        _block(f"shed{n}", rng.uniform(-11, 11, 2), rng.uniform(2, 5, 2), rng.uniform(2.5, 6), rng)
        for n in range(4)
    ]
    crates = [
        _block(f"crate{n}", rng.uniform(-11, 11, 2), rng.uniform(0.8, 2, 2), rng.uniform(1, 2), rng)
        for n in range(3)
    ]
    posts = [_post(f"post{n}", rng.uniform(-11, 11, 2), rng.uniform(0.05, 0.2)) for n in range(5)]
    return [*_walls(_HALF_WIDTH_M["yard"] + 1, 6.0), *sheds, *crates, *posts]


def _room(rng: np.random.Generator) -> list[Solid]:
    half_m = _HALF_WIDTH_M["room"] + 0.5
    ceiling = box("ceiling", (0, 0, -_CEILING_M - 0.1), (2 * half_m, 2 * half_m, 0.2))
    cabinets = [
        _block(f"cabinet{n}", rng.uniform(-6, 6, 2), rng.uniform(0.5, 2, 2), rng.uniform(1, 3), rng)
        for n in range(3)
    ]
    pillars = [_post(f"pillar{n}", rng.uniform(-5, 5, 2), 0.25) for n in range(2)]
    return [*_walls(half_m, _CEILING_M), ceiling, *cabinets, *pillars]


def _wood(rng: np.random.Generator) -> list[Solid]:
    spots_m = [(north, east) for north in range(-12, 13, 4) for east in range(-12, 13, 4)]
    return [
        _post(f"tree{n}", np.add(spot_m, rng.uniform(-1.2, 1.2, 2)), rng.uniform(0.1, 0.3))
        for n, spot_m in enumerate(spots_m)
        if rng.random() < 0.7
    ]


def _walls(half_m: float, height_m: float) -> list[Solid]:
    sides = {"north": (1, 0), "east": (0, 1), "south": (-1, 0), "west": (0, -1)}
    return [
        box(
            f"{name}_wall",
            (north * half_m, east * half_m, -height_m / 2),
            (0.2 if north else 2 * half_m, 0.2 if east else 2 * half_m, height_m),
        )
        for name, (north, east) in sides.items()
    ]


def _block(
    name: str, spot_m: Floats, size_m: Floats, height_m: float, rng: np.random.Generator
) -> Solid:
    return box(name, (*spot_m, -height_m / 2), (*size_m, height_m), rng.uniform(0, 90))


def _post(name: str, spot_m: Floats, radius_m: float) -> Solid:
    return cylinder(name, (*spot_m, -4.0), radius_m, 8.0)
