"""Speaks gz-transport for the harness. Run as a script by the system's Python, whose protobuf the
bindings were built for, so it imports nothing from cbfgate.

    bridge.py FD listen WORLD MODEL BASE KIND=TOPIC...    forwards messages from Gazebo
    bridge.py FD request WORLD                            calls the world's services

BASE is the place of base_link in the model, as a JSON list.

These are two processes, because a request holds the interpreter lock that a subscription needs,
and both are served by one thread of gz-transport.
"""

import array
import json
import socket
import struct
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

HEADER = struct.Struct("<cdI")  # kind, simulated time in seconds, length of the body
POSE = struct.Struct("<7d")  # ENU position, then attitude (w, x, y, z)
POSE_KIND, DEPTH_KIND, CONTACT_KIND, MOTORS_KIND, ERROR_KIND = b"p", b"d", b"c", b"m", b"e"
SCAN_KIND = b"s"
_REQUEST_TIMEOUT_MS = 20_000
_PX4_POSE_NS = 20_000_000


def listen(
    channel: socket.socket, world: str, model: str, base_m: list[float], topics: list[str]
) -> None:
    from gz.msgs10 import contacts_pb2, image_pb2, laserscan_pb2, pose_pb2, pose_v_pb2
    from gz.transport13 import Node, SubscribeOptions

    node = Node()
    # PX4 makes its compass and its logged ground truth from this topic. Gazebo's own feed keeps
    # wall-clock time and repeats itself while paused.
    to_px4 = node.advertise(f"/world/{world}/pose/info", pose_v_pb2.Pose_V)

    def seconds(message: Any) -> float:
        return float(message.header.stamp.sec + message.header.stamp.nsec / 1e9)

    def pose(data: bytes) -> tuple[float, bytes]:
        message = pose_pb2.Pose.FromString(data)
        p, q = message.position, message.orientation
        p.x, p.y, p.z = (a + b for a, b in zip((p.x, p.y, p.z), _turned(q, base_m), strict=True))
        if message.header.stamp.nsec % _PX4_POSE_NS == 0:
            message.name = model
            to_px4.publish(pose_v_pb2.Pose_V(header=message.header, pose=[message]))
        return seconds(message), POSE.pack(p.x, p.y, p.z, q.w, q.x, q.y, q.z)

    def depth(data: bytes) -> tuple[float, bytes]:
        message = image_pb2.Image.FromString(data)
        return seconds(message), message.data

    def scan(data: bytes) -> tuple[float, bytes]:
        message = laserscan_pb2.LaserScan.FromString(data)
        return seconds(message), array.array("f", message.ranges).tobytes()

    def contact(data: bytes) -> tuple[float, bytes]:
        message = contacts_pb2.Contacts.FromString(data)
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
            topic, forwarder(kind), f"gz.msgs.{readers[kind][0]}", SubscribeOptions()
        ):
            sys.exit(f"cannot subscribe to {topic}")
    channel.recv(1)


def _turned(q: Any, v: list[float]) -> list[float]:
    def cross(b: list[float]) -> list[float]:
        return [q.y * b[2] - q.z * b[1], q.z * b[0] - q.x * b[2], q.x * b[1] - q.y * b[0]]

    once = cross(v)
    return [a + 2 * (q.w * b + c) for a, b, c in zip(v, once, cross(once), strict=True)]


def request(channel: socket.socket, world: str) -> None:
    """Each line is [service, fields]. A refusal ends the process."""
    from google.protobuf.json_format import ParseDict
    from gz.msgs10 import (
        boolean_pb2,
        entity_factory_pb2,
        entity_pb2,
        entity_wrench_pb2,
        pose_pb2,
        world_control_pb2,
    )
    from gz.transport13 import Node

    types = {
        "control": world_control_pb2.WorldControl,
        "create": entity_factory_pb2.EntityFactory,
        "remove": entity_pb2.Entity,
        "set_pose": pose_pb2.Pose,
    }
    node = Node()
    wrenches = node.advertise(f"/world/{world}/wrench", entity_wrench_pb2.EntityWrench)
    for line in channel.makefile("rb"):
        service, fields = json.loads(line)
        if service == "wrench":  # a topic, not a service
            wrenches.publish(ParseDict(fields, entity_wrench_pb2.EntityWrench()))
            continue
        message, name = ParseDict(fields, types[service]()), f"/world/{world}/{service}"
        answered, reply = node.request(
            name, message, types[service], boolean_pb2.Boolean, _REQUEST_TIMEOUT_MS
        )
        if not (answered and reply.data):
            sys.exit(f"{name} was refused" if answered else f"{name} did not answer")


if __name__ == "__main__":
    harness = socket.socket(fileno=int(sys.argv[1]))
    if sys.argv[2] == "listen":
        listen(harness, sys.argv[3], sys.argv[4], json.loads(sys.argv[5]), sys.argv[6:])
    else:
        request(harness, sys.argv[3])
