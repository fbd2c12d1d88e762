"""MAVLink 2 framing, and the authors' two messages, which no pymavlink dialect has."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats

CHUNK_ID, CHUNK_CRC_EXTRA = 42501, 10
DEBUG_ID, DEBUG_CRC_EXTRA = 42502, 68
POINTS_PER_CHUNK = 20

# On the wire, fields are sorted by size.
CHUNK_LAYOUT = struct.Struct("<I240sBBB")
DEBUG_LAYOUT = struct.Struct("<QI3f3f3f2fB")  # time, duration, h h1 h2, in, out, slack, qp_fail

_V2_START, _V1_START = 0xFD, 0xFE
_HEADER_BYTES, _CRC_BYTES, _SIGNATURE_BYTES = 10, 2, 13


class Frame(NamedTuple):
    message_id: int
    data: bytes

    @property
    def system_id(self) -> int:
        return self.data[5 if self.data[0] == _V2_START else 3]

    def payload(self, size: int) -> bytes:
        """The payload at its full `size`, with the trailing zeros that MAVLink 2 leaves out."""
        return _native._payload(self.data, size)

    def has_crc(self, crc_extra: int) -> bool:
        end = _HEADER_BYTES + self.data[1]
        return self.data[end : end + _CRC_BYTES] == _crc(self.data[1:end], crc_extra)


_to_frame = partial(tuple.__new__, Frame)  # in a third of Frame()'s time


def as_frames(pairs: list[tuple[int, bytes]]) -> list[Frame]:
    return list(map(_to_frame, pairs))


def split_frames(data: bytes) -> Iterator[Frame]:
    """The whole frames at the start of `data`."""
    start = 0
    while start + 8 <= len(data):
        if data[start] == _V2_START:
            signature = _SIGNATURE_BYTES * (data[start + 2] & 1)
            end = start + _HEADER_BYTES + data[start + 1] + _CRC_BYTES + signature
            message_id = int.from_bytes(data[start + 7 : start + 10], "little")
        elif data[start] == _V1_START:
            end, message_id = start + 8 + data[start + 1], data[start + 5]
        else:
            return
        if end > len(data):
            return
        yield Frame(message_id, data[start:end])
        start = end


def _crc(data: bytes, crc_extra: int) -> bytes:
    return int(mavlink.x25crc(data + bytes([crc_extra])).crc).to_bytes(2, "little")


class Codec:
    """Packs the messages of one component, in sequence, and decodes anyone's."""

    def __init__(self, system_id: int, component_id: int) -> None:
        self._mav = mavlink.MAVLink(None, system_id, component_id)

    def pack(self, message: Any) -> Frame:
        data = bytes(message.pack(self._mav))
        self._mav.seq = (self._mav.seq + 1) % 256
        return Frame(message.get_msgId(), data)

    def pack_payload(self, message_id: int, crc_extra: int, payload: bytes) -> Frame:
        mav = self._mav
        mav.seq = (sequence := mav.seq + 1) % 256
        source = mav.srcSystem, mav.srcComponent
        data = _native.pack_frame(message_id, crc_extra, sequence - 1, *source, payload)
        return _to_frame((message_id, data))

    def decode(self, frame: Frame) -> Any:
        """The frame as a pymavlink message, or None if it is damaged."""
        try:
            return self._mav.decode(bytearray(frame.data))
        except mavlink.MAVError:
            return None


@dataclass(frozen=True)
class Chunk:
    """One TOF_OBSTACLES_CHUNK message, with up to 20 of a frame's points."""

    index: int
    chunk_count: int
    count: int
    total: int
    points_frd_m: Floats  # float32, (20, 3); the rows past `count` are zero

    @classmethod
    def split(cls, points_frd_m: Floats) -> list["Chunk"]:
        """The chunks that carry a frame's points. An empty frame is one chunk with no points."""
        total = len(points_frd_m)
        chunk_count = max(1, -(-total // POINTS_PER_CHUNK))
        padded = np.zeros((chunk_count * POINTS_PER_CHUNK, 3), dtype=np.float32)
        padded[:total] = points_frd_m
        return [
            cls(i, chunk_count, min(POINTS_PER_CHUNK, total - i * POINTS_PER_CHUNK), total, points)
            for i, points in enumerate(padded.reshape(chunk_count, POINTS_PER_CHUNK, 3))
        ]

    @classmethod
    def of(cls, frame: Frame) -> "Chunk | None":
        """The chunk in that frame, or None if PX4 would not take it for one."""
        if frame.message_id != CHUNK_ID or not frame.has_crc(CHUNK_CRC_EXTRA):
            return None
        total, columns, *numbers = CHUNK_LAYOUT.unpack(frame.payload(CHUNK_LAYOUT.size))
        index, chunk_count, count = numbers
        points = np.frombuffer(columns, np.float32).reshape(3, POINTS_PER_CHUNK).T.copy()
        return cls(index, chunk_count, count, total, points)

    def payload(self) -> bytes:
        columns = np.asarray(self.points_frd_m, np.float32).tobytes("F")
        return CHUNK_LAYOUT.pack(self.total, columns, self.index, self.chunk_count, self.count)
