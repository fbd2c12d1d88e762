"""Speaks gz-transport for the harness. Run as a script by the Python that the bindings were built
for, so it imports nothing from cbfgate.

    bridge.py                                             prints the bindings' name, if they load
    bridge.py FD listen WORLD MODEL BASE KIND=TOPIC...    forwards messages from Gazebo
    bridge.py FD request WORLD                            calls the world's services

BASE is the place of base_link in the model, as a JSON list.

These are two processes, because a request holds the interpreter lock that a subscription needs,
and both are served by one thread of gz-transport.
"""

import array
import json
import re
import socket
import struct
import sys
import threading
import traceback
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

HEADER = struct.Struct("<cdI")  # kind, simulated time in seconds, length of the body
POSE = struct.Struct("<7d")  # ENU position, then attitude (w, x, y, z)
POSE_KIND, DEPTH_KIND, CONTACT_KIND, MOTORS_KIND, ERROR_KIND = b"p", b"d", b"c", b"m", b"e"
SCAN_KIND = b"s"
_REQUEST_TIMEOUT_MS = 20_000


def _bindings() -> tuple[Any, Callable[[str], Any]]:
    """The gz-transport module, and a function from a name to its message type. They are Harmonic's
    own, or else the next release's, which also work with Harmonic."""
    try:
        transport, messages = import_module("gz.transport13"), "gz.msgs10"
    except ImportError:
        transport, messages = import_module("gz.transport14"), "gz.msgs11"

    @cache
    def message_type(name: str) -> Any:
        file = re.sub(r"(?<=.)([A-Z])", r"_\1", name).lower().replace("laser_scan", "laserscan")
        return getattr(import_module(f"{messages}.{file}_pb2"), name)

    return transport, message_type


def listen(
    channel: socket.socket, world: str, model: str, base_m: list[float], topics: list[str]
) -> None:
    transport, message_type = _bindings()
    node = transport.Node()

    def seconds(message: Any) -> float:
        return float(message.header.stamp.sec + message.header.stamp.nsec / 1e9)

    def pose(data: bytes) -> tuple[float, bytes]:
        message = message_type("Pose").FromString(data)
        p, q = message.position, message.orientation
        p.x, p.y, p.z = (a + b for a, b in zip((p.x, p.y, p.z), _turned(q, base_m), strict=True))
        return seconds(message), POSE.pack(p.x, p.y, p.z, q.w, q.x, q.y, q.z)

    def depth(data: bytes) -> tuple[float, bytes]:
        message = message_type("Image").FromString(data)
        return seconds(message), message.data

    def scan(data: bytes) -> tuple[float, bytes]:
        message = message_type("LaserScan").FromString(data)
        return seconds(message), array.array("f", message.ranges).tobytes()

    def contact(data: bytes) -> tuple[float, bytes]:
        message = message_type("Contacts").FromString(data)
        names = [side.name for c in message.contact for side in (c.collision1, c.collision2)]
        return seconds(message), "\n".join(names).encode()

    readers: dict[bytes, tuple[str, Callable[[bytes], tuple[float, bytes]]]] = {
        POSE_KIND: ("Pose", pose),
        DEPTH_KIND: ("Image", depth),
        SCAN_KIND: ("LaserScan", scan),
        CONTACT_KIND: ("Contacts", contact),
        MOTORS_KIND: ("Actuators", lambda _: (0.0, b"")),
    }
    sending = threading.Lock()

    def forwarder(kind: bytes) -> Callable[[bytes, Any], None]:
        def forward(data: bytes, _info: Any) -> None:
            try:
                sent_kind, (time_s, body) = kind, readers[kind][1](data)
            except Exception:  # gz-transport would swallow it
                sent_kind, time_s, body = ERROR_KIND, 0.0, traceback.format_exc().encode()
            with sending:
                channel.sendall(HEADER.pack(sent_kind, time_s, len(body)) + body)

        return forward

    for entry in topics:
        kind, topic = entry[0].encode(), entry[2:]
        if not node.subscribe_raw(
            topic, forwarder(kind), f"gz.msgs.{readers[kind][0]}", transport.SubscribeOptions()
        ):
            sys.exit(f"cannot subscribe to {topic}")
    channel.recv(1)


def _turned(q: Any, v: list[float]) -> list[float]:
    def cross(b: list[float]) -> list[float]:
        return [q.y * b[2] - q.z * b[1], q.z * b[0] - q.x * b[2], q.x * b[1] - q.y * b[0]]

    once = cross(v)
    return [a + 2 * (q.w * b + c) for a, b, c in zip(v, once, cross(once), strict=True)]


def request(channel: socket.socket, world: str) -> None:
    """Calls a service for each line of JSON, [service, fields]. A refusal ends the process."""
    from google.protobuf.json_format import ParseDict

    transport, message_type = _bindings()
    node = transport.Node()
    kinds = {"control": "WorldControl", "create": "EntityFactory", "remove": "Entity"}
    kinds |= {"set_pose": "Pose", "wrench": "EntityWrench", "motors": "Actuators"}
    types = {service: message_type(kind) for service, kind in kinds.items()}
    topics = {"wrench": f"/world/{world}/wrench", "motors": "/cbfgate_vehicle/command/motor_speed"}
    publishers = {key: node.advertise(topic, types[key]) for key, topic in topics.items()}
    for line in channel.makefile("rb"):
        service, fields = json.loads(line)
        message, name = ParseDict(fields, types[service]()), f"/world/{world}/{service}"
        if service in publishers:
            publishers[service].publish(message)
            continue
        answered, reply = node.request(
            name, message, types[service], message_type("Boolean"), _REQUEST_TIMEOUT_MS
        )
        if not (answered and reply.data):
            sys.exit(f"{name} was refused" if answered else f"{name} did not answer")


if __name__ == "__main__":
    if len(sys.argv) == 1:  # only to see that the bindings load
        _bindings()[1]("Image")
        print(_bindings()[0].__name__)
        sys.exit()
    harness = socket.socket(fileno=int(sys.argv[1]))
    if sys.argv[2] == "listen":
        listen(harness, sys.argv[3], sys.argv[4], json.loads(sys.argv[5]), sys.argv[6:])
    else:
        request(harness, sys.argv[3])
