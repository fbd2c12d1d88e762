"""One generated flight: obstacles, a pilot and fault levels."""

import math
from typing import Literal

import numpy as np

from cbfgate.config.settings import Section
from cbfgate.flight.disturbances import Disturbance, Gusts, VelocityBias
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import Curve
from cbfgate.sensing.faults import Fault, Latency, LostChunks, LowFrameRate
from cbfgate.world.solids import Solid, box, cylinder

HEIGHT_M = 2.0
PANEL_THICKNESS_M = 0.2
_BRAKING_M_S2 = 3.0  # the paper's clamp
_STANDOFF_M = 1.5


class Upright(Section):
    """An obstacle that stands on the floor."""

    shape: Literal["panel", "post"]
    north_m: float
    east_m: float
    width_m: float
    height_m: float = 8.0
    heading_deg: float = 0.0

    def solid(self, name: str) -> Solid:
        centre = (self.north_m, self.east_m, -self.height_m / 2)
        if self.shape == "post":
            return cylinder(name, centre, self.width_m / 2, self.height_m)
        return box(name, centre, (PANEL_THICKNESS_M, self.width_m, self.height_m), self.heading_deg)


class Case(Section):
    """The obstacles, pilot and fault levels of one flight. Each default is the harmless value."""

    obstacles: tuple[Upright, ...] = ()
    seconds: float
    speed_m_s: float
    turn_deg_s: float = 0.0
    nose_off_deg: float = 0.0
    climb_m_s: float = 0.0
    latency_s: float = 0.0
    frame_period_s: float = 0.0  # 0 is the sensor's own
    lost_share: float = 0.0
    gust_m_s: float = 0.0  # northward
    bias_m_s: float = 0.0  # by which the autopilot underrates its speed north

    @property
    def pilot(self) -> Curve:
        return Curve(self.speed_m_s, self.turn_deg_s, self.nose_off_deg, self.climb_m_s)

    def solids(self) -> list[Solid]:
        return [o.solid(f"{o.shape}{i}") for i, o in enumerate(self.obstacles)]

    def faults(self) -> list[Fault | Disturbance]:
        levels: list[tuple[float, Fault | Disturbance]] = [
            (self.latency_s, Latency(self.latency_s)),
            (self.frame_period_s, LowFrameRate(round(1 / (self.frame_period_s or 1), 3))),
            (self.lost_share, LostChunks(self.lost_share)),
            (self.gust_m_s, Gusts(self.gust_m_s)),
            (self.bias_m_s, VelocityBias((-self.bias_m_s, 0, 0))),
        ]
        return [fault for level, fault in levels if level]

    def stopping_distance_m(self) -> float:
        reaction_s = self.latency_s + self.frame_period_s
        return self.speed_m_s**2 / (2 * _BRAKING_M_S2) + self.speed_m_s * reaction_s + _STANDOFF_M

    def is_fair(self) -> bool:
        """Whether every obstacle is beyond the stopping distance at the start."""
        start = np.array([[0, 0, -HEIGHT_M]])
        room_m = min((float(s.distance_m(start)[0]) for s in self.solids()), default=math.inf)
        return room_m >= self.stopping_distance_m()

    async def fly(self, drone: Drone) -> None:
        await drone.take_off(height=HEIGHT_M, heading=self.nose_off_deg)
        drone.inject(*self.faults())
        await drone.fly(self.pilot, self.seconds)
