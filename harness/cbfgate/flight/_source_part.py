"""What the position sources that reach PX4 by MAVLink have in common."""

from collections.abc import Sequence

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.flight._account import Account
from cbfgate.flight._link import Link
from cbfgate.flight._loop import Part
from cbfgate.flight.disturbances import Disturbance
from cbfgate.link.messages import Codec, Frame
from cbfgate.link.monitor import Monitor
from cbfgate.rigs._sensors import origin_altitude_m
from cbfgate.rigs.base import Setup, Step

_QUIET_SHARE = 0.05  # of the noise; PX4 takes a sensor that never changes for a dead one
_ORIGIN_INTERVAL_S, _ALIGNED_S = 1.0, 4.0


class SourcePart(Part):
    """Sends what `_frames` makes of the true motion, at a steady rate."""

    def __init__(
        self, setup: Setup, account: Account, link: Link, rate_hz: float, stream: int
    ) -> None:
        """`stream` sets its noise apart from all other noise of the flight."""
        self._account, self._link, self._period_s = account, link, 1 / rate_hz
        self._rng = np.random.default_rng([*setup.seed, stream])
        self._noise_share = _QUIET_SHARE if setup.settings.sensors.noise == "quiet" else 1.0
        self._due_s, self._sent_s = 0.0, account.time_s
        self.bias_ned_m_s: Floats = np.zeros(3)

    @property
    def due_s(self) -> float:
        return self._due_s

    def inject(self, disturbance: Disturbance) -> None:
        """Takes up a fault, if that is one of this source's."""

    def after_step(self, step: Step) -> None:
        if step.time_s >= self._due_s:
            self._due_s = max(self._due_s, step.time_s - self._period_s / 2) + self._period_s
            frames, self._sent_s = self._frames(step.time_s - self._sent_s), step.time_s
            self._send(frames)

    def _frames(self, since_s: float) -> list[Frame]:
        raise NotImplementedError

    def _send(self, frames: list[Frame]) -> None:
        self._link.send(frames)

    def _true_state(self, steps_ago: int) -> tuple[float, ...]:
        rows = self._account.truth_rows
        return rows[max(-len(rows), -1 - max(steps_ago, 0))][1:]

    def after_a_new_origin(self) -> None:
        pass

    def _noise(self, spreads: Floats) -> Floats:
        return self._noise_share * spreads * self._rng.standard_normal(len(spreads))


class GlobalOrigin(Part):
    """Tells an aircraft with no GPS where on earth its origin is, as its companion computer must.
    Hold, Mission and Return mode need that."""

    def __init__(
        self,
        setup: Setup,
        account: Account,
        link: Link,
        system_id: int,
        monitor: Monitor,
        sources: Sequence[SourcePart],
    ) -> None:
        self._untold = list(sources)  # only the first origin is new
        self._account, self._monitor, self._link = account, monitor, link
        (latitude_deg, longitude_deg, _), altitude_m = _native.HOME, origin_altitude_m(setup)
        place = round(latitude_deg * 1e7), round(longitude_deg * 1e7), round(altitude_m * 1e3)
        message = mavlink.MAVLink_set_gps_global_origin_message(system_id, *place)
        self._frame = Codec(system_id, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER).pack(message)
        # From v1.16, an origin that comes before the local position is valid is not taken up whole.
        self._next_s = account.time_s + _ALIGNED_S

    def after_stretch(self) -> None:
        if self._account.time_s >= self._next_s and not self._monitor.has_a_global_position:
            self._next_s = self._account.time_s + _ORIGIN_INTERVAL_S
            self._link.exchange([self._frame])
            while self._untold:
                self._untold.pop().after_a_new_origin()
