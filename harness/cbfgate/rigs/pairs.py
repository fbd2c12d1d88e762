"""A rig is an autopilot in a simulator. These are the four pairs."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.firmware.build import Build
from cbfgate.link.messages import Frame
from cbfgate.rigs.base import FlightController, Setup, Simulator, Step, _one_step
from cbfgate.rigs.claims import keep_to_one_core
from cbfgate.rigs.gazebo.simulator import GazeboSimulator
from cbfgate.rigs.model.controller import ModelController
from cbfgate.rigs.px4.controller import Px4Controller
from cbfgate.rigs.px4.process import why_unscheduled
from cbfgate.rigs.px4.scheduled import ScheduledController
from cbfgate.rigs.simulation import Simulation
from cbfgate.world.solids import Solid


class Pair:
    system_id: int
    simulator: Callable[[Setup, ExitStack], Simulator]
    autopilot: Callable[[Setup, _native.RigidBody, ExitStack], FlightController]

    def __init__(self, setup: Setup, cleanup: ExitStack) -> None:
        if not setup.options.gui:
            keep_to_one_core(cleanup)
        self._simulator = type(self).simulator(setup, cleanup)
        self._autopilot = type(self).autopilot(setup, self._simulator.body, cleanup)
        self._outputs: Sequence[float] = ()
        self.system_id = getattr(self, "system_id", self._autopilot.system_id)
        sides = self._autopilot, self._simulator
        self.unrepeatable = " and ".join(
            filter(None, (getattr(s, "unrepeatable", "") for s in sides))
        )
        # A sanitized flight's times are not judged, and its evidence is the sanitizer's log.
        is_sanitized = setup.options.px4 and Build.at(setup.options.px4).is_sanitized
        replayer = None if is_sanitized else self._autopilot
        self.repeat_debug = getattr(replayer, "repeat_debug", None)
        self.log_in_full = getattr(replayer, "log_in_full", None)
        while not self._autopilot.has_booted():  # PX4 needs time to pass meanwhile
            self.step()

    @property
    def lost_steps(self) -> int:
        return self._autopilot.lost_steps

    def step(self) -> Step:
        step = self._simulator.step(self._outputs)
        self._outputs = self._autopilot.control(step)
        return step

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._autopilot.exchange(frames)

    def place(self, name: str, solid: Solid | None) -> None:
        self._simulator.place(name, solid)

    def disturb(self, force_ned_n: Floats, bias_ned_m_s: Floats) -> None:
        self._simulator.body.outside_force_ned_n = force_ned_n.tolist()
        self._autopilot.drift_gps(bias_ned_m_s)

    def delay_gps(self, extra_s: float) -> None:
        self._autopilot.delay_gps(extra_s)

    def film(self) -> None:
        self._simulator.film()


class ModelRig(Pair):
    simulator, autopilot = Simulation, ModelController
    system_id = ModelController.system_id


class ModelGazeboRig(Pair):
    simulator, autopilot = GazeboSimulator, ModelController


def _px4(setup: Setup, body: _native.RigidBody, cleanup: ExitStack) -> FlightController:
    is_free = why_unscheduled(Build.at(setup.options.px4).binary)
    return (Px4Controller if is_free else ScheduledController)(setup, body, cleanup)


class Px4Rig(Pair):
    simulator, autopilot = Simulation, staticmethod(_px4)

    def _advance(self, most: int, rows: list[tuple[float, ...]]) -> Step:
        """Python's share of a step costs more than the physics, so quiet steps go without it."""
        world, px4 = self._simulator, self._autopilot
        if not (isinstance(world, Simulation) and isinstance(px4, ScheduledController)):
            return _one_step(self, most, rows)
        steps, self._outputs = px4._fly(self._outputs, world.time_us, world._leeway(most), rows)
        return world._arrive(rows[-1][1:], steps)


class GazeboRig(Pair):
    simulator, autopilot = GazeboSimulator, staticmethod(_px4)
