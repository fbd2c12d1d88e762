"""The link to a MAVSDK that the scenario uses itself.

MAVSDK's threads run in wall-clock time. So they are given all the time that they need between two
steps, and what they repeat by their own clock is repeated in simulated time instead.
"""

import struct
import threading
import time
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from mavsdk.asyncio.system import System
from mavsdk.plugins.winch import Winch
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import RigError
from cbfgate.flight._parts import Parts
from cbfgate.flight.ground_station import MAVSDK_SYSTEM_ID, SETPOINTS
from cbfgate.link import _requests as requests
from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Task

_WAIT_S, _KEEP_ALIVE_S = 30.0, 1.0
_TIMER_S = 0.011  # MAVSDK looks at its queues every 10 ms
_ANSWER_S = 3.0
_BY_ITS_CLOCK = (
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_PING,
    mavlink.MAVLINK_MSG_ID_TIMESYNC,
    mavlink.MAVLINK_MSG_ID_FOLLOW_TARGET,
)
_TARGET_S = 1.0  # MAVSDK repeats a follow target so often
_INTERVAL = struct.Struct("<2f20xH")  # message, microseconds, command


class _WatchedSystem(System):  # type: ignore[misc]
    """A System that sets `has_news` when a plugin is made, since a new plugin soon sends requests
    to the autopilot. A plugin gives itself away by reading `_system`."""

    def __getattr__(self, name: str) -> Any:
        """Makes one of MAVSDK's plugins, such as `action`, when it is first used."""
        if name.startswith("_") or not find_spec(module := f"mavsdk.asyncio.plugins.{name}"):
            raise AttributeError(f"MAVSDK has no plugin {name!r}")
        kind = getattr(import_module(module), f"{name.title().replace('_', '')}Async")
        setattr(self, name, plugin := kind(self))
        return plugin

    @property
    def _system(self) -> Any:
        self.has_news = True
        return self._inner

    @_system.setter
    def _system(self, inner: Any) -> None:
        self._inner, self.has_news = inner, False


class ScriptLink:
    def __init__(self, parts: Parts, system: Any) -> None:
        self._parts, self.system = parts, _WatchedSystem(system._system)
        self._codec = Codec(parts.station.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._owed: list[tuple[Frame, float]] = []
        self._setpoint = b""  # the last that MAVSDK sent, without its time
        self._target: Frame | None = None
        self._target_due_s = 0.0
        self._thinned: dict[int, tuple[float, float]] = {}  # by message: interval, and when due
        self._pings, self._spoke_at = 0, time.monotonic()
        self._acknowledgements: list[Frame] = []
        self._may_go_on = self.ignores_setpoints = False
        # MAVSDK calls subscribers in order, so one on a message that nobody else wants tells when
        # all the others have been served.
        self._served, self._winch = threading.Event(), Winch(system._system)
        self._winch.subscribe_status(lambda *_: self._served.set())

    @property
    def owed(self) -> int:
        """How many of MAVSDK's requests the autopilot has yet to answer."""
        return len(self._owed)

    def deliver(self, frames: list[Frame]) -> None:
        """Hands frames to MAVSDK, and returns once it has read them and told its subscribers."""
        now_s, before = self._parts.account.time_s, self.owed
        frames, self._acknowledgements = frames + self._acknowledgements, []
        for frame in filter(requests.may_answer, frames):
            self._note_refusal(frame)
            self._owed = [(r, t) for r, t in self._owed if not requests.is_answer(frame, r)]
        self._owed = [(request, due_s) for request, due_s in self._owed if now_s < due_s]
        self._may_go_on |= self.owed < before
        self._served.clear()
        marker = mavlink.MAVLink_winch_status_message(0, 0, 0, 0, 0, 0, 0, 0)
        self._parts.station.relay.send([*filter(self._is_due, frames), self._codec.pack(marker)])
        self._spoke_at = time.monotonic()
        if not self._served.wait(_WAIT_S):
            raise RigError(f"MAVSDK did not read its telemetry within {_WAIT_S:.0f} s")

    def listen(self, after: str = "") -> None:
        """Passes what MAVSDK has sent on to the autopilot. `after` names the MAVSDK call that has
        just returned."""
        parts = self._parts
        if time.monotonic() > self._spoke_at + _KEEP_ALIVE_S and parts.monitor.heartbeat:
            parts.station.relay.send([parts.monitor.heartbeat])
            self._spoke_at = time.monotonic()
        frames = self._flushed()
        if self.system.has_news or self._may_go_on:
            self.system.has_news = self._may_go_on = False
            time.sleep(_TIMER_S)
            frames += self._flushed() + self._flushed()
        passed = [frame for frame in frames if self._passes(frame)]
        setpoints = [frame for frame in frames if frame.message_id in SETPOINTS]
        if setpoints and not self.ignores_setpoints:
            content, is_set = setpoints[-1].payload(64)[4:], after.startswith("OffboardAsync.set_")
            if is_set or content != self._setpoint:
                passed.append(setpoints[-1])
            self._setpoint = content
        if passed := passed + self._due_target(frames, after):
            parts.station.send_for_script(passed)

    def refuse_what_is_owed(self) -> None:
        """Answers each open command with a failure, so that MAVSDK's calls end with the flight."""
        owed = (request for request, _ in self._owed if request.message_id in requests.COMMANDS)
        commands = map(requests.command_of, owed)
        self._parts.station.relay.send(
            [self._answer(c, mavlink.MAV_RESULT_FAILED) for c in commands]
        )

    def _answer(self, command: int, result: int) -> Frame:
        answer = mavlink.MAVLink_command_ack_message(command, result, 0, 0, MAVSDK_SYSTEM_ID, 0)
        return self._codec.pack(answer)

    def _flushed(self) -> list[Frame]:
        """All frames that MAVSDK has sent so far. Its answer to a ping marks their end."""
        relay, deadline = self._parts.station.relay, time.monotonic() + _WAIT_S
        self._pings += 1
        number = 2**32 + self._pings  # none of the station's own
        relay.send([self._codec.pack(mavlink.MAVLink_ping_message(number, 0, 0, 0))])
        answer, frames = (mavlink.MAVLINK_MSG_ID_PING, number.to_bytes(8, "little")), list[Frame]()
        while answer not in [(frame.message_id, frame.payload(8)) for frame in frames]:
            if time.monotonic() > deadline:
                raise RigError(f"MAVSDK did not answer a ping within {_WAIT_S:.0f} s")
            frames += relay.receive(0.1)
        return frames

    def _due_target(self, frames: list[Frame], after: str) -> list[Frame]:
        """The follow target, if the script has just set it or it is time to repeat it."""
        now_s = self._parts.account.time_s
        for frame in frames:
            if frame.message_id == mavlink.MAVLINK_MSG_ID_FOLLOW_TARGET:
                self._target = frame
        is_due = self._parts.monitor.task == Task.FOLLOW and now_s >= self._target_due_s
        if not (self._target and (is_due or after.startswith("FollowMeAsync.set_target"))):
            return []
        self._target_due_s = now_s + _TARGET_S
        return [self._target]

    def _passes(self, frame: Frame) -> bool:
        if frame.message_id in (*_BY_ITS_CLOCK, *SETPOINTS):
            return False
        if any(requests.is_repeat(frame, request) for request, _ in self._owed):
            return False
        if requests.wants_an_answer(frame):
            self._owed.append((frame, self._parts.account.time_s + _ANSWER_S))
        return not self._thins(frame)

    def _thins(self, frame: Frame) -> bool:
        """Takes over a request to change the rate of a message that the checks need in full, and
        returns whether the frame was one. Only MAVSDK then gets the lower rate."""
        if frame.message_id != mavlink.MAVLINK_MSG_ID_COMMAND_LONG:
            return False
        message, interval_us, command = _INTERVAL.unpack(frame.payload(_INTERVAL.size))
        if (
            command != mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
            or message not in self._parts.station.judged
        ):
            return False
        self._thinned[int(message)] = (interval_us / 1e6 if interval_us >= 0 else float("inf")), 0.0
        self._acknowledgements.append(self._answer(command, mavlink.MAV_RESULT_ACCEPTED))
        return True

    def _is_due(self, frame: Frame) -> bool:
        if frame.message_id not in self._thinned:
            return True
        (interval_s, due_s), now_s = self._thinned[frame.message_id], self._parts.account.time_s
        if is_due := now_s > due_s - 1e-6:
            self._thinned[frame.message_id] = interval_s, now_s + interval_s
        return is_due

    def _note_refusal(self, answer: Frame) -> None:
        for request, _ in self._owed:
            if (command := requests.unsupported(answer, request)) is not None:
                known = mavlink.enums["MAV_CMD"].get(command)
                name = known.name if known else f"command {command}"
                self._parts.account.log_afterwards(f"this rig does not carry out {name}")
