"""UDP on loopback."""

import socket

from cbfgate import _native
from cbfgate.link.messages import Frame, as_frames

LOOPBACK = "127.0.0.1"
_DATAGRAM_BYTES = 1400


def free_udp_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


class Endpoint:
    """Exchanges MAVLink frames with one peer, which is to listen on `peer_port`."""

    def __init__(self) -> None:
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        self._socket.bind((LOOPBACK, 0))
        self.port: int = self._socket.getsockname()[1]
        self.peer_port = free_udp_port()

    def send(self, frames: list[Frame]) -> None:
        datagram = b""
        for frame in frames:
            if len(datagram) + len(frame.data) > _DATAGRAM_BYTES:
                self._socket.sendto(datagram, (LOOPBACK, self.peer_port))
                datagram = b""
            datagram += frame.data
        if datagram:
            self._socket.sendto(datagram, (LOOPBACK, self.peer_port))

    def receive(self, wait_s: float = 0.0) -> list[Frame]:
        """The frames that have arrived, after waiting up to `wait_s` for the first."""
        return as_frames(_native.receive_frames(self.fileno(), self.peer_port, wait_s))

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
