"""The simulated IMU, compass, barometer and GPS, as the HIL_* messages that PX4 reads.

Each agrees with what EKF2 is told: a GPS fix is as old as EKF2_GPS_DELAY says, and the other
sensors are fresh and at the vehicle's centre.
"""

from collections.abc import Mapping

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.config.releases import former_name
from cbfgate.link.messages import Codec, Frame
from cbfgate.rigs.px4._noise import real_noise

HOME_LATITUDE_DEG, HOME_LONGITUDE_DEG, HOME_ALTITUDE_M = _native.HOME
_MUST_BE_ZERO: dict[str, float] = dict.fromkeys(
    (
        *("EKF2_MAG_DELAY", "EKF2_BARO_DELAY"),
        *(f"EKF2_{sensor}_POS_{axis}" for sensor in ("IMU", "GPS") for axis in "XYZ"),
    ),
    0,
)
# Three steps. With its default of 110 ms, the EKF2 of v1.14 fuses each fix some 30 ms late.
PARAMETERS = _MUST_BE_ZERO | {"EKF2_GPS_DELAY": 12.0}


def refuse_contradictions(parameters: Mapping[str, float]) -> None:
    for name, value in parameters.items():
        if value and former_name(name) in _MUST_BE_ZERO:
            raise InputError(f"{name} describes a sensor, and the simulated one needs it to be 0")
        if former_name(name) == "EKF2_GPS_DELAY" and not 0 <= value <= 300:
            raise InputError(f"{name} runs from 0 to 300 ms")


class Gps:
    def __init__(self, codec: Codec, receiver: _native.Gps | None = None) -> None:
        self._codec, self.receiver = codec, receiver or _native.Gps()

    def drift(self, bias_ned_m_s: Floats, step_s: float) -> None:
        self.receiver.drift(bias_ned_m_s.tolist(), step_s)

    def due(self, time_us: int, true_state: tuple[float, ...]) -> list[Frame]:
        """The HIL_GPS frame that is due now, if any. Call this at every step."""
        payload, message = self.receiver.due(time_us, true_state), mavlink.MAVLink_hil_gps_message
        return [self._codec.pack_payload(message.id, message.crc_extra, payload)] if payload else []


class Sensors:
    def __init__(self, seed: list[int], is_noisy: bool = False) -> None:
        own_seed = int(np.random.default_rng([*seed, 2]).integers(2**63))
        self.compiled = _native.Sensors(own_seed, real_noise() if is_noisy else _native.Noise())
        self.gps = Gps(Codec(253, mavlink.MAV_COMP_ID_PERIPHERAL), self.compiled.gps)

    def readings(self, time_us: int, body: _native.RigidBody) -> bytes:
        return self.compiled.readings(time_us, body)
