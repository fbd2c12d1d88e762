"""How a frame's obstacle points go on the wire."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats, Table
from cbfgate.link.messages import CHUNK_CRC_EXTRA, CHUNK_ID, Chunk
from cbfgate.world.frames import from_quaternion
from cbfgate.world.sensor import Sensor

_SECTORS, _UNKNOWN_CM = 72, 65535
_SECTOR_DEG = 360 / _SECTORS
_BAND_M = 0.6  # above and below the vehicle; the floor is no obstacle to level flight
_LEAST_RANGE_CM = 20
_DISTANCES = mavlink.MAVLink_obstacle_distance_message
_DISTANCES_LAYOUT = struct.Struct("<Q144sHHBBffB")


class Message(NamedTuple):
    id: int
    crc_extra: int
    payload: bytes


class Sender(Protocol):
    """Turns a frame's chunks into the MAVLink messages that a filter reads."""

    def messages(self, chunk: Chunk, attitude_wxyz: Sequence[float]) -> list[Message]:
        """What to send now that this chunk is due. The attitude is the autopilot's estimate."""


class ChunkSender:
    """Sends each chunk as one TOF_OBSTACLES_CHUNK."""

    def messages(self, chunk: Chunk, attitude_wxyz: Sequence[float]) -> list[Message]:
        return [Message(CHUNK_ID, CHUNK_CRC_EXTRA, chunk.payload())]


class SectorSender:
    """Sends one OBSTACLE_DISTANCE for each frame, with the nearest level point in each sector of 5
    degrees."""

    def __init__(self, sensor: Sensor) -> None:
        self._range_cm = min(round(100 * sensor.max_range_m), _UNKNOWN_CM - 2)
        self._free_cm = np.full(_SECTORS, _UNKNOWN_CM)
        for each in sensor.all:
            rays = each.rays.T @ each.mount_frd.rotation.T
            level = rays[np.abs(rays[:, 2]) < math.sin(math.radians(_SECTOR_DEG))]
            self._free_cm[_sectors(level)] = self._range_cm + 1  # seen, with nothing in range
        self._frame: list[Floats] = []

    def messages(self, chunk: Chunk, attitude_wxyz: Sequence[float]) -> list[Message]:
        self._frame.append(chunk.points_frd_m[: chunk.count])
        if chunk.index < chunk.chunk_count - 1:
            return []
        points, self._frame = np.concatenate(self._frame), []
        ned_from_body = from_quaternion(attitude_wxyz)
        north, east, down = ned_from_body @ points[np.isfinite(points).all(axis=1)].T
        nose = complex(*ned_from_body[:2, 0])
        ahead = ((north + 1j * east) * nose.conjugate() / abs(nose))[np.abs(down) < _BAND_M]
        distances_cm = self._free_cm.copy()
        # A point stands for a bin of the image, which can be wider than a sector.
        for turn_deg in (-_SECTOR_DEG / 2, _SECTOR_DEG / 2):
            turned = ahead * np.exp(1j * math.radians(turn_deg))
            sectors = _sectors(np.column_stack([turned.real, turned.imag]))
            np.minimum.at(distances_cm, sectors, np.rint(100 * abs(ahead)).astype(int))
        payload = _DISTANCES_LAYOUT.pack(
            0,
            distances_cm.astype("<u2").tobytes(),
            _LEAST_RANGE_CM,
            self._range_cm,
            mavlink.MAV_DISTANCE_SENSOR_INFRARED,
            round(_SECTOR_DEG),
            _SECTOR_DEG,
            0.0,
            mavlink.MAV_FRAME_BODY_FRD,
        )
        return [Message(_DISTANCES.id, _DISTANCES.crc_extra, payload)]


def _sectors(directions_frd: Floats) -> Table:
    bearings_deg = np.degrees(np.arctan2(directions_frd[:, 1], directions_frd[:, 0]))
    return np.asarray(np.rint(bearings_deg / _SECTOR_DEG).astype(int) % _SECTORS)
