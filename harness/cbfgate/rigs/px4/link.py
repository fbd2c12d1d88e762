"""PX4's MAVLink link, kept in step with simulated time.

PX4's MAVLink threads are outside its lockstep. Left alone on a busy host they fall behind, and
chunks or debug samples are lost from queues that hold one message.
"""

import struct
import time

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.link.messages import CHUNK_ID, DEBUG_ID, Codec, Frame
from cbfgate.link.monitor import Mode
from cbfgate.link.sockets import Endpoint

_MUST_ARRIVE = (
    CHUNK_ID,
    mavlink.MAVLINK_MSG_ID_HIL_GPS,
    mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL,
)
_PING, _PINGED = mavlink.MAVLink_ping_message, struct.Struct("<QIxx")  # time, number
_RECEIPT_WAIT_S = 1.0
_DEBUG_WAIT_S = 0.03
# The filter runs every 8 ms, and its sample leaves in the 4 ms step after.
_DEBUG_DUE_US = 12_000


class Px4Link:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._codec = Codec(254, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._inbox: list[Frame] = []
        self._ping = self._answered_ping = 0
        self._debug_time_us = -1
        self._heard_status = False

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        if any(frame.message_id in _MUST_ARRIVE for frame in frames):
            # One thread reads the link in order, so the answer proves that the rest was read.
            self._ping += 1
            ping = self._codec.pack_payload(_PING.id, _PING.crc_extra, _PINGED.pack(0, self._ping))
            self._endpoint.send([*frames, ping])
            deadline = time.monotonic() + _RECEIPT_WAIT_S
            while self._answered_ping != self._ping and self._collect_until(deadline):
                pass
        else:
            self._endpoint.send(frames)
            self._collect_until(0.0)
        received, self._inbox = self._inbox, []
        return received

    def deliver(self, frames: list[Frame]) -> None:
        """For the rig's own messages. What comes back meanwhile waits for the next exchange."""
        self._inbox = self.exchange(frames)

    def catch_up(self, time_us: int, step_us: int) -> None:
        """Waits for the debug sample that the next step would overwrite, if one is due."""
        deadline = 0.0
        while _DEBUG_DUE_US <= time_us - self._debug_time_us < _DEBUG_DUE_US + step_us:
            deadline = deadline or time.monotonic() + _DEBUG_WAIT_S
            if not self._collect_until(deadline):
                return

    def _collect_until(self, deadline: float) -> bool:
        """Takes what has come, or the next that does. Returns whether there was time left."""
        left_s = deadline - time.monotonic()
        for frame in self._endpoint.receive(left_s):
            if frame.message_id == DEBUG_ID:
                self._debug_time_us = int.from_bytes(frame.payload(8), "little")
            elif frame.message_id == mavlink.MAVLINK_MSG_ID_PING:
                self._answered_ping = _PINGED.unpack(frame.payload(_PINGED.size))[1]
                continue
            elif frame.message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
                if self._heard_status and _is_blank(frame):
                    continue
                self._heard_status |= not _is_blank(frame)
            self._inbox.append(frame)
        return left_s > 0


def _is_blank(heartbeat: Frame) -> bool:
    """The VOXL fork says "manual, uninitialised" unless its status is newer than its last beat."""
    payload = heartbeat.payload(8)
    return bool(payload[2] == Mode.MANUAL and payload[7] == mavlink.MAV_STATE_UNINIT)
