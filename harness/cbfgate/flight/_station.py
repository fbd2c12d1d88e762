"""The ground station: the pilot's commands, and the relay to MAVSDK.

MAVSDK talks to the relay, not to the autopilot. Only a frame that the Drone asked for passes,
between two known steps, so a flight does not depend on how busy the host is.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import RigError
from cbfgate.flight._account import Account
from cbfgate.flight._link import Link
from cbfgate.flight.ground_station import SETPOINTS, STOCK_STREAMS, GroundStation
from cbfgate.flight.joystick import RestingJoystick
from cbfgate.link import messages
from cbfgate.link._requests import is_answer
from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Monitor
from cbfgate.link.sockets import Endpoint
from cbfgate.rigs._step import STEP_S

MAVSDK_WAIT_S = 30.0
_ANSWER_S = 3.0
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


class Station:
    """Passes the pilot's and MAVSDK's frames to the autopilot, and its answers back. The station
    acts between two stretches of steps, when the scenario has its turn."""

    def __init__(self, account: Account, monitor: Monitor, link: Link) -> None:
        self._account, self._monitor, self._link = account, monitor, link
        self.judged = (_TELEMETRY | {monitor.debug_id}) - STOCK_STREAMS.keys()
        self._telemetry = self.judged | STOCK_STREAMS.keys()
        self.is_link_cut = False
        self.relay_everything = False  # MAVSDK decodes all that it gets, wanted or not
        self.to_script: Callable[[list[Frame]], None] | None = None  # in place of the relay
        self.commands: dict[int, Frame] = {}  # the latest setpoint or sticks of each kind, by id
        self.parameter_changes: list[tuple[float, str, float]] = []
        # A companion filter takes the commands out of the frames, and returns the rest.
        self.intercept: Callable[[list[Frame]], list[Frame]] = list
        self._to_mavsdk: list[Frame] = []
        self._relayed: tuple[object, float] = (None, 0.0)
        self._pings = 0
        link.listeners.append(self._hear)

    def attach(self, system_id: int, run_for: Callable[[float], None], cleanup: ExitStack) -> None:
        self.system_id, self._run_for = system_id, run_for
        self._codec = Codec(system_id, mavlink.MAV_COMP_ID_OBSTACLE_AVOIDANCE)
        self.joystick = RestingJoystick(system_id)
        self._repeater = GroundStation()
        self.relay = Endpoint()
        cleanup.callback(self.relay.close)

    def relay_messages(self, wait_s: float = 0.0) -> list[Frame]:
        """Passes on what the autopilot has for MAVSDK. With `relay_everything` and no script's
        link, it also passes on all that MAVSDK has sent, and returns that."""
        is_open = self.relay_everything and not self.to_script
        return self.pass_on(self.relay.receive(wait_s) if is_open else [])

    def pass_on(self, frames: list[Frame]) -> list[Frame]:
        """Sends frames to the autopilot, and its news to MAVSDK. Returns those that got through."""
        self._send_to_autopilot(frames := self._unless_cut(frames))
        self._send_to_mavsdk()
        return frames

    def send_command(self, frame: Frame) -> None:
        """Sends a pilot's setpoint or sticks."""
        self.pass_on([frame])

    def send_for_script(self, frames: list[Frame], repeats_itself: bool = False) -> None:
        """Sends a script's frames. Its last setpoint is repeated, unless `repeats_itself`."""
        setpoints = [frame for frame in frames if frame.message_id in SETPOINTS]
        if setpoints:
            self._repeater.keep_repeating(self._account.time_s)
        self._send_to_autopilot(self._unless_cut(frames))
        if setpoints and repeats_itself:
            self._repeater.forget_setpoint()

    def start_stock_streams(self) -> None:
        """Asks for stock PX4's telemetry: on the ground, since PX4 reads nothing else meanwhile."""
        for message_id in STOCK_STREAMS:
            self._send_to_autopilot([self._repeater.request_for(self.system_id, message_id)])
            self._run_for(0.02)
        self._to_mavsdk.clear()

    def relay_request(self, request: Frame) -> None:
        """Sends MAVSDK's request, steps until the autopilot answers, and hands the answer back."""
        end_s = self._account.time_s + _ANSWER_S
        self._send_to_autopilot([request])
        while not any(is_answer(frame, request) for frame in self._to_mavsdk):
            if self._account.time_s > end_s:
                self._account.cannot_repeat("the autopilot left a request unanswered")
                break
            self._run_for(STEP_S)
        self._send_to_mavsdk()

    def bring_mavsdk_up_to_date(self) -> None:
        """Returns once MAVSDK has read the latest heartbeat, and drops what it had sent by then."""
        self._relayed = None, 0.0
        self._send_to_mavsdk()
        self._pings += 1
        self.relay.send([self._codec.pack(mavlink.MAVLink_ping_message(self._pings, 0, 0, 0))])
        answer = mavlink.MAVLINK_MSG_ID_PING, self._pings.to_bytes(8, "little")
        deadline = time.monotonic() + MAVSDK_WAIT_S
        while answer not in [(f.message_id, f.payload(8)) for f in self.relay.receive(0.1)]:
            if time.monotonic() > deadline:
                raise RigError(f"MAVSDK did not answer a ping within {MAVSDK_WAIT_S:.0f} s")

    def _hear(self, answers: list[Frame], others: list[Frame]) -> None:
        if self.relay_everything:
            self._to_mavsdk += answers
        else:
            self._to_mavsdk += [frame for frame in others if frame[0] not in self._telemetry]

    def _unless_cut(self, frames: list[Frame]) -> list[Frame]:
        return [f for f in frames if f.message_id not in _COMMANDS] if self.is_link_cut else frames

    def _send_to_autopilot(self, frames: list[Frame]) -> None:
        monitor, time_s = self._monitor, self._account.time_s
        for frame in frames:
            monitor.from_mavsdk(frame)
            if frame.message_id in _COMMANDS:
                self.commands.pop(frame.message_id, None)  # so that the newest stands last
                self.commands[frame.message_id] = frame
        while monitor.parameters_set:
            self.parameter_changes.append((time_s, *monitor.parameters_set.pop(0)))
        ours = [] if self.is_link_cut else self.joystick.frames(frames, monitor, time_s)
        if self.to_script or not self.relay_everything:
            mode = None if self.is_link_cut else monitor.mode
            ours += self._repeater.frames(frames, mode, time_s)
        self._link.exchange(self.intercept(frames + ours))

    def _send_to_mavsdk(self) -> None:
        if self.to_script:
            frames, self._to_mavsdk = self._to_mavsdk, []
            self.to_script(frames)
            return
        monitor = self._monitor
        heartbeat, status = monitor.heartbeat, (monitor.mode, monitor.armed)
        is_due = status != self._relayed[0] or time.monotonic() > self._relayed[1] + _HEARTBEAT_S
        if heartbeat and is_due:
            self._relayed = status, time.monotonic()
            self._to_mavsdk.append(heartbeat)
        if self._to_mavsdk:
            self.relay.send(self._to_mavsdk)
            self._to_mavsdk = []
