"""What a Drone does beneath its calls: it starts the rig, enters modes and follows a pilot."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cbfgate.base.errors import FirmwareError, InputError, RigError
from cbfgate.config.parameters import is_of_a_filter
from cbfgate.filters import registry
from cbfgate.filters._companion import of_px4
from cbfgate.filters.base import EVERY_MODE, Filter
from cbfgate.flight._claims import require_claim
from cbfgate.flight._parts import Parts
from cbfgate.flight.plan import Plan
from cbfgate.flight.recorder import Recorder
from cbfgate.link.monitor import Mode, Task
from cbfgate.rigs.base import CONSOLE_LOG
from cbfgate.rigs.px4._arming import why_not_arming
from cbfgate.rigs.registry import rig_factory
from cbfgate.scenario._clock import Clock
from cbfgate.scenario.client import REFUSALS, Client
from cbfgate.scenario.pilots import AltitudeSticks, Pilot, Setpoint, Situation, Sticks
from cbfgate.world.frames import heading_rad

T = TypeVar("T")
_COMMAND_INTERVAL_S = 0.02
_START_TRIES = 2
_MODE_TRIES = 5
_BOOT_S = 30.0
_ARMABLE_S = 60.0


class Controls:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.beside = Path()  # the folder in which a scenario's files are looked for
        self.recorder = Recorder(plan, Parts(plan.setup))
        self._cleanup = ExitStack()
        self._client: Client | None = None
        self._heading_deg = 0.0
        self._pilot: Pilot | None = None
        self._pilot_since_s = 0.0
        self._local_from_world_m = np.zeros(3)
        self.flown_until_s = 0.0  # by a pilot, as opposed to left alone
        self._busy = False
        self._clock: Clock | None = None
        self.has_stock_streams = True  # they cost time, and only a MAVSDK script reads them

    @property
    def _parts(self) -> Parts:
        return self.recorder.parts

    @property
    def _flies_firmware(self) -> bool:
        return rig_factory(self.plan.setup.options).flies_firmware

    @property
    def time_s(self) -> float:
        return self._parts.account.time_s

    @property
    def filter(self) -> Filter:
        """The object of the filter that is flown."""
        return self._parts.filter

    @property
    def held_back_m(self) -> float:
        """How far from an obstacle another enabled filter, such as Collision Prevention, may stop a
        flight by stick. It is 0 if there is none."""
        given = self.plan.setup.parameters
        others = registry.beside(self.filter, given)
        return max((given[other.margin_parameter] for other in others), default=0.0)

    def _require_claim(self, claim: str) -> None:
        if not (claim in EVERY_MODE and self._parts.flies_any_mode):
            require_claim(claim, self.plan.setup)

    @property
    def mavsdk(self) -> Any:
        """The `mavsdk.asyncio.System`. From here on, time passes whenever the scenario waits."""
        if not (self._client and self._clock):
            raise InputError("drone.mavsdk is there only once the scenario has started")
        if not self._client.script:
            self._client.leave_to_scenario()
            self._clock.script = self._client.script
            if not self._busy:  # the scenario may now change modes itself
                self._parts.watch.planned_mode = None
        assert self._client.script
        return self._client.script.system

    async def fly_on_the_clock(self, work: Callable[[], Awaitable[T]], stall_s: float) -> T:
        """For the harness: starts the rig, and runs `work` with its waits in simulated time."""
        __tracebackhide__ = True
        await self.connect()
        assert self._client
        if not self._clock:
            self._clock = Clock(self._parts, stall_s, self.recorder.show_progress)
            self._cleanup.callback(self._clock.uninstall)
            self._client.holding_the_clock = self._clock.held
        return await self._clock.run(work)

    async def connect(self) -> None:
        """Starts the rig and MAVSDK, if that is not yet done."""
        for tries_left in reversed(range(_START_TRIES)):
            if self._client:
                return
            try:
                self._client = await self._start()
            except (RigError, FirmwareError) as error:
                self._cleanup.close()
                if not tries_left:
                    raise RigError(f"start-up failed: {error}") from None
                self.recorder.parts = Parts(self.plan.setup)
                self._parts.account.log("note", f"start-up is tried again: {error}")

    def close(self) -> None:
        self._cleanup.close()

    def idle_error(self) -> BaseException | None:
        """What went wrong behind the scenario's back: in a task, or while it was waiting."""
        return (self._clock.error or self._clock.unheard_error()) if self._clock else None

    async def _start(self) -> Client:
        setup, parts = self.plan.setup, self._parts
        parts.start(rig_factory(setup.options)(setup, self._cleanup), self._cleanup)
        self._wait(lambda: parts.monitor.heartbeat, _BOOT_S, "a heartbeat")
        client = Client(parts)
        await client.connect(self._cleanup)
        is_rehearsal = not self._flies_firmware
        if is_rehearsal:  # the model has no saved parameters to boot with
            await client.set_parameters(of_px4(setup.parameters, self.filter))
        elif self.has_stock_streams:
            parts.station.start_stock_streams()
        parts.station.parameter_changes.clear()
        await self._until_armable(client)
        self._wait(lambda: parts.monitor.estimate_rows, _BOOT_S, "a position estimate")
        if not is_rehearsal:
            assert parts.rig
            # A whole export would take seconds to read back, and is mostly defaults.
            usual = {
                name
                for name, value in setup.options.others.items()
                if parts.rig.defaults.get(name) == value
            }
            saved = {
                k: v for k, v in of_px4(setup.parameters, self.filter).items() if k not in usual
            }
            self._report(await client.differences(saved))
        return client

    def _report(self, held: Mapping[str, float]) -> None:
        """Logs the parameters that the firmware overwrote as it booted. They are not set back,
        since they would be overwritten on the aircraft too."""
        for name, value in held.items():
            is_guard = is_of_a_filter(name) or name in self.filter.tuning
            text = (
                f"{name} was saved as {self.plan.setup.parameters[name]:g}, and is {value:g} after "
                "the boot: a start-up script or a module of this firmware overwrites it"
            )
            self._parts.account.log("firmware" if is_guard else "rig", text)

    async def _until_armable(self, client: Client) -> None:
        """Waits until PX4 can arm in Hold mode, which needs a position. PX4 may boot into a mode
        that needs a joystick."""
        monitor = self._parts.monitor
        while not (monitor.mode == Mode.AUTO and monitor.armable):
            if self.time_s > _ARMABLE_S:
                why = why_not_arming(self.plan.setup.folder / CONSOLE_LOG)
                if not monitor.has_a_global_position:
                    why += ". Its estimator has no position"
                raise RigError(
                    f"the autopilot was not armable after {_ARMABLE_S:.0f} simulated s{why}"
                )
            if monitor.mode != Mode.AUTO:
                with suppress(*REFUSALS):
                    await client.request(client.action.hold(), "Hold mode")
            self._run_for(0.2)
            self._parts.station.relay_messages()

    def _wait(self, done: Callable[[], object], seconds: float, what: str) -> None:
        if not self._comes_true(done, seconds):
            raise RigError(f"waited {seconds:.0f} simulated seconds for {what}")

    def _comes_true(self, done: Callable[[], object], seconds: float) -> bool:
        end_s = self.time_s + seconds
        while not done():
            if self.time_s > end_s:
                return False
            self._run_for(_COMMAND_INTERVAL_S)
            self._parts.station.relay_messages()
        return True

    def _run_for(self, seconds: float) -> None:
        if not self._parts.account.crashed:
            self._parts.loop.run_for(seconds)

    async def _fly_a_stretch(self, has_company: bool) -> None:
        if self._clock and has_company:
            await self._clock.stretch()
        else:
            self._run_for(_COMMAND_INTERVAL_S)
            if self.recorder.show_progress():
                await asyncio.sleep(0)  # so that Ctrl-C is heard
        self.flown_until_s = self.time_s

    @property
    def _has_company(self) -> bool:
        return bool(self._clock and self._clock.has_company)

    async def _leave_to_px4(self, seconds: float, is_done: Callable[[Situation], bool]) -> None:
        """Lets PX4 fly one of its own modes for `seconds`, or until `is_done` or a crash."""
        parts, start_s = self._parts, self.time_s
        self._pilot, has_company = None, self._has_company
        with self._at_the_controls():
            while self.time_s < start_s + seconds - 1e-6 and not parts.account.crashed:
                if is_done(now := self._situation(self.time_s - start_s)):
                    break
                self._heading_deg = now.heading_deg
                await self._fly_a_stretch(has_company)
                parts.station.relay_messages()

    async def _ask_for(self, task: Task, call: Callable[[Client], Awaitable[None]]) -> None:
        parts, monitor = self._parts, self._parts.monitor
        parts.watch.planned_mode = None

        def is_there() -> bool:
            return monitor.task == task or parts.account.crashed

        with self._at_the_controls() as client:
            for tries_left in reversed(range(_MODE_TRIES)):
                try:
                    await client.request(call(client), f"{task.name} mode")
                except REFUSALS as error:
                    if not tries_left:
                        said = monitor.said_lately()
                        raise RigError(f"PX4 refused {task.name} mode: {error}{said}") from None
                    self._run_for(0.5)
                    continue
                # PX4 may acknowledge a mode and stay out of it: it checks a new mission at 10 Hz.
                if self._comes_true(is_there, 0.5):
                    break
            if not self._comes_true(is_there, 3):
                raise RigError(f"PX4 did not enter {task.name} mode{monitor.said_lately()}")
        parts.watch.planned_mode = Mode.AUTO

    @contextmanager
    def _at_the_controls(self) -> Iterator[Client]:
        assert self._client
        if self._busy:
            raise InputError("the drone follows one pilot at a time")
        self._busy = True
        try:
            yield self._client
        finally:
            self._busy = False
            if self._client.script:  # the scenario may now change modes itself
                self._parts.watch.planned_mode = None

    def _situation(self, time_s: float) -> Situation:
        state, solids = self._parts.account.state, self._parts.scenery.solids()
        heading_deg = math.degrees(heading_rad(state[6:]))
        return Situation(time_s, np.array(state[:3]), np.array(state[3:6]), heading_deg, solids)

    async def _follow(
        self, pilot: Pilot, seconds: float, until: Callable[[Situation], bool] | None
    ) -> None:
        parts, start_s = self._parts, self.time_s
        if self._client and self._client.script:  # which may have turned the nose
            self._heading_deg = math.degrees(heading_rad(parts.account.state[6:]))
        if pilot is not self._pilot:
            self._pilot, self._pilot_since_s = pilot, start_s
            self._measure_local_frame()
        flown_mode, has_company = None, self._has_company
        with self._at_the_controls() as client:
            while self.time_s < start_s + seconds - 1e-6 and not parts.account.crashed:
                now = self._situation(self.time_s - self._pilot_since_s)
                if until and until(now):
                    return
                command = self._for_autopilot(pilot(now), now)
                mode = _mode_for(command)
                if mode != flown_mode:  # only when the pilot asks, so a failsafe is not undone
                    if not parts.phase.is_scripted:
                        self._require_claim(mode.name.lower())
                    await self._enter(client, mode, command)
                    flown_mode = mode
                await client.send(command)
                await self._fly_a_stretch(has_company)

    def _measure_local_frame(self) -> None:
        parts = self._parts
        time_s, estimated_m, *_ = parts.monitor.estimate_rows[-1]
        true_m = np.subtract(
            parts.account.state[:3], np.multiply(parts.account.state[3:6], self.time_s - time_s)
        )
        self._local_from_world_m = estimated_m - true_m

    def _for_autopilot(self, command: Setpoint | Sticks, now: Situation) -> Setpoint | Sticks:
        if isinstance(command, Sticks):
            self._heading_deg = now.heading_deg
            return command
        if command.heading_deg is not None:
            self._heading_deg = math.remainder(command.heading_deg, 360)
        place = command.position_ned_m
        local = None if place is None else place + self._local_from_world_m
        motion = command.velocity_ned_m_s, command.acceleration_ned_m_s2
        return Setpoint(local, *motion, self._heading_deg)

    async def _arm(self) -> None:
        monitor, still = self._parts.monitor, Setpoint(None, (0, 0, 0), None, self._heading_deg)
        with self._at_the_controls() as client:
            await self._enter(client, Mode.OFFBOARD, still)
            await self._insist(client, client.action.arm, lambda: monitor.armed, still, "arming")

    async def _enter(self, client: Client, mode: Mode, command: Setpoint | Sticks) -> None:
        parts = self._parts
        if parts.monitor.mode != mode:
            parts.watch.planned_mode = None
            start = {
                Mode.OFFBOARD: client.offboard.start,
                Mode.POSITION: client.manual_control.start_position_control,
                Mode.ALTITUDE: client.manual_control.start_altitude_control,
            }[mode]
            what = f"{mode.name} mode"
            await self._insist(client, start, lambda: parts.monitor.mode == mode, command, what)
        parts.watch.planned_mode = mode

    async def _insist(
        self,
        client: Client,
        call: Callable[[], Awaitable[None]],
        confirmed: Callable[[], bool],
        command: Setpoint | Sticks,
        what: str,
    ) -> None:
        """Makes a request up to five times while streaming `command`, until the telemetry confirms
        it. An acknowledgement alone is not believed."""

        async def stream(steps: int) -> None:
            for _ in range(steps):
                if confirmed():
                    return
                await client.send(command)
                self._run_for(_COMMAND_INTERVAL_S)

        refusal = "accepted, but never shown in the telemetry"
        for _ in range(_MODE_TRIES):
            await stream(10)
            try:
                await client.request(call(), what)
            except REFUSALS as error:
                refusal = str(error)
            await stream(40)
            if confirmed():
                return
        why = why_not_arming(self.plan.setup.folder / CONSOLE_LOG) if what == "arming" else ""
        raise RigError(f"{what} failed {_MODE_TRIES} times: {refusal}{why}")


def _mode_for(command: Setpoint | Sticks) -> Mode:
    if isinstance(command, Sticks):
        return Mode.ALTITUDE if isinstance(command, AltitudeSticks) else Mode.POSITION
    return Mode.OFFBOARD
