"""The model rig: the built-in simulation, flown by the model autopilot."""

from contextlib import ExitStack

from cbfgate.base.arrays import Floats
from cbfgate.link.messages import Frame
from cbfgate.rigs.base import CONSOLE_LOG, Setup, Step
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.rigs.model.endpoint import SYSTEM_ID, MavlinkEndpoint
from cbfgate.rigs.simulation import Simulation
from cbfgate.world.solids import Solid


class ModelRig:
    system_id = SYSTEM_ID
    lost_steps = 0

    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        self._simulation = Simulation(setup)
        self._autopilot = Autopilot(setup, self._simulation.body)
        self._endpoint = MavlinkEndpoint(self._autopilot)
        self._outputs: list[float] = []
        self._log = cleanup.enter_context((setup.folder / CONSOLE_LOG).open("w", buffering=1))
        self._logged_status: object = None

    def step(self) -> Step:
        step = self._simulation.step(self._outputs)
        autopilot = self._autopilot
        self._outputs = autopilot.step()
        self._endpoint.stream()
        status = (autopilot.mode, autopilot.armed, autopilot.controller.hung)
        if status != self._logged_status:
            self._logged_status = status
            hung = ", hung on an empty chunk, as the fork does" * status[2]
            arming = "armed" if autopilot.armed else "disarmed"
            print(f"{step.time_s:8.3f} s  {autopilot.mode.name}, {arming}{hung}", file=self._log)
        return step

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._endpoint.exchange(frames)

    def place(self, name: str, solid: Solid | None) -> None:
        self._simulation.place(name, solid)

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        self._simulation.body.outside_force_ned_n = force_ned_n.tolist()
        self._autopilot.controller.set_bias(bias_ned_m_s.tolist())
