"""Reads a connected autopilot's version and parameters. Nothing that is sent changes it."""

import re
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import serial
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError, RigError

HEARTBEAT_WAIT_S = 10.0
_QUIET_S, _POLL_S = 1.0, 0.1
_TRIES, _ASKED_AT_ONCE = 6, 30
_OUR_SYSTEM = 252
_NETWORK = re.compile(r"(udpin|udpout|udp|tcpout|tcp):(?://)?([\w.\-]*):(\d{1,5})")
_SERIAL = re.compile(r"(?:serial://)?(/[^:,]+)(?:[:,](\d+))?")
_FORMS = "udpin://HOST:PORT, udpout://HOST:PORT, tcpout://HOST:PORT or serial:///dev/NAME:BAUD"


@dataclass(frozen=True)
class Aircraft:
    commit: str  # its first ten digits, which is all that PX4 tells
    parameters: dict[str, float]


def read_aircraft(url: str) -> Aircraft:
    with ExitStack() as cleanup:
        try:
            link = _Link(*_open(url, cleanup))
            link.find_autopilot(url)
            return Aircraft(link.commit(), link.parameters())
        except OSError as error:
            raise RigError(f"cannot read the aircraft at {url}: {error}") from None


def _open(url: str, cleanup: ExitStack) -> tuple[Callable[[], bytes], Callable[[bytes], object]]:
    """How to receive, for a short while, and how to send."""
    if found := _SERIAL.fullmatch(url):
        port = cleanup.enter_context(
            serial.Serial(found[1], int(found[2] or 57600), timeout=_POLL_S)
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
    def __init__(self, receive: Callable[[], bytes], send: Callable[[bytes], object]) -> None:
        self._receive, self.write = receive, send
        self._mav = mavlink.MAVLink(self, _OUR_SYSTEM, mavlink.MAV_COMP_ID_USER1)
        self._mav.robust_parsing = True
        self._target = (0, 0)

    def find_autopilot(self, url: str) -> None:
        """A heartbeat of ours would count as a ground station's, so a ping opens the link."""
        deadline = time.monotonic() + HEARTBEAT_WAIT_S
        while time.monotonic() < deadline:
            self._mav.ping_send(0, 0, 0, 0)
            for beat in self._messages("HEARTBEAT", _QUIET_S):
                if beat.autopilot == mavlink.MAV_AUTOPILOT_PX4:
                    self._target = beat.get_srcSystem(), beat.get_srcComponent()
                    return
        raise RigError(f"no PX4 autopilot was heard at {url} within {HEARTBEAT_WAIT_S:g} s")

    def commit(self) -> str:
        request = mavlink.MAV_CMD_REQUEST_MESSAGE, 0, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
        for _ in range(_TRIES):
            self._mav.command_long_send(*self._target, *request, *[0] * 6)
            for version in self._messages("AUTOPILOT_VERSION", _QUIET_S):
                return bytes(version.flight_custom_version)[::-1][:5].hex()
        raise RigError("the aircraft did not tell its version")

    def parameters(self) -> dict[str, float]:
        """All of them: any that a radio loses is asked for again."""
        values: dict[str, float] = {}
        missing: set[int] | None = None
        fruitless = 0
        while missing is None or missing:
            if fruitless == _TRIES:
                raise RigError(
                    f"the aircraft did not send {len(missing or ()) or 'any'} parameters"
                )
            if missing is None:
                self._mav.param_request_list_send(*self._target)
            for index in sorted(missing or ())[:_ASKED_AT_ONCE]:
                self._mav.param_request_read_send(*self._target, b"", index)
            fruitless += 1
            heard_at = time.monotonic()
            while time.monotonic() - heard_at < _QUIET_S and missing != set():
                for message in self._messages("PARAM_VALUE", _POLL_S):
                    missing = set(range(message.param_count)) if missing is None else missing
                    values[message.param_id] = _value(message)
                    if message.param_index in missing:
                        missing.remove(message.param_index)
                        fruitless, heard_at = 0, time.monotonic()
        return values

    def _messages(self, kind: str, seconds: float) -> Iterator[Any]:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            with suppress(TimeoutError):
                for message in self._mav.parse_buffer(self._receive()) or ():
                    source = message.get_srcSystem(), message.get_srcComponent()
                    if message.get_type() == kind and self._target in (source, (0, 0)):
                        yield message


def _value(message: Any) -> float:
    """PX4 sends an integer's own bytes in the field for a float."""
    if message.param_type == mavlink.MAV_PARAM_TYPE_REAL32:
        return float(message.param_value)
    return int(struct.unpack("<i", struct.pack("<f", message.param_value))[0])
