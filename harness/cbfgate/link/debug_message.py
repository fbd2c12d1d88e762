"""The MAVLink message in which a filter reports each of its calls."""

import re
import struct
from itertools import takewhile
from typing import Any

from lxml import etree
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError, suggestion
from cbfgate.link.messages import Frame

# What a field can stand for, with its length and the name that it has in the authors' message.
_ROLES = {
    "time_us": (1, "time_usec"),
    "duration_us": (1, "cbf_duration"),
    "failed": (1, "qp_fail"),
    "h": (1, "h"),
    "h1": (1, "h1"),
    "h2": (1, "h2"),
    "input": (3, "input"),
    "output": (3, "output"),
    "slack": (2, "slack"),
}
_NEEDED = ("time_us", "input", "output")
_MOST_BYTES = 255
_CODES = {"float": "f", "double": "d", "char": "B"} | {
    f"{sign}int{bits}_t": code.upper() if sign else code
    for sign in ("", "u")
    for bits, code in zip((8, 16, 32, 64), "bhiq", strict=True)
}


class DebugMessage:
    """The layout of a filter's debug message.

    `xml` is the <message> element of the dialect. Each keyword names the field that plays that
    role, if it is not called as in CBF_DEBUG. `topic` is the uORB topic behind the message.
    """

    def __init__(self, xml: str, topic: str = "", **roles: str) -> None:
        try:
            message = etree.fromstring(xml.strip(), etree.XMLParser(resolve_entities=False))
            if message.tag != "message":
                raise ValueError(f"it starts with <{message.tag}>")
            self.name, self.id = str(message.attrib["name"]), int(message.attrib["id"])
            listed = [_field(field) for field in message.iter("field")]
        except (etree.XMLSyntaxError, KeyError, ValueError) as error:
            cause = f"the attribute {error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"this is no MAVLink <message>: {cause}") from None
        self.xml, self.topic = xml.strip(), topic or self.name.lower()
        count = sum(e.tag == "field" for e in takewhile(lambda e: e.tag != "extensions", message))
        fixed = sorted(listed[:count], key=lambda field: -struct.calcsize(_CODES[field[0]]))
        self.crc_extra = _crc_extra(self.name, fixed)
        on_the_wire = fixed + listed[count:]
        self._layout = struct.Struct("<" + "".join(_CODES[k] * (n or 1) for k, _, n in on_the_wire))
        if self.id not in range(2**24) or self._layout.size > _MOST_BYTES:
            raise InputError(f"{self.name} needs an id of 24 bits, and {_MOST_BYTES} bytes at most")
        places, start = {}, 0
        for _, name, length in on_the_wire:
            places[name] = range(start, start := start + (length or 1))
        for role in roles.keys() - _ROLES.keys():
            raise InputError(f"{self.name}: there is no role {role}." + suggestion(role, _ROLES))
        self._places: list[int] = []
        self.renames = roles
        self.roles = set[str]()  # those that some field plays
        for role, (length, usual) in _ROLES.items():
            place = places.get(roles.get(role, usual))
            if len(place or ()) != length and (place or role in (*roles, *_NEEDED)):
                wanted = roles.get(role, usual)
                raise InputError(
                    f"{self.name} needs a field {wanted} of length {length}, as {role}"
                )
            self._places += place or [-1] * length
            self.roles |= {role} if place else set()

    def time_us(self, frame: Frame) -> int:
        return int(self._layout.unpack(frame.payload(self._layout.size))[self._places[0]])

    def row(self, frame: Frame, start_us: int) -> tuple[Any, ...]:
        """The frame as a row of the record's `debug` table. A role that no field plays is 0."""
        values = (*self._layout.unpack(frame.payload(self._layout.size)), 0)
        v = tuple([values[place] for place in self._places])
        return (v[0] - start_us) / 1e6, v[1] / 1e6, v[2], v[3], v[4], v[5], v[6:9], v[9:12], v[12:]


def _field(field: Any) -> tuple[str, str, int]:
    """A <field>'s type, its name, and its length if it is an array, or else 0."""
    match = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", written := field.attrib["type"].strip())
    if not match or match[1] not in _CODES or int(match[2] or 0) > _MOST_BYTES:
        raise ValueError(f"a field has the type {written}")
    return match[1], field.attrib["name"], int(match[2] or 0)


def _crc_extra(name: str, fields: list[tuple[str, str, int]]) -> int:
    text = f"{name} ".encode() + b"".join(
        f"{kind} {field} ".encode() + bytes([length] if length else [])
        for kind, field, length in fields
    )
    crc = int(mavlink.x25crc(text).crc)
    return (crc & 0xFF) ^ (crc >> 8)
