"""Runs an unchanged program beside the flight, which then keeps to the wall clock."""

import socket
import struct
import time
from contextlib import ExitStack
from pathlib import Path

from pymavlink.dialects.v20 import common as mavlink

from cbfgate._programs.process import Command
from cbfgate.base.errors import InputError
from cbfgate.flight._loop import Part
from cbfgate.flight._parts import Parts
from cbfgate.link.messages import CHUNK_ID, Codec, Frame
from cbfgate.link.sockets import LOOPBACK, Endpoint
from cbfgate.rigs._cores import on_every_core

_OBSTACLES = (CHUNK_ID, mavlink.MAVLINK_MSG_ID_OBSTACLE_DISTANCE)
_INTERVAL = struct.Struct("<f24xH")  # message, command
_GRACE_S = 1.0
_MOST_LOST_S, _MOST_LOST_SHARE = 1.0, 0.1  # by which the simulation may fall behind the wall clock


class RealTimeProgram(Part):
    """The part that runs the user's program, and passes MAVLink between it and the autopilot."""

    def __init__(
        self, parts: Parts, command: Command, log: Path, port: int | None, cleanup: ExitStack
    ) -> None:
        assert parts.rig
        self._parts, self._command, self._log = parts, command, log
        self._endpoint = endpoint = Endpoint()
        cleanup.callback(endpoint.close)
        if port is not None:
            endpoint.peer_port = _free(port)
        self._codec = Codec(parts.rig.system_id, mavlink.MAV_COMP_ID_AUTOPILOT1)
        variables = parts.rig.offer_topics() | {
            "CBFGATE_MAVLINK": f"udpin://{LOOPBACK}:{endpoint.peer_port}",
            "CBFGATE_MAVLINK_PORT": str(endpoint.peer_port),
            "PYTHONUNBUFFERED": "1",
        }
        words = [_filled_in(word, variables) for word in command.words]
        log.unlink(missing_ok=True)
        with on_every_core():
            self._child = Command(command.title, words, command.folder).start(log, variables)
        cleanup.callback(self._child.stop, _GRACE_S)
        self.has_ended = False
        self._start_s, self._lost_s = parts.account.time_s, 0.0
        self._wall_at_start_s = time.monotonic()
        parts.link.listeners.append(self._hear)
        parts.account.cannot_repeat(f"{command.title} ran in real time")

    def after_stretch(self) -> None:
        if self.has_ended:
            return
        code = self._child.exit_code()  # first, so that its last words are still passed on
        self._keep_to_the_wall_clock()
        frames, parts = self._endpoint.receive(), self._parts
        for frame in (frame for frame in frames if frame.message_id in _OBSTACLES):
            parts.sensing.forward(frame)
        if others := [f for f in frames if f.message_id not in _OBSTACLES and not self._thins(f)]:
            parts.station.send_for_script(others, repeats_itself=True)
        if code is not None:
            self.stop()
        if code:
            raise self._command.failure(self._child.describe_exit(), self._log)

    def stop(self) -> None:
        self.has_ended = True
        self._child.stop(_GRACE_S)

    def _hear(self, answers: list[Frame], others: list[Frame]) -> None:
        if not self.has_ended:
            self._endpoint.send(answers)

    def _keep_to_the_wall_clock(self) -> None:
        """Sleeps while the simulation is ahead of the wall clock. Time that the simulation has lost
        is not made up, or the program would fall behind."""
        account = self._parts.account
        flown_s = account.time_s - self._start_s
        ahead_s = flown_s + self._lost_s - (time.monotonic() - self._wall_at_start_s)
        time.sleep(max(ahead_s, 0.0))
        self._lost_s += max(-ahead_s - 0.1, 0.0)
        if self._lost_s > _MOST_LOST_S + _MOST_LOST_SHARE * flown_s:
            account.log_afterwards(
                f"this machine did not keep up with real time, so the waits of "
                f"{self._command.title} were too short in simulated time"
            )

    def _thins(self, frame: Frame) -> bool:
        """Whether the frame asks to change the rate of a message that the checks need at full rate.
        Such a request is acknowledged here, and must not reach PX4."""
        if frame.message_id != mavlink.MAVLINK_MSG_ID_COMMAND_LONG:
            return False
        message, command = _INTERVAL.unpack(frame.payload(_INTERVAL.size))
        is_a_rate = command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        if not (is_a_rate and message in self._parts.station.judged):
            return False
        answer = mavlink.MAVLink_command_ack_message(command, mavlink.MAV_RESULT_ACCEPTED)
        self._endpoint.send([self._codec.pack(answer)])
        return True


def _filled_in(word: str, variables: dict[str, str]) -> str:
    for name, value in variables.items():
        word = word.replace(f"${{{name}}}", value)
    return word


def _free(port: int) -> int:
    """Returns the port, or refuses it if it is taken: its owner would be sent our MAVLink."""
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind((LOOPBACK, port))
    except (OSError, OverflowError, TypeError) as error:
        raise InputError(f"the program cannot listen on UDP port {port}: {error}") from None
    return port
