"""What every rig offers. A scenario never knows which one it is on."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from cbfgate.base.arrays import Floats
from cbfgate.config.options import Options
from cbfgate.link.messages import Frame
from cbfgate.world.scene import World
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import Vehicle

STEP_US = 4000
CONSOLE_LOG = "autopilot.log"


@dataclass(frozen=True)
class Setup:
    options: Options
    world: World
    vehicle: Vehicle
    parameters: dict[str, float]
    seed: list[int]
    folder: Path


class Picture(NamedTuple):
    time_s: float
    ranges_m: Callable[[], Floats]  # one for each of the sensor's rays; costly, so on demand


class Step(NamedTuple):
    time_s: float
    state: tuple[float, ...]  # true position NED, velocity NED, attitude (w, x, y, z)
    picture: Picture | None
    touching: str | None  # the name of a solid


class Rig(Protocol):
    """Time stands still between calls of `step`. The vehicle starts at the origin, nose north."""

    system_id: int
    lost_steps: int  # control steps that the world did not wait for

    def step(self) -> Step: ...

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        """Hands frames to the autopilot, and returns what it has sent since the last call."""

    def place(self, name: str, solid: Solid | None) -> None:
        """Adds or moves an obstacle, or with None removes it."""

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        """For the next step: a force on the vehicle, and a drift of its position source."""


RigFactory = Callable[[Setup, ExitStack], Rig]
