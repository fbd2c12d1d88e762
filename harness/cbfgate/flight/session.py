"""The loop of one flight: steps the rig, relays MAVLink, feeds obstacles and writes it all down.

MAVSDK talks to a relay, not to the autopilot. Only a frame that the Drone asked for passes, between
two known steps, so a flight does not depend on how busy the host is.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats, Table, Vector, norms
from cbfgate.base.errors import FirmwareError, InputError, NeedsFirmware, RigError
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import registry
from cbfgate.filters.senders import Sender
from cbfgate.firmware.build import Build
from cbfgate.flight import phases
from cbfgate.flight._resets import Reset, VisionSource
from cbfgate.flight.disturbances import Disturbance, Disturbances
from cbfgate.flight.ground_station import SETPOINTS, STOCK_STREAMS, GroundStation
from cbfgate.flight.joystick import RestingJoystick
from cbfgate.flight.retiming import Retiming
from cbfgate.link import messages
from cbfgate.link._requests import is_answer
from cbfgate.link.messages import Chunk, Codec, Frame
from cbfgate.link.monitor import Mode, Monitor
from cbfgate.link.sockets import Endpoint
from cbfgate.record.data import Event, EventKind, Obstacle
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Picture, Rig, Setup, _Advance, _one_step
from cbfgate.sensing.feed import Feed
from cbfgate.world.solids import Solid

MAX_FLIGHT_S = 3600.0
_SILENT_CONTROLLER_S = 1.0
_MAVSDK_WAIT_S = 30.0
_ANSWER_S = 3.0
_FARTHEST_JUMP_M = 10_000.0
_MAX_LOST_STEPS = 5
_TELEMETRY = {
    messages.DEBUG_ID,
    mavlink.MAVLINK_MSG_ID_ODOMETRY,
    mavlink.MAVLINK_MSG_ID_ATTITUDE,
    mavlink.MAVLINK_MSG_ID_ATTITUDE_TARGET,
    mavlink.MAVLINK_MSG_ID_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
    mavlink.MAVLINK_MSG_ID_SYS_STATUS,
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE,
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
}
_COMMANDS = (*SETPOINTS, mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL)
_HEARTBEAT_S = 0.2  # of wall-clock time, which is MAVSDK's


class Session:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.filter = registry.of(setup.options)
        self.monitor = Monitor(setup.uptime_s, self.filter.debug)
        self.judged = (_TELEMETRY | {self.monitor.debug_id}) - STOCK_STREAMS.keys()
        self._telemetry = self.judged | STOCK_STREAMS.keys()
        self.time_s = 0.0
        self.state: tuple[float, ...] = ()
        self.airborne_s: float | None = None
        self.is_aloft = False
        self.grounded_s: list[tuple[float, float | None]] = []
        self.is_scripted = False  # a pilot of ours flies the take-off or landing, and marks it
        self.is_link_cut = False
        self.expects_failsafe = False
        self.planned_mode: Mode | None = None
        self.modes: list[tuple[float, str]] = []
        self.parameter_changes: list[tuple[float, str, float]] = []
        self.crashed = False
        self.unrepeatable = ""  # why a second flight would differ
        self.estimate_trusted_until_s = MAX_FLIGHT_S
        self.relay_everything = False  # MAVSDK decodes all that it gets, wanted or not
        self.to_script: Callable[[list[Frame]], None] | None = None  # in place of the relay
        self.events: list[Event] = []
        self.shortfalls: list[str] = []
        self.truth_rows: list[tuple[float, ...]] = []
        self.chunk_rows: list[tuple[Any, ...]] = []
        self.picture_rows: list[tuple[Any, ...]] = []

        settings = setup.settings
        self.feed = Feed(setup.vehicle.sensor, settings.camera, settings.feed, setup.seed)
        self.disturbances = Disturbances(setup.vehicle, setup.seed)
        self._floor, self.floor_down_m = setup.world.floor()
        self.obstacles = [
            Obstacle(solid, "floor" if solid in setup.world.ground else "solid")
            for solid in setup.world.solids
        ] + [
            Obstacle(visual, "visual")
            for visual in setup.world.visuals
            if settings.camera.sees_floor or visual.link != self._floor.link
        ]
        self.vision: VisionSource | None = None  # while an estimator reset is being played
        self.flies_any_mode = False  # also those that the filter does not claim to guard
        self._placed: dict[str, list[int]] = {}
        self._moving: list[Obstacle] = []
        self._solids: list[Solid] | None = None
        self._to_mavsdk: list[Frame] = []
        self._relayed: tuple[object, float] = (None, 0.0)
        self._pings = 0
        self._script_lands = False
        self._mode: object = None
        self._lost_before_flight = 0
        self._retiming = Retiming(settings.limits.budget_s, setup.uptime_s, self.filter.debug)
        self._sender = self.filter.sender(setup.vehicle.sensor)
        # Each gets every frame whole, as from a sender of its own.
        self._other_senders = [
            other.sender(setup.vehicle.sensor)
            for other in registry.beside(self.filter, setup.parameters)
        ]

    def attach(self, rig: Rig, cleanup: ExitStack) -> None:
        self._rig = rig
        self._advance: _Advance = getattr(rig, "_advance", None) or partial(_one_step, rig)
        self._codec = Codec(rig.system_id, mavlink.MAV_COMP_ID_OBSTACLE_AVOIDANCE)
        self._joystick = RestingJoystick(rig.system_id)
        self._ground_station = GroundStation()
        self.unrepeatable = getattr(rig, "unrepeatable", "")
        self.relay = Endpoint()
        cleanup.callback(self.relay.close)

    @property
    def system_id(self) -> int:
        return self._rig.system_id

    def log(self, kind: EventKind, text: str) -> None:
        self.events.append(Event(time_s=self.time_s, kind=kind, text=text))

    def _cannot_repeat(self, why: str) -> None:
        """The first reason stands."""
        self.unrepeatable = self.unrepeatable or why

    def log_afterwards(self, text: str) -> None:
        """That the flight proves less than its scenario claims. It is dated after the end, so that
        it withdraws no failure."""
        self.shortfalls += [text] * (text not in self.shortfalls)

    def mark_airborne(self) -> None:
        if self.is_aloft:
            return
        if self.airborne_s is None:
            self.airborne_s, self._lost_before_flight = self.time_s, self._rig.lost_steps
        else:
            self.grounded_s[-1] = self.grounded_s[-1][0], self.time_s
            self.obstacles += [Obstacle(s, "floor", self.time_s) for s in self.setup.world.ground]
        self.is_aloft = True

    def mark_landing(self) -> None:
        """From here on, the floor may be touched, and no points are sent."""
        self.is_aloft = False
        self.grounded_s.append((self.time_s, None))
        self.obstacles = [
            replace(o, until_s=min(o.until_s, self.time_s)) if o.role == "floor" else o
            for o in self.obstacles
        ]

    @property
    def height_m(self) -> float:
        return self.floor_down_m - self.state[2]

    def place(self, name: str, solid: Solid | None, velocity_ned_m_s: Vector = (0, 0, 0)) -> None:
        self._rig.place(name, solid)
        self._solids = None
        for index in self._placed.pop(name, []):
            self.obstacles[index] = replace(self.obstacles[index], until_s=self.time_s)
        if solid is not None:
            self._placed[name] = [len(self.obstacles), len(self.obstacles) + 1]
            north, east, down = map(float, velocity_ned_m_s)
            placed = Obstacle(solid, "solid", self.time_s, math.inf, (north, east, down))
            self.obstacles += [placed, replace(placed, role="visual")]
        newest = (self.obstacles[indices[0]] for indices in self._placed.values())
        self._moving = [obstacle for obstacle in newest if any(obstacle.velocity_ned_m_s)]

    def solids(self) -> list[Solid]:
        """All but the floor, where they are now."""
        if self._moving or self._solids is None:
            present = (o for o in self.obstacles if o.role == "solid" and o.until_s == math.inf)
            self._solids = [obstacle.solid_at(self.time_s) for obstacle in present]
        return self._solids.copy()

    def inject(self, disturbance: Disturbance) -> None:
        jump_m = np.asarray(disturbance.jump_ned_m, float)
        if jump_m.shape != (3,) or not (np.abs(jump_m) < _FARTHEST_JUMP_M).all():
            raise InputError(f"a GPS jump needs three numbers under {_FARTHEST_JUMP_M:g} m")
        if jump_m.any() or disturbance.loses_gps or isinstance(disturbance, Reset):
            if self.setup.options.rig in REHEARSALS:
                raise NeedsFirmware(f"it injects {type(disturbance).__name__}")
            self._jump_gps(jump_m)
            self.expects_failsafe = True
        if isinstance(disturbance, Reset):
            if self.vision:
                raise InputError(f"{self.vision.reset} is not over; leave 6 s between two resets")
            usual = {**Build.at(self.setup.options.px4).parameters, **self.setup.parameters}
            self.vision = VisionSource(disturbance, self.system_id, self.time_s, usual)
        self.disturbances.inject(disturbance, self.time_s)
        self._rig.delay_gps(self.disturbances.gps_lag_s())
        if disturbance.upsets_the_estimate:
            self.estimate_trusted_until_s = min(self.estimate_trusted_until_s, self.time_s)

    def _jump_gps(self, jump_ned_m: Floats) -> None:
        """By a drift that is all over before the next step."""
        self._rig.disturb(np.zeros(3), jump_ned_m / STEP_S)
        self._rig.disturb(np.zeros(3), np.zeros(3))

    def _play_reset(self, vision: VisionSource) -> None:
        if (jump_m := vision.take_gps_jump_m(self.time_s)) is not None:
            self._jump_gps(jump_m)
        self._exchange(vision.frames(self.time_s, self.state, self._estimated_m()))
        if vision.is_over(self.time_s):
            self.end_reset()

    def end_reset(self) -> None:
        if self.vision and not (self.crashed or self.vision.has_shown(self.monitor.resets_s)):
            self.log_afterwards(f"the injected {type(self.vision.reset).__name__} had no effect")
        self.vision = None

    def _estimated_m(self) -> Floats:
        """The latest estimate, carried on to now."""
        time_s, position_m, velocity_m_s, _ = self.monitor.estimate_rows[-1]
        return np.asarray(np.multiply(velocity_m_s, self.time_s - time_s) + position_m)

    def tick(self) -> None:
        """One step of simulated time."""
        self.run_for(STEP_S)

    def run_for(self, seconds: float) -> None:
        """Stops early at a crash. Telemetry is read at the end, and whenever a chunk is sent."""
        end_s, rig, feed, rows = self.time_s + seconds - 1e-6, self._rig, self.feed, self.truth_rows
        is_filming = self.is_aloft or self.setup.settings.feed.send_on_ground
        if is_filming:
            rig.film()
        while self.time_s < end_s:
            for obstacle in self._moving:
                rig.place(obstacle.solid.name, obstacle.solid_at(self.time_s))
            if self.vision:
                self._play_reset(self.vision)
            if self.disturbances.active and len(rows) > 1:
                change = np.subtract(rows[-1], rows[-2])
                rig.disturb(*self.disturbances.total(self.time_s, change[4:7] / change[0]))
            is_eventful = self._moving or self.disturbances.active
            quiet_s = 0.0 if is_eventful else min(end_s, feed.idle_until_s) - self.time_s
            steps = math.ceil(quiet_s / STEP_S - 1e-6)
            self.time_s, self.state, picture, touching = self._advance(steps, rows)
            if picture and is_filming:
                self._take_picture(picture)
            if self.time_s >= feed.idle_until_s and (chunks := feed.due(self.time_s)):
                self._exchange([frame for chunk in chunks for frame in self._send(chunk)])
            if touching and not self.crashed and self._is_a_crash(touching):
                self.crashed = True
                self.log("contact", touching)
                break
        self._exchange([])
        self._follow_phase()
        if self.is_aloft:
            self._watch_autopilot()
        if self.time_s > MAX_FLIGHT_S:
            raise InputError(f"a flight may last {MAX_FLIGHT_S:.0f} simulated seconds at most")

    def relay_messages(self, wait_s: float = 0.0) -> list[Frame]:
        """Passes on what the autopilot has for MAVSDK. With `relay_everything` and no script's
        link, it also passes on all that MAVSDK has sent, and returns that."""
        is_open = self.relay_everything and not self.to_script
        return self._relay(self.relay.receive(wait_s) if is_open else [])

    def send_for_script(self, frames: list[Frame]) -> None:
        for frame in (frame for frame in frames if frame.message_id in SETPOINTS):
            self._ground_station.keep_repeating(self.time_s)
            self._script_lands = phases._aims_at_the_floor(frame, self.monitor, self.height_m)
        self._send_to_autopilot(self._unless_cut(frames))

    def start_stock_streams(self) -> None:
        """On the ground, since PX4 reads nothing else while it starts one."""
        for message_id in STOCK_STREAMS:
            self._send_to_autopilot([self._ground_station.request_for(self.system_id, message_id)])
            self.run_for(0.02)
        self._to_mavsdk.clear()

    def relay_until(self, is_awaited: Callable[[Frame], bool]) -> None:
        deadline = time.monotonic() + _MAVSDK_WAIT_S
        while not any(map(is_awaited, self._relay(self.relay.receive(0.1)))):
            if time.monotonic() > deadline:
                raise RigError(f"MAVSDK did not send a setpoint within {_MAVSDK_WAIT_S:.0f} s")

    def send_command(self, frame: Frame) -> None:
        """A pilot's setpoint or sticks."""
        self._script_lands = False
        self._relay([frame])

    def relay_request(self, request: Frame) -> None:
        """Steps until the autopilot has answered it, and hands MAVSDK the answer."""
        end_s = self.time_s + _ANSWER_S
        self._send_to_autopilot([request])
        while not any(is_answer(frame, request) for frame in self._to_mavsdk):
            if self.time_s > end_s:
                self._cannot_repeat("the autopilot left a request unanswered")
                break
            self.tick()
        self._send_to_mavsdk()

    def bring_mavsdk_up_to_date(self) -> None:
        """Returns once it has read the latest heartbeat. What it had sent until then is dropped."""
        self._relayed = None, 0.0
        self._send_to_mavsdk()
        self._pings += 1
        self.relay.send([self._codec.pack(mavlink.MAVLink_ping_message(self._pings, 0, 0, 0))])
        answer = mavlink.MAVLINK_MSG_ID_PING, self._pings.to_bytes(8, "little")
        deadline = time.monotonic() + _MAVSDK_WAIT_S
        while answer not in [(f.message_id, f.payload(8)) for f in self.relay.receive(0.1)]:
            if time.monotonic() > deadline:
                raise RigError(f"MAVSDK did not answer a ping within {_MAVSDK_WAIT_S:.0f} s")

    def with_own_durations(self, debug: Table) -> Table:
        """With each call that was over the budget timed again, where the rig can repeat it."""
        repeat = self._offered("repeat_debug")
        return self._retiming.settled(debug, repeat) if repeat else debug

    def log_in_full(self) -> None:
        """Once the rig is closed. Where it can repeat the flight, the ULog gets every topic."""
        if log_again := self._offered("log_in_full"):
            log_again()

    def _offered(self, name: str) -> Any:
        return getattr(getattr(self, "_rig", None), name, None)

    def _relay(self, frames: list[Frame]) -> list[Frame]:
        self._send_to_autopilot(frames := self._unless_cut(frames))
        self._send_to_mavsdk()
        return frames

    def _unless_cut(self, frames: list[Frame]) -> list[Frame]:
        return [f for f in frames if f.message_id not in _COMMANDS] if self.is_link_cut else frames

    def _send_to_autopilot(self, frames: list[Frame]) -> None:
        monitor, time_s = self.monitor, self.time_s
        for frame in frames:
            monitor.from_mavsdk(frame)
        while monitor.parameters_set:
            self.parameter_changes.append((time_s, *monitor.parameters_set.pop(0)))
        ours = [] if self.is_link_cut else self._joystick.frames(frames, monitor, time_s)
        if self.to_script or not self.relay_everything:
            mode = None if self.is_link_cut else monitor.mode
            ours += self._ground_station.frames(frames, mode, time_s)
        self._exchange(frames + ours)

    def _send_to_mavsdk(self) -> None:
        if self.to_script:
            frames, self._to_mavsdk = self._to_mavsdk, []
            self.to_script(frames)
            return
        heartbeat, status = self.monitor.heartbeat, (self.monitor.mode, self.monitor.armed)
        is_due = status != self._relayed[0] or time.monotonic() > self._relayed[1] + _HEARTBEAT_S
        if heartbeat and is_due:
            self._relayed = status, time.monotonic()
            self._to_mavsdk.append(heartbeat)
        if self._to_mavsdk:
            self.relay.send(self._to_mavsdk)
            self._to_mavsdk = []

    def _exchange(self, frames: list[Frame]) -> None:
        if not (answers := self._rig.exchange(frames)):
            return
        others, telemetry = self.monitor._from_autopilot_all(answers), self._telemetry
        if self.relay_everything:
            self._to_mavsdk += answers
        else:
            self._to_mavsdk += [frame for frame in others if frame[0] not in telemetry]

    def _take_picture(self, picture: Picture) -> None:
        points = self.feed.take_frame(picture.ranges_m(), self.time_s)
        sensor = self.setup.vehicle.sensor
        ranges_m = norms(points - sensor.mount_frd.position_m)
        nearest: Vector = (math.nan,) * 3
        if len(points) and ranges_m[row := ranges_m.argmin()] < sensor.max_range_m - 1e-3:
            nearest = points[row].tolist()  # and not padding
        self.picture_rows.append((picture.time_s, nearest))
        for sender in self._other_senders:
            self._exchange([f for c in Chunk.split(points) for f in self._frames_of(sender, c)])

    def _send(self, chunk: Chunk) -> list[Frame]:
        row = (self.time_s, chunk.index, chunk.count, chunk.total, chunk.points_frd_m)
        self.chunk_rows.append(row)
        return self._frames_of(self._sender, chunk)

    def _frames_of(self, sender: Sender, chunk: Chunk) -> list[Frame]:
        estimates = self.monitor.estimate_rows
        attitude = estimates[-1][3] if estimates else self.state[6:]
        return [self._codec.pack_payload(*message) for message in sender.messages(chunk, attitude)]

    def _is_a_crash(self, touched: str) -> bool:
        if self.is_aloft or touched != self._floor.name:
            return True
        return (
            bool(self.grounded_s)
            and math.hypot(*self.truth_rows[-2][4:7]) > phases.HARD_LANDING_M_S
        )

    def _follow_phase(self) -> None:
        monitor = self.monitor
        if (mode := (monitor.mode, monitor.task)) != self._mode:
            self._mode = mode
            self.modes.append((self.time_s, monitor.mode_name))
        if self.is_scripted:
            return
        by_script = self._script_lands and monitor.mode == Mode.OFFBOARD
        is_low = phases.has_begun_to_touch_down(self.height_m, self.state)
        # PX4 descends when it has fallen back to Altitude mode and hears no sticks.
        is_blind_descent = monitor.mode == Mode.ALTITUDE and self._joystick.is_silent(self.time_s)
        if not self.is_aloft:
            if phases.has_taken_off(monitor, self.height_m, self.state) and not (
                (by_script or is_blind_descent) and is_low
            ):
                self.mark_airborne()
        elif (by_script or is_blind_descent or phases.is_landing(monitor)) and is_low:
            self.mark_landing()

    def _watch_autopilot(self) -> None:
        monitor = self.monitor
        if self.planned_mode and (monitor.mode != self.planned_mode or not monitor.armed):
            now = monitor.mode.name if monitor.armed else "disarmed"
            kind: EventKind = "note" if self.expects_failsafe else "mode"
            self.log(kind, f"the autopilot left {self.planned_mode.name} unasked, and is {now}")
            self.planned_mode = None
        if self._rig.lost_steps - self._lost_before_flight > _MAX_LOST_STEPS:
            raise RigError(f"the world ran {self._rig.lost_steps} steps without the autopilot")
        if not (debug := self.filter.debug):
            return
        if not monitor.debug_rows:
            raise InputError(f"this firmware sends no {debug.name}, so its filter cannot be judged")
        is_controlled = self.planned_mode or (monitor.armed and monitor.mode == Mode.AUTO)
        if is_controlled and self.time_s - monitor.debug_rows[-1][0] > _SILENT_CONTROLLER_S:
            raise FirmwareError(
                f"the position controller hung: no {debug.name} for {_SILENT_CONTROLLER_S:g} s"
            )
