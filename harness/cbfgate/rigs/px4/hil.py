"""The simulated IMU, compass, barometer and GPS, as the HIL_* messages that PX4 reads.

Each agrees with what EKF2 is told: a GPS fix is as old as EKF2_GPS_DELAY says, and the other
sensors are fresh and at the vehicle's centre.
"""

import math
import struct
from collections import deque
from collections.abc import Mapping, Sequence

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.link.messages import Codec, Frame
from cbfgate.rigs.base import STEP_US
from cbfgate.world.vehicle import GRAVITY_M_S2

HOME_LATITUDE_DEG, HOME_LONGITUDE_DEG, HOME_ALTITUDE_M = 47.397742, 8.545594, 488.0
PARAMETERS: dict[str, float] = dict.fromkeys(
    (
        *("EKF2_DECL_TYPE", "EKF2_MAG_DECL", "EKF2_MAG_DELAY", "EKF2_BARO_DELAY"),
        *(f"EKF2_{sensor}_POS_{axis}" for sensor in ("IMU", "GPS") for axis in "XYZ"),
    ),
    0,
)
MAX_GPS_DELAY_S = 1.3
_FIELD_NED_GAUSS = (0.216, 0.0, 0.43)  # at home, less its declination
_METRES_PER_DEG = math.radians(6_371_000.0)
_EAST_METRES_PER_DEG = _METRES_PER_DEG * math.cos(math.radians(HOME_LATITUDE_DEG))
_SOURCE = 253, mavlink.MAV_COMP_ID_PERIPHERAL
_GPS_US, _TRUTH_US = 100_000, 20_000
_SENSOR, _GPS = mavlink.MAVLink_hil_sensor_message, mavlink.MAVLink_hil_gps_message
_TRUTH = mavlink.MAVLink_hil_state_quaternion_message
_GPS_LAYOUT, _TRUTH_LAYOUT = struct.Struct("<Q3i3H3hHBB"), struct.Struct("<Q7f3i3h2H3h")


def refuse_contradictions(parameters: Mapping[str, float]) -> None:
    for name in parameters.keys() & PARAMETERS.keys():
        if parameters[name]:
            raise InputError(f"{name} describes a sensor, and the simulated one needs it to be 0")
    if not 0 <= parameters.get("EKF2_GPS_DELAY", 0) <= 300:
        raise InputError("EKF2_GPS_DELAY runs from 0 to 300 ms")


class Gps:
    """Without noise, which would only add to the spread between flights."""

    def __init__(self, codec: Codec) -> None:
        self.delay_s = 0.0
        self._codec = codec
        self._due_us = _GPS_US
        self._error = np.zeros(6)  # position and velocity
        self._past: deque[tuple[float, ...]] = deque(maxlen=round(MAX_GPS_DELAY_S * 1e6 / STEP_US))

    def drift(self, bias_ned_m_s: Floats, step_s: float) -> None:
        self._error[:3] += bias_ned_m_s * step_s
        self._error[3:] = bias_ned_m_s

    def due(self, time_us: int, true_state: tuple[float, ...]) -> list[Frame]:
        """To be asked at every step."""
        self._past.appendleft(true_state)
        if time_us < self._due_us:
            return []
        self._due_us += _GPS_US * (1 + (time_us - self._due_us) // _GPS_US)
        then = self._past[min(round(self.delay_s * 1e6 / STEP_US), len(self._past) - 1)]
        state = (then[:6] + self._error).tolist()
        north, east, down = _int16(state[3:], 100)
        course_cdeg = round(math.degrees(math.atan2(east, north)) * 100) % 36000
        fix_3d, accuracy_cm, satellites = 3, 30, 16
        motion = (round(math.hypot(north, east)), north, east, down, course_cdeg)
        payload = _GPS_LAYOUT.pack(
            time_us, *_geodetic(state), accuracy_cm, accuracy_cm, *motion, fix_3d, satellites
        )
        return [self._codec.pack_payload(_GPS.id, _GPS.crc_extra, payload)]


class Sensors:
    def __init__(self, seed: list[int]) -> None:
        noise_seed = int(np.random.default_rng([*seed, 2]).integers(2**63))
        self._imu = _native.Imu(noise_seed, HOME_ALTITUDE_M, _FIELD_NED_GAUSS)
        self._codec = Codec(*_SOURCE)
        self.gps = Gps(self._codec)

    def readings(self, time_us: int, body: _native.RigidBody) -> bytes:
        """The IMU comes last, because it moves PX4's clock and starts the control step."""
        payload = self._imu.payload(time_us, body)
        data = _native.pack_frame(_SENSOR.id, _SENSOR.crc_extra, 0, *_SOURCE, payload)
        if time_us % _TRUTH_US == 0:
            data = self._truth(time_us, body) + data
        for fix in self.gps.due(time_us, body.state):
            data = fix.data + data
        return data

    def _truth(self, time_us: int, body: _native.RigidBody) -> bytes:
        """Only for the ULog."""
        state, milli_g = body.state, _int16(body.specific_force_frd_m_s2, 1000 / GRAVITY_M_S2)
        turning, moving = (*state[6:], *body.rate_frd_rad_s), _int16(state[3:6], 100)
        payload = _TRUTH_LAYOUT.pack(time_us, *turning, *_geodetic(state), *moving, 0, 0, *milli_g)
        return self._codec.pack_payload(_TRUTH.id, _TRUTH.crc_extra, payload).data


def _int16(values: Sequence[float], scale: float) -> list[int]:
    scaled = [round(scale * value) for value in values]
    return [value if -32767 < value < 32767 else 32767 * (value // abs(value)) for value in scaled]


def _geodetic(state: Sequence[float]) -> tuple[int, int, int]:
    """Latitude and longitude in 1e-7 degrees, and altitude in millimetres."""
    latitude = HOME_LATITUDE_DEG + state[0] / _METRES_PER_DEG
    longitude = HOME_LONGITUDE_DEG + state[1] / _EAST_METRES_PER_DEG
    return round(latitude * 1e7), round(longitude * 1e7), round((HOME_ALTITUDE_M - state[2]) * 1e3)
