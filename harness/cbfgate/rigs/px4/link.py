"""PX4's MAVLink link, kept in step with simulated time.

PX4's MAVLink threads are outside its lockstep. Left alone on a busy host they fall behind, and
chunks or debug samples are lost from queues that hold one message.
"""

import struct

from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.link.messages import CHUNK_ID, Codec, Frame, as_frames
from cbfgate.link.sockets import Endpoint

_MUST_ARRIVE = {
    CHUNK_ID,
    mavlink.MAVLINK_MSG_ID_HIL_GPS,
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL,
}
_PING, _PINGED = mavlink.MAVLink_ping_message, struct.Struct("<QIxx")  # time, number
_RECEIPT_WAIT_S = 1.0
_MOST_HELD_EXCHANGES = 50


class Px4Link:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.compiled = _native.Link(endpoint.fileno(), endpoint.peer_port)
        self._codec = Codec(254, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._inbox: list[Frame] = []
        self._pings = 0
        self._held_for = 0

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        ping = 0
        if frames:
            # PX4's reader sleeps in simulated time over a change of rate, and can answer no ping.
            if self._names_a_change_of_rate(frames, mavlink.MAVLINK_MSG_ID_COMMAND_LONG):
                self._held_for = _MOST_HELD_EXCHANGES
            if not (self._held_for or _MUST_ARRIVE.isdisjoint([f.message_id for f in frames])):
                # One thread reads the link in order, so the answer proves that the rest was read.
                self._pings = ping = self._pings + 1
                payload = _PINGED.pack(0, ping)
                frames = [*frames, self._codec.pack_payload(_PING.id, _PING.crc_extra, payload)]
            self._endpoint.send(frames)
        earlier, self._inbox = self._inbox, []
        answers = as_frames(self.compiled.collect(ping, _RECEIPT_WAIT_S))
        if self._held_for:
            done = self._names_a_change_of_rate(answers, mavlink.MAVLINK_MSG_ID_COMMAND_ACK)
            self._held_for = 0 if done else self._held_for - 1
        return earlier + answers

    def deliver(self, frames: list[Frame]) -> None:
        """Sends the rig's own messages. What comes back meanwhile waits for the next exchange."""
        self._inbox = self.exchange(frames)

    def catch_up(self, time_us: int, step_us: int) -> None:
        """Waits for the debug sample that the next step would overwrite, if one is due."""
        self.compiled.catch_up(time_us, step_us)

    def _names_a_change_of_rate(self, frames: list[Frame], message_id: int) -> bool:
        messages = (self._codec.decode(f) for f in frames if f.message_id == message_id)
        return any(m and m.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL for m in messages)
