"""The solids of a flight over time: the world's, and those that a scenario spawns and moves."""

import math
from dataclasses import replace

import numpy as np

from cbfgate.base.arrays import Vector
from cbfgate.flight._account import Account
from cbfgate.flight._loop import Part
from cbfgate.record.data import Obstacle
from cbfgate.rigs.base import Rig, Setup
from cbfgate.world.scene import ground_under
from cbfgate.world.solids import Solid

_SOUNDING_STEP_M = 0.1


class Scenery(Part):
    """The part that places and moves the rig's obstacles, and keeps `obstacles` for the record."""

    def __init__(self, setup: Setup, account: Account) -> None:
        self._world, self._account = setup.world, account
        self.floor, self.floor_down_m = setup.world.floor()
        self._sounded: tuple[Vector, float] = (math.inf,) * 3, math.inf  # a place, and its ground
        ground = set(setup.world.ground)
        self.obstacles = [
            Obstacle(solid, "floor" if solid in ground else "solid") for solid in setup.world.solids
        ] + [
            Obstacle(visual, "visual")
            for visual in setup.world.visuals
            if setup.settings.camera.sees_floor or visual.link != self.floor.link
        ]
        self._placed: dict[str, list[int]] = {}
        self._moving: list[Obstacle] = []
        self._solids: list[Solid] | None = None

    def attach(self, rig: Rig) -> None:
        self._rig = rig

    @property
    def due_s(self) -> float:
        return 0.0 if self._moving else math.inf

    def before_step(self) -> None:
        for obstacle in self._moving:
            self._rig.place(obstacle.solid.name, obstacle.solid_at(self._account.time_s))

    @property
    def ground_down_m(self) -> float:
        """The level of the world's surface under the vehicle; over a void, that of the start."""
        place_m = self._account.state[:3]
        if math.dist(place_m, self._sounded[0]) > _SOUNDING_STEP_M:
            self._sounded = place_m, ground_under(self._world.site, np.array(place_m))
        return self._sounded[1] if self._sounded[1] < math.inf else self.floor_down_m

    @property
    def height_m(self) -> float:
        """The height of the vehicle's centre above the ground under it."""
        return self.ground_down_m - self._account.state[2]

    def place(self, name: str, solid: Solid | None, velocity_ned_m_s: Vector = (0, 0, 0)) -> None:
        """Adds or replaces an obstacle, or with None removes it."""
        time_s = self._account.time_s
        self._rig.place(name, solid)
        self._solids = None
        for index in self._placed.pop(name, []):
            self.obstacles[index] = replace(self.obstacles[index], until_s=time_s)
        if solid is not None:
            self._placed[name] = [len(self.obstacles), len(self.obstacles) + 1]
            north, east, down = map(float, velocity_ned_m_s)
            placed = Obstacle(solid, "solid", time_s, math.inf, (north, east, down))
            self.obstacles += [placed, replace(placed, role="visual")]
        newest = (self.obstacles[indices[0]] for indices in self._placed.values())
        self._moving = [obstacle for obstacle in newest if any(obstacle.velocity_ned_m_s)]

    def solids(self) -> list[Solid]:
        """All solids but the floor, where they are now."""
        if self._moving or self._solids is None:
            present = (o for o in self.obstacles if o.role == "solid" and o.until_s == math.inf)
            self._solids = [obstacle.solid_at(self._account.time_s) for obstacle in present]
        return self._solids.copy()

    def count_the_floor(self) -> None:
        """Makes the floor an obstacle again, from now on."""
        self.obstacles += [Obstacle(s, "floor", self._account.time_s) for s in self._world.ground]

    def release_the_floor(self, time_s: float) -> None:
        """Stops counting the floor as an obstacle, from that time on."""
        self.obstacles = [
            replace(o, until_s=min(o.until_s, time_s)) if o.role == "floor" else o
            for o in self.obstacles
        ]
