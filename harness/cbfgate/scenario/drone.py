"""The vehicle that a scenario flies. Every wait is in simulated time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Vector
from cbfgate.base.errors import InputError, NeedsFirmware, RigError
from cbfgate.config.settings import FeedSettings, validated
from cbfgate.filters._companion import of_px4
from cbfgate.flight import phases
from cbfgate.flight._real_time import RealTimeProgram
from cbfgate.flight._watch import MAX_FLIGHT_S
from cbfgate.flight.disturbances import Disturbance
from cbfgate.flight.plan import within
from cbfgate.flight.start import require_room
from cbfgate.link.monitor import Task
from cbfgate.rigs._sensors import origin_altitude_m
from cbfgate.rigs.px4.hil import HOME_ALTITUDE_M
from cbfgate.rigs.registry import flight_parameters
from cbfgate.scenario import _mission as mission
from cbfgate.scenario import _program
from cbfgate.scenario._errors import NotObeyed
from cbfgate.scenario._mission_watch import MissionWatch
from cbfgate.scenario.client import REFUSALS
from cbfgate.scenario.controls import Controls
from cbfgate.scenario.leg import Flight
from cbfgate.scenario.pilots import Pilot, Setpoint, Situation, TakeOff
from cbfgate.sensing.faults import Fault
from cbfgate.world._site import site_of
from cbfgate.world.frames import heading_rad
from cbfgate.world.solids import Solid

Until = Callable[[Situation], bool] | None
_ARRIVED_M, _STILL_M_S, _LANDING_M_S = 0.3, 0.2, 0.7
_STILL_IN_NOISE_M_S = 0.1  # a noisy estimate alone moves a hovering vehicle at half of that
_LOADING_S = 0.5  # for PX4 to take up a fence
_LANDING_S = 30.0  # beyond the descent itself
_MODE_OF = {
    "go_to": "hold",
    "fly_mission": "mission",
    "return_home": "return",
    "lose_link": "return",
}


class Drone(Controls):
    async def take_off(self, height: float = 2.0, heading: float = 0.0) -> None:
        """Arms, and climbs until the centre is `height` metres above the floor, with the nose at
        `heading` degrees. Obstacles are sent, and the floor counts, from then on."""
        if not (0.5 <= height <= 100 and math.isfinite(heading)):
            raise InputError("take off to between 0.5 and 100 m, at a finite heading")
        if self._parts.phase.airborne_s is None:
            require_room(self.plan.setup, height, heading)
        await self.connect()
        parts = self._parts
        if parts.account.crashed:
            return
        if parts.phase.is_aloft:
            raise InputError("the drone is in the air; land before the next take-off")
        climb = TakeOff(parts.scenery.ground_down_m - height, heading, parts.account.state[:2])
        if self._flies_firmware and self.plan.setup.settings.sensors.noise != "quiet":
            climb = replace(climb, still_m_s=_STILL_IN_NOISE_M_S)
        climb_m_s = min(1.0, max(0.1, self.plan.setup.parameters.get("MPC_Z_VEL_MAX_UP", 1.0)))
        longest_s = TakeOff.LONGEST_S + max(0.0, height / climb_m_s - 10)
        parts.phase.is_scripted = True
        self._heading_deg = math.degrees(heading_rad(parts.account.state[6:]))
        await self._arm()
        await self._follow(climb, longest_s, climb.has_arrived)
        if not (parts.account.crashed or climb.has_arrived(self._situation(0.0))):
            raise NotObeyed(
                f"the take-off did not settle at {height:g} m within {longest_s:.0f} s "
                f"(height {parts.scenery.height_m:.2f} m)"
            )
        parts.phase.is_scripted = False
        parts.phase.mark_airborne()

    async def auto_take_off(self, height: float = 2.5, seconds: float = 30.0) -> Flight:
        """Takes off in PX4's Takeoff mode, to about `height` metres. Ends when PX4 holds there."""
        if self._parts.account.crashed:
            return Flight(self.recorder, self.time_s, self.time_s)
        if self._parts.phase.is_aloft or not 1 <= height <= 100:
            raise InputError("PX4 takes off from the ground, to between 1 and 100 m")
        if self._parts.phase.airborne_s is None:
            require_room(self.plan.setup, height, 0.0)
        start_s = self._begin("auto_take_off", seconds, by_px4=True, aloft=False)
        await self.set_parameters(MIS_TAKEOFF_ALT=height)
        parts = self._parts
        await self._ask_for(Task.TAKEOFF, lambda client: client.action.takeoff())
        await self._ask_for(Task.TAKEOFF, lambda client: client.action.arm())

        def holds(now: Situation) -> bool:
            is_still = math.hypot(*now.velocity_ned_m_s) < _STILL_M_S
            return parts.phase.is_aloft and parts.monitor.task == Task.HOLD and is_still

        flight = await self._watch(start_s, seconds, holds, None)
        if not (parts.phase.is_aloft or parts.account.crashed):
            raise NotObeyed(f"PX4's Takeoff mode had not left the ground after {seconds:g} s")
        flight.require(
            "height after the take-off", parts.scenery.height_m, at_least=height / 2, unit="m"
        )
        return flight

    async def fly(self, pilot: Pilot, seconds: float, until: Until = None) -> Flight:
        """Follows the pilot for `seconds`, or until the condition holds or something is hit."""
        start_s = self._begin("fly", seconds)
        await self._follow(pilot, seconds, until)
        return Flight(self.recorder, start_s, self.time_s)

    async def go_to(
        self,
        north: float,
        east: float,
        height: float,
        heading: float | None = None,
        seconds: float = 30.0,
        until: Until = None,
    ) -> Flight:
        """PX4 flies there by itself, nose first unless a heading is given. Ends on arrival."""
        start_s, goal_m = self._begin("go_to", seconds, by_px4=True), (north, east, -height)
        place, (here_north, here_east, *_) = (
            mission.geodetic(north, east, height + self._altitude_shift_m),
            self._parts.account.state,
        )
        if heading is None:
            is_far = math.hypot(north - here_north, east - here_east) > 1
            course_deg = math.degrees(math.atan2(east - here_east, north - here_north))
            heading = course_deg if is_far else self._heading_deg
        await self._ask_for(Task.HOLD, lambda client: client.action.goto_location(*place, heading))

        def has_arrived(now: Situation) -> bool:
            is_still = math.hypot(*now.velocity_ned_m_s) < _STILL_M_S
            return is_still and math.dist(now.position_ned_m, goal_m) < _ARRIVED_M

        return await self._watch(start_s, seconds, has_arrived, until)

    async def fly_mission(
        self,
        route: Sequence[Vector] | str | Path,
        seconds: float | None = None,
        until: Until = None,
    ) -> Flight:
        """Flies waypoints (north, east, height), or a QGroundControl .plan, which may also take off
        and land. Ends with the mission, or when `until` holds. Any other end is no pass."""
        if isinstance(route, str | Path):
            plan = mission.read_plan(self.beside / route)
        else:
            plan = mission.Route(mission.from_waypoints([list(point) for point in route]))
        await self.connect()
        parts, monitor = self._parts, self._parts.monitor
        longest_s = MAX_FLIGHT_S - _LANDING_S - self.time_s if seconds is None else seconds
        if MissionWatch(plan.items, monitor, False).is_endless and not until:
            raise InputError("a DO_JUMP of this mission never ends, so say when with until=")
        start_s = self._begin("fly_mission", longest_s, True, False)
        if parts.account.crashed:
            return Flight(self.recorder, start_s, start_s)
        await self._ask_for(Task.HOLD, lambda client: client.action.hold())
        await self._upload(plan)
        if not monitor.armed:  # first, since MAVSDK leaves Mission mode to arm
            await self._ask_for(Task.HOLD, lambda client: client.action.arm())
            self._wait(lambda: monitor.armed, 3, "arming")
        watch = MissionWatch(plan.items, monitor, gives_up=seconds is None and not until)
        try:
            await self._ask_for(Task.MISSION, lambda client: client.missions.start_mission())
        except RigError as error:
            hint = ". The route must keep to the plan's fence" if plan.fence else ""
            raise RigError(f"{error}{hint}") from None

        def is_over(now: Situation) -> bool:
            if until and until(now):
                watch.shortfall = ""
                return True
            return watch.is_over(now)

        flight = await self._watch(start_s, longest_s, is_over, None)
        if watch.shortfall and not parts.account.crashed:
            parts.account.log_afterwards(watch.describe())
        return flight

    async def _upload(self, plan: mission.Route) -> None:
        """Uploads the plan. The fence goes first, since PX4 checks the mission against it."""
        with self._at_the_controls() as client:
            for what, items, upload in (
                ("fence", plan.fence, client.missions.upload_geofence),
                ("rally points", plan.rally_points, client.missions.upload_rally_points),
                ("mission", plan.items, client.missions.upload_mission),
            ):
                if not items:
                    continue
                try:
                    await client.request(
                        upload(mission.lifted(items, self._altitude_shift_m)),
                        f"the upload of the {what}",
                    )
                except REFUSALS as error:
                    said = self._parts.monitor.said_lately()
                    raise InputError(f"PX4 refuses the plan's {what}: {error}{said}") from None
                self._run_for(_LOADING_S * (what != "mission"))

    async def return_home(self, seconds: float = 120.0, until: Until = None) -> Flight:
        """Flies PX4's Return mode, as its RTL_* parameters set it up. Ends after the landing."""
        start_s = self._begin("return_home", seconds, by_px4=True)
        await self._ask_for(Task.RETURN, lambda client: client.action.return_to_launch())
        return await self._watch(start_s, seconds, lambda _: not self._parts.monitor.armed, until)

    async def set_home(self, north: float, east: float) -> None:
        """Moves home, to which a return leads. PX4 takes up to a second to act on it."""
        self._begin("set_home", 1, by_px4=True)
        place = mission.geodetic(
            north, east, self._altitude_shift_m - self._parts.scenery.floor_down_m
        )
        with self._at_the_controls() as client:
            await client.request(client.action.set_home(False, *place), "setting the home")

    async def lose_link(self, seconds: float, until: Until = None) -> Flight:
        """Cuts the pilot's link, and requires PX4's failsafe to take over: see COM_OBL_RC_ACT."""
        start_s, parts = self._begin("lose_link", seconds, by_px4=True), self._parts
        parts.watch.planned_mode, parts.station.is_link_cut = None, True
        flight = await self._watch(start_s, seconds, lambda _: not parts.monitor.armed, until)
        parts.station.is_link_cut = False
        takeovers = sum(time_s > start_s for time_s, _ in parts.watch.modes)
        flight.require("changes of mode by the failsafe", takeovers, at_least=1)
        return flight

    async def land(self) -> Flight:
        """Lands straight down and disarms. Touching the floor gently is no collision."""
        start_s, parts = self._begin("land", 1), self._parts
        longest_s = _LANDING_S + parts.scenery.height_m / _LANDING_M_S
        if not self._flies_firmware:
            await self._land_by_hand(longest_s)
        elif not parts.account.crashed:
            await self._ask_for(Task.LAND, lambda client: client.action.land())
            await self._leave_to_px4(longest_s, lambda _: not parts.monitor.armed)
        if parts.monitor.armed and not parts.account.crashed:
            raise NotObeyed(
                f"it had not landed after {longest_s:.0f} s (height {parts.scenery.height_m:.2f} m)"
            )
        return Flight(self.recorder, start_s, self.time_s)

    async def set_parameters(self, **values: float) -> None:
        """Sets parameters during the flight. PX4 takes up to a second to act on them."""
        await self.connect()
        typed = flight_parameters(self.plan.setup.options, values)
        typed, parts = {name: typed[name] for name in values}, self._parts
        with self._at_the_controls() as client:
            await client.set_parameters(for_px4 := of_px4(typed, self.filter))
        if parts.companion:
            parts.companion.set_parameters(typed)
            own = [(self.time_s, *each) for each in typed.items() if each[0] not in for_px4]
            parts.station.parameter_changes += own

    async def start_program(
        self, command: Sequence[str | Path], port: int | None = None, sends_points: bool = False
    ) -> RealTimeProgram:
        """Starts a command beside the scenario's file. Until it ends, the flight keeps to real
        time. It is to listen for MAVLink on `port`, or on the one in CBFGATE_MAVLINK_PORT. With
        `sends_points`, it takes the place of the sender."""
        await self.connect()
        return _program.start(self._parts, command, self.beside, port, sends_points, self._cleanup)

    async def run_program(
        self,
        command: Sequence[str | Path],
        seconds: float = 120.0,
        until: Until = None,
        port: int | None = None,
        sends_points: bool = False,
    ) -> Flight:
        """Leaves the flying to that command, as `start_program` starts it, until it exits or the
        condition holds. To run out of time is no pass."""
        self._begin("run_program", seconds, aloft=False)
        program = await self.start_program(command, port, sends_points)
        start_s, parts = self.time_s, self._parts
        parts.watch.planned_mode = None
        flight = await self._watch(start_s, seconds, lambda _: program.has_ended, until)
        if self.time_s > start_s + seconds - 1e-3 and not program.has_ended:
            parts.account.log_afterwards(f"the program had not ended after {seconds:g} s")
        program.stop()
        return flight

    def set_feed(self, **changes: object) -> None:
        """Changes the feed's settings from now on, and ends the faults that were injected in it."""
        setup, parts = self.plan.setup, self._parts
        settings = setup.settings
        feed = validated(FeedSettings, settings.feed.model_dump() | changes, "set_feed")
        parts.sensing.set_feed(within(feed, self.filter, "set_feed"))

    def note(self, text: str) -> None:
        """Writes a note into the flight's record, with the time."""
        self._parts.account.log("note", text)

    def situation(self) -> Situation:
        """The vehicle's true state and the obstacles now, with the time since boot."""
        return self._situation(self.time_s)

    def battery_share(self) -> float:
        """The charge that is left, from 0 to 1, as PX4 estimates it."""
        return self._parts.monitor.battery_percent / 100

    def room_m(self) -> float:
        """The true distance to the nearest solid other than the floor."""
        now = self._situation(0.0)
        return float(site_of(tuple(now.solids)).distance_m(now.position_ned_m[None])[0])

    def spawn(self, solid: Solid, velocity_ned_m_s: Vector = (0, 0, 0)) -> None:
        """Puts an obstacle into the world now. The same name again replaces it."""
        if len(velocity_ned_m_s) != 3 or not np.isfinite(velocity_ned_m_s).all():
            raise InputError(f"the velocity of {solid.name!r} needs three finite numbers")
        self._parts.scenery.place(solid.name, solid, velocity_ned_m_s)

    def remove(self, name: str) -> None:
        """Takes away an obstacle that was spawned."""
        self._parts.scenery.place(name, None)

    def inject(self, *faults: Fault | Disturbance) -> None:
        """Applies faults to the obstacle feed, or disturbances to the vehicle, from now on."""
        for fault in faults:
            if isinstance(fault, Disturbance):
                self._parts.upsets.inject(fault)
            else:
                if isinstance(fault, Fault) and _changes_chunks(fault):
                    self._require_claim("chunks")
                self._parts.sensing.feed.inject(fault, self.time_s)
            self._parts.account.log("note", f"injected {fault}")

    @property
    def _altitude_shift_m(self) -> float:
        return origin_altitude_m(self.plan.setup) - HOME_ALTITUDE_M

    def _begin(self, call: str, seconds: float, by_px4: bool = False, aloft: bool = True) -> float:
        if not 0 < seconds <= MAX_FLIGHT_S:
            raise InputError(f"fly for more than 0 and at most {MAX_FLIGHT_S:.0f} seconds")
        if by_px4 and not self._flies_firmware:
            raise NeedsFirmware(f"it calls drone.{call}()")
        if call in _MODE_OF:
            self._require_claim(_MODE_OF[call])
        parts = self._parts
        is_coming_down = parts.phase.grounded_s and parts.monitor.armed  # and may yet go around
        if aloft and not (parts.phase.is_aloft or is_coming_down or parts.account.crashed):
            raise InputError(f"call `await drone.take_off()` before `drone.{call}()`")
        return self.time_s

    async def _watch(
        self, start_s: float, seconds: float, has_ended: Callable[[Situation], bool], until: Until
    ) -> Flight:
        await self._leave_to_px4(seconds, lambda now: has_ended(now) or bool(until and until(now)))
        return Flight(self.recorder, start_s, self.time_s)

    async def _land_by_hand(self, seconds: float) -> None:
        """Lands by velocity setpoints and disarms, since the model autopilot has no Land mode."""
        parts, rest_m = self._parts, self.plan.setup.vehicle.rest_height_m
        descent = Setpoint(velocity_ned_m_s=(0, 0, _LANDING_M_S))

        def is_down(_: Situation) -> bool:
            if parts.phase.is_aloft and phases.has_begun_to_touch_down(
                parts.scenery.height_m, parts.account.state
            ):
                parts.phase.mark_landing()
            return parts.phase.is_resting or parts.scenery.height_m < rest_m + 0.001

        parts.phase.is_scripted = True
        await self._follow(lambda _: descent, seconds, is_down)
        if not parts.phase.is_aloft and not parts.account.crashed:
            await self._follow(lambda _: descent, 0.2, None)
            with self._at_the_controls() as client:
                await client.request(client.action.disarm(), "disarming")
                self._wait(lambda: not parts.monitor.armed, 3, "disarming")


def _changes_chunks(fault: Fault) -> bool:
    return type(fault).chunks is not Fault.chunks or not fault.is_paced
