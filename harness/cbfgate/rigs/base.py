"""What every rig offers. A scenario never knows which one it is on."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits, Settings
from cbfgate.link.messages import Frame
from cbfgate.rigs._step import STEP_US as STEP_US
from cbfgate.world.scene import World
from cbfgate.world.solids import Solid
from cbfgate.world.vehicle import Vehicle

WITHOUT_GAZEBO = {"gazebo": "px4", "model-gazebo": "model"}  # the same autopilot
FULL_LOG_VARIABLE = "CBFGATE_FULL_LOG"  # set by `cbfgate log`
CONSOLE_LOG, ULOG = "autopilot.log", "flight.ulg"


@dataclass(frozen=True)
class Setup:
    options: Options
    world: World
    vehicle: Vehicle
    parameters: dict[str, float]
    seed: list[int]
    folder: Path
    is_long: bool = False  # its ULog is then only a sketch, and its record is coarser
    uptime_s: int = 0  # what the autopilot's clock starts at
    logs_in_full: bool = False  # with the sensors, the controllers and the obstacle points

    @property
    def settings(self) -> Settings:
        return self.options.settings

    @property
    def limits(self) -> Limits:
        return self.settings.limits


class Picture(NamedTuple):
    time_s: float
    ranges_m: Callable[[], Floats]  # one for each of the sensor's rays; costly, so on demand


class Step(NamedTuple):
    time_s: float
    state: tuple[float, ...]  # true position NED, velocity NED, attitude (w, x, y, z)
    picture: Picture | None
    touching: str | None  # the name of a solid


class Rig(Protocol):
    """An autopilot and its simulator, stepped together. Time stands still between calls of `step`.
    The vehicle starts at the origin, nose north."""

    system_id: int

    @property
    def lost_steps(self) -> int:
        """How many control steps the world did not wait for."""

    def step(self) -> Step: ...

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        """Hands frames to the autopilot, and returns what it has sent since the last call."""

    def place(self, name: str, solid: Solid | None) -> None:
        """Adds or moves an obstacle, or with None removes it."""

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        """Sets a force on the vehicle and a drift of its position source, for the next step."""

    def delay_gps(self, extra_s: float) -> None:
        """Makes each fix from now on `extra_s` older than the autopilot takes it to be."""

    def film(self) -> None:
        """Starts the camera: from now on, steps carry its frames."""


class Simulator(Protocol):
    """A world with a vehicle in it. A force on `body` acts in every step."""

    body: _native.RigidBody

    def step(self, outputs: Sequence[float]) -> Step:
        """Moves the world on by one step. `outputs` run from 0 to 1, one for each rotor. With none,
        the motors stop."""

    def place(self, name: str, solid: Solid | None) -> None: ...

    def film(self) -> None: ...


class FlightController(Protocol):
    """An autopilot. It senses the simulator's `body`, and knows nothing else of the simulator."""

    system_id: int
    lost_steps: int

    def has_booted(self) -> bool: ...

    def control(self, step: Step) -> Sequence[float]:
        """The motor outputs for the next step."""

    def exchange(self, frames: list[Frame]) -> list[Frame]: ...

    def drift_gps(self, bias_ned_m_s: Floats) -> None: ...

    def delay_gps(self, extra_s: float) -> None: ...


RigFactory = Callable[[Setup, ExitStack], Rig]
