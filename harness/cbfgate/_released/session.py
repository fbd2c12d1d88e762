"""`Session`, as a view of the parts that have replaced it."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

from cbfgate.base.arrays import Vector
from cbfgate.base.errors import RigError
from cbfgate.config.options import REHEARSALS
from cbfgate.firmware.build import Build
from cbfgate.flight._parts import Parts
from cbfgate.flight._station import MAVSDK_WAIT_S
from cbfgate.flight._watch import MAX_FLIGHT_S as MAX_FLIGHT_S
from cbfgate.flight.disturbances import Disturbance
from cbfgate.link.messages import Frame
from cbfgate.record.data import EventKind
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Rig
from cbfgate.rigs.pairs import Pair
from cbfgate.world.solids import Solid

_FIELDS = {
    "account": "time_s state crashed unrepeatable events shortfalls truth_rows",
    "phase": "airborne_s is_aloft grounded_s is_scripted",
    "scenery": "floor_down_m obstacles height_m",
    "sensing": "feed chunk_rows picture_rows",
    "station": "judged is_link_cut parameter_changes relay_everything to_script relay system_id",
    "upsets": "disturbances estimate_trusted_until_s vision",
    "watch": "expects_failsafe planned_mode modes",
}


class Session(Parts):
    @classmethod
    def of(cls, parts: Parts) -> "Session":
        view = cls.__new__(cls)
        view.__dict__ = vars(parts)
        return view

    def attach(self, rig: Rig, cleanup: ExitStack) -> None:
        self.start(rig if isinstance(rig, Pair) else self._as_a_pair(rig), cleanup)

    def log(self, kind: EventKind, text: str) -> None:
        self.account.log(kind, text)

    def log_afterwards(self, text: str) -> None:
        self.account.log_afterwards(text)

    def mark_airborne(self) -> None:
        self.phase.mark_airborne()

    def mark_landing(self) -> None:
        self.phase.mark_landing()

    def place(self, name: str, solid: Solid | None, velocity_ned_m_s: Vector = (0, 0, 0)) -> None:
        self.scenery.place(name, solid, velocity_ned_m_s)

    def solids(self) -> list[Solid]:
        return self.scenery.solids()

    def inject(self, disturbance: Disturbance) -> None:
        self.upsets.inject(disturbance)

    def end_reset(self) -> None:
        self.upsets.end_reset()

    def tick(self) -> None:
        self.loop.run_for(STEP_S)

    def run_for(self, seconds: float) -> None:
        self.loop.run_for(seconds)

    def relay_messages(self, wait_s: float = 0.0) -> list[Frame]:
        return self.station.relay_messages(wait_s)

    def send_for_script(self, frames: list[Frame]) -> None:
        self.station.send_for_script(frames)

    def start_stock_streams(self) -> None:
        self.station.start_stock_streams()

    def send_command(self, frame: Frame) -> None:
        self.station.send_command(frame)

    def relay_request(self, request: Frame) -> None:
        self.station.relay_request(request)

    def bring_mavsdk_up_to_date(self) -> None:
        self.station.bring_mavsdk_up_to_date()

    def relay_until(self, is_awaited: Callable[[Frame], bool]) -> None:
        deadline = time.monotonic() + MAVSDK_WAIT_S
        while not any(map(is_awaited, self.station.pass_on(self.station.relay.receive(0.1)))):
            if time.monotonic() > deadline:
                raise RigError(f"MAVSDK did not send a setpoint within {MAVSDK_WAIT_S:.0f} s")

    def _as_a_pair(self, rig: Rig) -> Pair:
        """The user's own rig as a Pair, with defaults for the attributes that it lacks."""
        options = self.setup.options
        flies_firmware = options.rig not in REHEARSALS
        unsaid = SimpleNamespace(
            advance=partial(Pair.advance, cast(Pair, rig)),
            unrepeatable="",
            offer_topics=dict,
            repeat_debug=None,
            log_in_full=None,
            flies_firmware=flies_firmware,
            defaults=Build.at(options.px4).parameters if flies_firmware else {},
        )

        class Completed:
            def __getattr__(self, name: str) -> Any:
                return getattr(rig if hasattr(rig, name) else unsaid, name)

        return cast(Pair, Completed())


def _field_of(part: str, name: str) -> property:
    return property(
        lambda session: getattr(getattr(session, part), name),
        lambda session, value: setattr(getattr(session, part), name, value),
    )


for _part, _names in _FIELDS.items():
    for _name in _names.split():
        setattr(Session, _name, _field_of(_part, _name))
