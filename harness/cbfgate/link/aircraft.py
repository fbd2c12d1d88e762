"""Reads a connected autopilot's version and parameters. Nothing that is sent changes it."""

import re
import socket
import struct
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import serial
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError, RigError

HEARTBEAT_WAIT_S = 10.0
_QUIET_S, _POLL_S, _ALONE_S = 1.0, 0.1, 2.5
_TRIES, _TRIES_BY_NAME, _ASKED_AT_ONCE = 6, 3, 30
_MOST_BY_INDEX = 0.5  # of the list; for more, all of it is asked for again
_NO_AUTOPILOT = mavlink.MAV_AUTOPILOT_INVALID
_NOT_VEHICLES = (mavlink.MAV_TYPE_GCS, mavlink.MAV_TYPE_ONBOARD_CONTROLLER)
_OUR_SYSTEM = 252
_NETWORK = re.compile(r"(udpin|udpout|udp|tcpout|tcp):(?://)?([\w.\-]*):(\d{1,5})")
_SERIAL = re.compile(r"(?:serial://)?(/[^:,]+)(?:[:,](\d+))?")
_FORMS = "udpin://HOST:PORT, udpout://HOST:PORT, tcpout://HOST:PORT or serial:///dev/NAME:BAUD"


@dataclass(frozen=True)
class Aircraft:
    commit: str  # its first ten digits, which is all that PX4 tells
    parameters: dict[str, float]
    system: int = 0
    uid: str = ""  # of its processor
    usb_id: tuple[int, int] = (0, 0)  # vendor and product: PX4's only word on its board
    unsteady: tuple[str, ...] = ()  # parameters that came with more than one value


def read_aircraft(url: str, system: int | None = None, required: Collection[str] = ()) -> Aircraft:
    """Reads the only autopilot on the link, or the one with id `system`. The `required` parameters
    are asked for by name if its list lacks them."""
    with ExitStack() as cleanup:
        try:
            link = _Link(*_open(url, cleanup), system)
            link.find_autopilot(url)
            version = link.version()
            link.read_list()
            link.read_by_name(required)
            link.require_alone(url)
        except OSError as error:
            raise RigError(f"cannot read the aircraft at {url}: {error}") from None
    return replace(version, parameters=link.values, unsteady=tuple(sorted(link.unsteady)))


def _open(url: str, cleanup: ExitStack) -> tuple[Callable[[], bytes], Callable[[bytes], object]]:
    """Opens the link, and returns two functions: one receives for up to 0.1 s, and one sends."""
    if found := _SERIAL.fullmatch(url):
        port = cleanup.enter_context(
            serial.Serial(
                found[1], int(found[2] or 57600), timeout=_POLL_S, write_timeout=HEARTBEAT_WAIT_S
            )
        )
        return lambda: port.read(port.in_waiting or 1), port.write
    if not (found := _NETWORK.fullmatch(url)) or int(found[3]) > 65535:
        raise InputError(f"--aircraft takes {_FORMS}, and not {url!r}")
    address = (found[2] or "127.0.0.1", int(found[3]))
    if found[1].startswith("tcp"):
        stream = cleanup.enter_context(socket.create_connection(address, HEARTBEAT_WAIT_S))
        stream.settimeout(_POLL_S)

        def receive_stream() -> bytes:
            if not (data := stream.recv(65536)):
                raise ConnectionError("it closed the connection")
            return data

        return receive_stream, stream.sendall
    udp = cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    udp.settimeout(_POLL_S)
    peers = [address] if found[1] == "udpout" else []
    if not peers:
        udp.bind(address)

    def receive() -> bytes:
        data, peer = udp.recvfrom(65536)
        if found[1] != "udpout" and peer not in peers:
            peers.append(peer)
        return data

    return receive, lambda data: [udp.sendto(data, peer) for peer in peers]


class _Link:
    def __init__(
        self, receive: Callable[[], bytes], send: Callable[[bytes], object], system: int | None
    ) -> None:
        self._receive, self.write, self._system = receive, send, system
        self._mav = mavlink.MAVLink(self, _OUR_SYSTEM, mavlink.MAV_COMP_ID_USER1)
        self._mav.robust_parsing = True
        self._autopilots: dict[tuple[int, int], int] = {}  # the make, by system and component
        self._target, self._found_at = (0, 0), 0.0
        self._versions: list[Aircraft] = []
        self._count, self._indices = 0, set[int]()
        self.values: dict[str, float] = {}
        self.unsteady: set[str] = set()

    def find_autopilot(self, url: str) -> None:
        deadline = time.monotonic() + HEARTBEAT_WAIT_S
        self._mav.ping_send(0, 0, 0, 0)
        while not self._listen(self._candidates):
            if time.monotonic() > deadline:
                which = f" with system id {self._system}" if self._system else ""
                others = f"; heard: {self._heard()}" if self._autopilots else ""
                raise RigError(
                    f"no PX4 autopilot{which} was heard at {url} within "
                    f"{HEARTBEAT_WAIT_S:g} s{others}"
                )
            # USB may wait for a heartbeat. A ground station's would arm the failsafe for its loss.
            self._mav.heartbeat_send(mavlink.MAV_TYPE_GENERIC, _NO_AUTOPILOT, 0, 0, 0)
            self._mav.ping_send(0, 0, 0, 0)
        self._target, self._found_at = self._candidates()[0], time.monotonic()
        self._refuse_several(url)

    def version(self) -> Aircraft:
        request = mavlink.MAV_CMD_REQUEST_MESSAGE, 0, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
        for _ in range(_TRIES):
            self._mav.command_long_send(*self._target, *request, *[0] * 6)
            if self._listen(lambda: self._versions):
                return self._versions[0]
        raise RigError(f"system {self._target[0]} did not tell its version")

    def read_list(self) -> None:
        """Reads the whole list of parameters, and asks again for any that a radio loses."""
        fruitless, restarts = 0, -1
        while not self._count or self._missing():
            if fruitless == _TRIES:
                lost = len(self._missing()) or "any"
                raise RigError(f"system {self._target[0]} did not send {lost} parameters")
            if restarts == _TRIES:
                raise RigError("the aircraft's list of parameters keeps growing; let it start up")
            count, missing = self._count, self._missing()
            if len(missing) > _MOST_BY_INDEX * count or not count:
                self._mav.param_request_list_send(*self._target)
            for index in missing[:_ASKED_AT_ONCE]:
                self._mav.param_request_read_send(*self._target, b"", index)
            while self._missing() or not self._count:
                before = self._count, len(self._indices)
                if not self._listen(lambda: (self._count, len(self._indices)) != before):  # noqa: B023
                    break
            restarts += self._count != count
            fruitless = fruitless + 1 if self._missing() == missing else 0

    def read_by_name(self, names: Collection[str]) -> None:
        """Asks by name for parameters that the list lacked. PX4 lists only those in use, and is
        silent on a name that it does not have."""
        untold = sorted(set(names) - self.values.keys())
        for start in range(0, len(untold), _ASKED_AT_ONCE):
            batch = set(untold[start : start + _ASKED_AT_ONCE])
            for _ in range(_TRIES_BY_NAME):
                for name in sorted(batch - self.values.keys()):
                    self._mav.param_request_read_send(*self._target, name.encode(), -1)
                self._listen(lambda: batch <= self.values.keys())  # noqa: B023
        self.read_list()  # which may have grown meanwhile

    def require_alone(self, url: str) -> None:
        """Refuses a link with a second aircraft, after listening long enough for two heartbeats and
        for an answer under the same id."""
        self._listen(lambda: False, max(_QUIET_S, self._found_at + _ALONE_S - time.monotonic()))
        self._refuse_several(url)
        if any(version != self._versions[0] for version in self._versions):
            raise InputError(
                f"more than one aircraft answers as system {self._target[0]} at {url}; connect "
                "only one, or give each its own MAV_SYS_ID"
            )
        self.read_list()

    def _candidates(self) -> list[tuple[int, int]]:
        return [
            source
            for source, make in self._autopilots.items()
            if make == mavlink.MAV_AUTOPILOT_PX4 and self._system in (None, source[0])
        ]

    def _refuse_several(self, url: str) -> None:
        if len([source for source in self._autopilots if self._system in (None, source[0])]) > 1:
            raise InputError(
                f"{url} carries more than one autopilot: {self._heard()}. Choose with --system ID"
            )

    def _heard(self) -> str:
        return ", ".join(
            f"system {system}" + (f" component {component}" if component != 1 else "")
            for system, component in sorted(self._autopilots)
        )

    def _missing(self) -> list[int]:
        return sorted(set(range(self._count)) - self._indices)

    def _listen(self, is_done: Callable[[], object], seconds: float = _QUIET_S) -> bool:
        deadline = time.monotonic() + seconds
        while not is_done() and time.monotonic() < deadline:
            with suppress(TimeoutError):
                for message in self._mav.parse_buffer(self._receive()) or ():
                    self._take(message)
        return bool(is_done())

    def _take(self, message: Any) -> None:
        kind, source = message.get_type(), (message.get_srcSystem(), message.get_srcComponent())
        if kind == "HEARTBEAT":
            if message.autopilot != _NO_AUTOPILOT and message.type not in _NOT_VEHICLES:
                self._autopilots[source] = message.autopilot
        elif kind == "AUTOPILOT_VERSION" and source == self._target:
            commit = bytes(message.flight_custom_version)[::-1][:5].hex()
            uid = bytes(message.uid2).hex() if any(message.uid2) else f"{message.uid:016x}"
            usb_id = message.vendor_id, message.product_id
            self._versions.append(Aircraft(commit, {}, source[0], uid, usb_id))
        elif kind == "PARAM_VALUE" and source == self._target:
            name, value = message.param_id, _value(message)
            if repr(self.values.get(name, value)) != repr(value):
                self.unsteady.add(name)
            self.values[name] = value
            # An index counts the parameters in use just then, so a longer list moves them all.
            if message.param_count > self._count:
                self._count, self._indices = message.param_count, set()
            if message.param_index < message.param_count == self._count:
                self._indices.add(message.param_index)


def _value(message: Any) -> float:
    """The value of a PARAM_VALUE. PX4 sends an integer's own bytes in the field for a float."""
    if message.param_type == mavlink.MAV_PARAM_TYPE_REAL32:
        return float(message.param_value)
    return int(struct.unpack("<i", struct.pack("<f", message.param_value))[0])
