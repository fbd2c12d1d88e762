"""Whether the aircraft's serial port is the link that was flown."""

import math
import re
from collections.abc import Iterator, Mapping

from cbfgate.base.errors import InputError, suggestion
from cbfgate.config.settings import LinkSettings

# By the name in SER_*_BAUD, the value of MAV_*_CONFIG that puts MAVLink on that port.
_PORTS = {"URT6": 6, "TEL1": 101, "TEL2": 102, "TEL3": 103, "TEL4": 104, "GPS1": 201, "GPS2": 202}
_PORTS |= {"GPS3": 203, "RC": 300, "WIFI": 301, "EXT2": 401}
_FEED_BAUD = 194_000  # 100 points at 15 Hz


def parameters(link: LinkSettings) -> dict[str, float]:
    """The SER_*_BAUD that the aircraft must be given, if the link was flown at a baud rate."""
    return {f"SER_{_port(link)}_BAUD": link.baud} if link.baud else {}


def objections(link: LinkSettings, aircraft: Mapping[str, float], is_all: bool) -> Iterator[str]:
    """How the aircraft's serial port differs from the flown link.

    A faster port is refused too, since a slow one spaces out chunks that would overwrite each
    other. With `is_all`, a parameter that the aircraft's list lacks is at its default.
    """
    for name, baud in parameters(link).items():
        flown = f"the link was flown at {baud:.0f} baud on {link.port}"
        if aircraft.get(name, math.nan if is_all else baud) != baud:
            held = f"has {name}={aircraft[name]:.0f}" if name in aircraft else f"gives no {name}"
            yield f"{flown}, and the aircraft {held}"
        users = [v for k, v in aircraft.items() if re.fullmatch(r"MAV_\d_CONFIG", k)]
        if len(users) > 1 and _PORTS[_port(link)] not in users:
            yield f"{flown}, and no MAV_*_CONFIG of the aircraft puts MAVLink on that port"


def remarks(link: LinkSettings) -> Iterator[str]:
    if not link.baud:
        yield (
            f"Not tested: the link's speed. The usual feed needs {_FEED_BAUD:,} baud, so on a "
            "serial port give [link] its `baud` and `port` in the settings."
        )


def _port(link: LinkSettings) -> str:
    name = link.port.upper().replace(" ", "").replace("TELEM", "TEL").replace("UART", "URT")
    if name not in _PORTS:
        hint = suggestion(name, _PORTS) or f" It has {', '.join(_PORTS)}."
        raise InputError(f"link.port: PX4 has no serial port {link.port}.{hint}")
    return name
