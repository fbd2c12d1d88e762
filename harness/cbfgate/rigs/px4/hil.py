"""The simulated IMU, compass, barometer and GPS, as the HIL_* messages that PX4 reads."""

import math
import struct

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.link.messages import Codec, Frame
from cbfgate.world.frames import from_quaternion
from cbfgate.world.vehicle import GRAVITY_M_S2

HOME_LATITUDE_DEG, HOME_LONGITUDE_DEG, HOME_ALTITUDE_M = 47.397742, 8.545594, 488.0
# The field at home, less its declination, which these parameters tell PX4 to leave out too.
PARAMETERS: dict[str, float] = {"EKF2_DECL_TYPE": 0, "EKF2_MAG_DECL": 0}
_FIELD_NED_GAUSS = np.array([0.216, 0.0, 0.43])

_EARTH_RADIUS_M = 6_371_000.0
# m/s^2, rad/s, gauss and hPa. PX4 takes a sensor that never changes for a dead one.
_NOISE = np.array([0.007] * 3 + [0.0009] * 3 + [0.0005] * 3 + [0.003])
_SLOW_SENSORS_US, _GPS_US, _TRUTH_US = 20_000, 100_000, 20_000
_IMU_FIELDS, _ALL_FIELDS = 0x3F, 0x1BFF
_HIL_SENSOR = struct.Struct("<Q13fIB")


class Gps:
    """Without noise, which would only add to the spread between flights."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._due_us = _GPS_US
        self._error = np.zeros(6)  # position and velocity

    def drift(self, bias_ned_m_s: Floats, step_s: float) -> None:
        self._error[:3] += bias_ned_m_s * step_s
        self._error[3:] = bias_ned_m_s

    def due(self, time_us: int, true_state: tuple[float, ...]) -> list[Frame]:
        if time_us < self._due_us:
            return []
        self._due_us += _GPS_US * (1 + (time_us - self._due_us) // _GPS_US)
        state = tuple(true_state[:6] + self._error)
        north, east, down = _cm_s(state)
        course_cdeg = round(math.degrees(math.atan2(east, north)) * 100) % 36000
        fix_3d, accuracy_cm, satellites = 3, 30, 16
        motion = (round(math.hypot(north, east)), north, east, down, course_cdeg)
        message = mavlink.MAVLink_hil_gps_message(
            time_us, fix_3d, *_geodetic(state), accuracy_cm, accuracy_cm, *motion, satellites
        )
        return [self._codec.pack(message)]


class Sensors:
    def __init__(self, seed: list[int]) -> None:
        self._rng = np.random.default_rng([*seed, 2])
        self._noise: list[list[float]] = []
        self._codec = Codec(253, mavlink.MAV_COMP_ID_PERIPHERAL)
        self.gps = Gps(self._codec)

    def readings(self, time_us: int, body: _native.RigidBody) -> bytes:
        """The IMU comes last, because it moves PX4's clock and starts the control step."""
        data = b"".join(fix.data for fix in self.gps.due(time_us, body.state))
        if time_us % _TRUTH_US == 0:
            data += self._truth(time_us, body)
        return data + self._imu(time_us, body)

    def _imu(self, time_us: int, body: _native.RigidBody) -> bytes:
        if not self._noise:
            self._noise = (self._rng.standard_normal((1000, len(_NOISE))) * _NOISE).tolist()
        fields, slow = _IMU_FIELDS, [0.0] * 4
        if time_us % _SLOW_SENSORS_US == 0:
            state = body.state
            pressure_hpa = 1013.25 * (1 - 2.25577e-5 * (HOME_ALTITUDE_M - state[2])) ** 5.25588
            field = _FIELD_NED_GAUSS @ from_quaternion(state[6:])
            fields, slow = _ALL_FIELDS, [*field.tolist(), pressure_hpa]
        exact = (*body.specific_force_frd_m_s2, *body.rate_frd_rad_s, *slow)
        noisy = [value + error for value, error in zip(exact, self._noise.pop(), strict=True)]
        payload = _HIL_SENSOR.pack(time_us, *noisy, 0, 0, 15.0, fields, 0)
        message = mavlink.MAVLink_hil_sensor_message
        return self._codec.pack_payload(message.id, message.crc_extra, payload).data

    def _truth(self, time_us: int, body: _native.RigidBody) -> bytes:
        """Only for the ULog."""
        state = body.state
        milli_g = [_int16(1000 * part / GRAVITY_M_S2) for part in body.specific_force_frd_m_s2]
        message = mavlink.MAVLink_hil_state_quaternion_message(
            time_us,
            state[6:],
            *body.rate_frd_rad_s,
            *_geodetic(state),
            *_cm_s(state),
            0,
            0,
            *milli_g,
        )
        return self._codec.pack(message).data


def _int16(value: float) -> int:
    return max(-32767, min(32767, round(value)))


def _cm_s(state: tuple[float, ...]) -> list[int]:
    return [_int16(100 * speed) for speed in state[3:6]]


def _geodetic(state: tuple[float, ...]) -> tuple[int, int, int]:
    """Latitude and longitude in 1e-7 degrees, and altitude in millimetres."""
    parallel_m = _EARTH_RADIUS_M * math.cos(math.radians(HOME_LATITUDE_DEG))
    latitude = HOME_LATITUDE_DEG + math.degrees(state[0] / _EARTH_RADIUS_M)
    longitude = HOME_LONGITUDE_DEG + math.degrees(state[1] / parallel_m)
    return round(latitude * 1e7), round(longitude * 1e7), round((HOME_ALTITUDE_M - state[2]) * 1e3)
