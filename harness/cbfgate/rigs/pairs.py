"""A rig is an autopilot in a simulator. These are the four pairs."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import ClassVar

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.firmware.build import Build
from cbfgate.link.messages import Frame
from cbfgate.rigs.base import FlightController, Setup, Simulator, Step
from cbfgate.rigs.claims import keep_to_one_core
from cbfgate.rigs.gazebo.simulator import GazeboSimulator
from cbfgate.rigs.model import defaults
from cbfgate.rigs.model.controller import ModelController
from cbfgate.rigs.px4.controller import Px4Controller, Px4Side
from cbfgate.rigs.px4.process import why_unscheduled
from cbfgate.rigs.px4.scheduled import ScheduledController
from cbfgate.rigs.simulation import Simulation
from cbfgate.world.solids import Solid


class Pair:
    """An autopilot and a simulator, stepped in turns. It says what it can do, so that no part need
    ask which rig it is."""

    system_id: int
    flies_firmware: ClassVar[bool] = False  # and so has all of PX4's modes, and a real estimator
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
        build = Build.at(setup.options.px4) if self.flies_firmware else None
        self.defaults = build.parameters if build else defaults.parameters(setup.options.filter)
        # A sanitized flight's times are not judged, and its evidence is the sanitizer's log.
        px4 = self._autopilot if build and not build.is_sanitized else None
        replayer = px4 if isinstance(px4, ScheduledController) else None
        self.repeat_debug = replayer.repeat_debug if replayer else None
        self.log_in_full = replayer.log_in_full if replayer else None
        while not self._autopilot.has_booted():  # PX4 needs time to pass meanwhile
            self.step()

    @property
    def lost_steps(self) -> int:
        return self._autopilot.lost_steps

    def step(self) -> Step:
        step = self._simulator.step(self._outputs)
        self._outputs = self._autopilot.control(step)
        return step

    def advance(self, most: int, rows: list[tuple[float, ...]]) -> Step:
        """Takes from one to `most` steps, and adds the time and state of each to the rows."""
        step = self.step()
        rows.append((step.time_s, *step.state))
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

    def steady_gps(self, is_steady: bool, down_error_m: float | None = None) -> None:
        """Takes the noise off the GPS's position, or puts it back. `down_error_m` is by how much
        the fixes are too low from now on. The model's GPS has no noise."""
        if isinstance(self._autopilot, Px4Side):
            self._autopilot.steady_gps(is_steady, down_error_m)

    def film(self) -> None:
        self._simulator.film()

    def offer_topics(self) -> dict[str, str]:
        """The variables by which another program finds the depth images and the clock."""
        simulator = self._simulator
        return simulator.offer_topics() if isinstance(simulator, GazeboSimulator) else {}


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
    flies_firmware = True

    def advance(self, most: int, rows: list[tuple[float, ...]]) -> Step:
        """Takes up to `most` steps in compiled code, as Python costs more than the physics."""
        world, px4 = self._simulator, self._autopilot
        if not (isinstance(world, Simulation) and isinstance(px4, ScheduledController)):
            return super().advance(most, rows)
        steps, self._outputs = px4._fly(self._outputs, world.time_us, world._leeway(most), rows)
        return world._arrive(rows[-1][1:], steps)


class GazeboRig(Pair):
    simulator, autopilot = GazeboSimulator, staticmethod(_px4)
    flies_firmware = True
