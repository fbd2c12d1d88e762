"""Whether a firmware's MAVLink dialect has our two messages, as cbfgate lays them out."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from posixpath import normpath

from lxml import etree

from cbfgate.base.errors import InputError
from cbfgate.config.settings import SubmodulePin
from cbfgate.filters import registry
from cbfgate.filters.base import Filter
from cbfgate.world.sdf_xml import Element

SUBMODULE = "src/modules/mavlink/mavlink"
_FOLDER = f"{SUBMODULE}/message_definitions/v1.0"
_ALWAYS_GENERATED = f"{_FOLDER}/uAvionix.xml"  # by PX4, and it may include common.xml
_DEFINITIONS = Path(__file__).with_name("messages.xml")
# What PX4 v1.15 itself pins.
STOCK = SubmodulePin(
    url="https://github.com/mavlink/mavlink.git", commit="a3558d6b335d930fc01816fd168d16b3f38ed434"
)
CURE = (
    f"Check out a commit of {SUBMODULE} that has them (such as 873bc852 of "
    "ntnu-arl/mavlink-gbp-release), or name one under [build.submodules] in cbfgate.toml, or add "
    f"them from {_DEFINITIONS} with a patch named under [build]"
)


class Dialect:
    """The XML files of a firmware's dialect. `read` gives a file of the tree, or None."""

    def __init__(
        self,
        board_config: str,
        read: Callable[[str], bytes | None],
        filter_: Filter = registry.AUTHORS,
    ) -> None:
        named = re.search(r'^CONFIG_MAVLINK_DIALECT="(\w+)"', board_config, re.M)
        self.name = named[1] if named else "common"
        self._ours = [etree.parse(str(_DEFINITIONS)).getroot()[0]]  # the chunk
        self._ours += [etree.fromstring(filter_.debug.xml)] if filter_.debug else []
        self._files: dict[str, Element] = {}
        self._read = read
        self._load(f"{_FOLDER}/{self.name}.xml", read)

    def flaws(self) -> list[str]:
        found = []
        for ours in self._ours:
            theirs = self._named(ours)
            if not theirs:
                found.append(f"lacks {ours.get('name')}")
            elif _layout(theirs[0]) != _layout(ours):
                found.append(f"has another layout of {ours.get('name')}")
        for key, read_key in (("id", _id), ("name", lambda message: message.get("name", ""))):
            counts = Counter(map(read_key, self._messages()))
            found += [f"has the message {key} {k} {n} times" for k, n in counts.items() if n > 1]
        return found

    def mended(self) -> dict[str, bytes]:
        """The dialect's files, with our definitions in place of any of the same name or id."""
        home = self._files.get(f"{_FOLDER}/common.xml", next(iter(self._files.values())))
        if self._read(_ALWAYS_GENERATED) is not None:
            self._load(_ALWAYS_GENERATED, self._read)
        if home.find("messages") is None:
            etree.SubElement(home, "messages")
        for ours in self._ours:
            for theirs in self._messages():
                if theirs.get("name") == ours.get("name") or _id(theirs) == _id(ours):
                    next(theirs.iterancestors()).remove(theirs)
            home.findall("messages")[0].append(ours)
        return {name: etree.tostring(root) for name, root in self._files.items()}

    def _messages(self) -> list[Element]:
        return [m for root in self._files.values() for m in root.findall("messages/message")]

    def _named(self, ours: Element) -> list[Element]:
        return [message for message in self._messages() if message.get("name") == ours.get("name")]

    def _load(self, name: str, read: Callable[[str], bytes | None]) -> None:
        if name in self._files:
            return
        if (content := read(name)) is None:
            raise InputError(f"the firmware has no {name}. {CURE}")
        try:
            root = etree.fromstring(content, etree.XMLParser(resolve_entities=False))
        except etree.XMLSyntaxError as error:
            raise InputError(f"{name} is not valid XML: {error}") from None
        self._files[name] = root
        for include in root.findall("include"):
            self._load(normpath(f"{name}/../{(include.text or '').strip()}"), read)


def _id(message: Element) -> str:
    return message.get("id", "").strip().lstrip("+0") or "0"


def _layout(message: Element) -> list[object]:
    """All that decides a message's checksum. On the wire, fields are sorted by type size."""

    def bits(field: Element) -> int:
        kind = field.get("type", "").partition("[")[0]
        return {"float": 32, "double": 64}.get(kind) or int(re.sub(r"\D", "", kind) or 8)

    fields = [f for f in takewhile(lambda f: f.tag != "extensions", message) if f.tag == "field"]
    fields.sort(key=bits, reverse=True)
    return [_id(message), *((field.get("type"), field.get("name")) for field in fields)]
