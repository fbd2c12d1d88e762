"""The scenario of `cbfgate fly`: north at one speed from 2 m up."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import velocity

_MAX_SPEED_M_S = 50.0
_MAX_SECONDS = 3000.0
_STANDOFF_M = 3.0  # a stop farther than this from any obstacle is a frozen vehicle


@dataclass(frozen=True)
class StraightFlight:
    world: str
    speed: float
    heading: float
    seconds: float

    def __post_init__(self) -> None:
        if not abs(self.speed) <= _MAX_SPEED_M_S:
            raise InputError(f"--speed must be within {_MAX_SPEED_M_S:g} m/s of zero")
        if not math.isfinite(self.heading):
            raise InputError("--heading must be a number of degrees")
        if not 0 < self.seconds <= _MAX_SECONDS:
            raise InputError(f"--seconds must be above 0 and at most {_MAX_SECONDS:g}")

    @property
    def name(self) -> str:
        return f"{Path(self.world).stem}-{self.speed:g}ms"

    def arguments(self) -> list[str]:
        return ["fly", *(f"--{flag}={value}" for flag, value in asdict(self).items())]

    async def fly(self, drone: Drone) -> None:
        await drone.take_off(height=2.0, heading=self.heading)
        room_m = drone.room_m() - _STANDOFF_M
        flight = await drone.fly(velocity(north=self.speed), self.seconds)
        # With the nose turned away, a filter rightly holds the vehicle back.
        ahead_m_s = max(0.0, self.speed * math.cos(math.radians(self.heading)))
        expected_m = max(0.0, min(ahead_m_s * (self.seconds - 1) / 4, room_m))
        flight.require("distance flown", flight.distance_flown_m, at_least=expected_m, unit="m")
