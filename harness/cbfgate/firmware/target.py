"""A flight controller that PX4 is built for, as the user's tree describes it."""

import ast
import json
import operator
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cbfgate.base.errors import InputError, suggestion
from cbfgate.firmware import sitl

EMULATED = ("cortex-m4", "cortex-m7")
NUTTX = "platforms/nuttx/NuttX/nuttx"
_BOARD_FILE = re.compile(r"boards/([^/]+)/([^/]+)/([^/]+)\.px4board")
# Libraries are not switched on under their own name.
_LIBRARY_OPTIONS = {"crypto": "BOARD_CRYPTO", "cdrstream": "MODULES_ZENOH"}
_CLOCKS = (r"\w+_CPUCLK_FREQUENCY", r"BOARD_(CPU|CORECLK)_FREQ\w*", r"\w+_SYSCLK_FREQUENCY")
_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}


@dataclass(frozen=True)
class Target:
    FILES = (".px4board", "/board.h", "/firmware.prototype")  # how those that describe one end

    name: str  # in full, as in mro_pixracerpro_default
    options: dict[str, str]  # without CONFIG_
    clock_hz: float | None
    flash_bytes: int | None  # that the firmware may fill

    @classmethod
    def named(
        cls, name: str, paths: Iterable[str], read: Callable[[str], bytes | None]
    ) -> "Target":
        """The board of that name. `paths` are those of the tree's files."""
        known = {"_".join(m.groups()): m for m in map(_BOARD_FILE.fullmatch, paths) if m}
        if (found := known.get(name) or known.get(f"{name}_default")) is None:
            short = [other.removesuffix("_default") for other in known]
            raise InputError(f"this firmware has no board {name}." + suggestion(name, short))
        folder = f"boards/{found[1]}/{found[2]}"
        # A label's file holds only what differs from the default's.
        text = b"\n".join(read(p) or b"" for p in (f"{folder}/default.px4board", found[0]))
        header, prototype = (
            (read(f"{folder}/{name}") or b"").decode(errors="replace")
            for name in ("nuttx-config/include/board.h", "firmware.prototype")
        )
        options = _options_in(text.decode(errors="replace"))
        return cls("_".join(found.groups()), options, _clock_hz(header), _flash_bytes(prototype))

    @property
    def processor(self) -> str:
        is_dsp = self.options.get("PLATFORM_QURT") == "y"
        unnamed = "Hexagon DSP" if is_dsp else "processor that runs Linux"
        return self.options.get("BOARD_ARCHITECTURE") or unnamed

    @property
    def is_emulated(self) -> bool:
        return self.processor in EMULATED

    def require_buildable(self) -> None:
        if not self.is_emulated:
            raise InputError(
                f"{self.name} has a {self.processor}; cbfgate builds for Cortex-M4 and M7 boards"
            )
        if self.options.get("MODULES_MC_POS_CONTROL") != "y":
            raise InputError(f"{self.name} leaves out mc_pos_control, and with it the filter")

    def needs_submodule(self, path: str) -> bool:
        if path.startswith("platforms/nuttx/") or sitl.needs_submodule(path):
            return True
        owner = re.match(r"src/(drivers|modules|lib)/(\w+)/", path)
        if not owner:
            return False
        option = _LIBRARY_OPTIONS.get(owner[2], f"{owner[1]}_{owner[2]}".upper())
        return self.options.get(option) == "y"


def _options_in(config: str) -> dict[str, str]:
    """The options of a Kconfig file. A later line overrules an earlier one."""
    lines = re.findall(r"^(?:CONFIG_(\w+)=(.*)|# CONFIG_(\w+) is not set)", config, re.M)
    return {name or unset: value.strip().strip('"') or "n" for name, value, unset in lines}


def _flash_bytes(prototype: str) -> int | None:
    with suppress(ValueError, KeyError, TypeError):
        return int(json.loads(prototype)["image_maxsize"])
    return None


def _clock_hz(header: str) -> float | None:
    """The processor's clock rate from board.h, or None if that file does not settle it."""
    macros: dict[str, set[str]] = {}
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", header.replace("\\\n", ""), flags=re.S)
    for name, text in re.findall(r"^\s*#\s*define[ \t]+(\w+)[ \t]+(.+)", code, re.M):
        macros.setdefault(name, set()).add(re.sub(r"\b(\d+)[uUlL]+\b", r"\1", text.strip()))

    def value(node: Any) -> float:
        if isinstance(node, ast.Name):
            (text,) = macros[node.id]
            return value(ast.parse(text, mode="eval").body)
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        return float(ast.literal_eval(node))

    names = [name for pattern in _CLOCKS for name in macros if re.fullmatch(pattern, name)]
    with suppress(LookupError, ValueError, TypeError, SyntaxError, ArithmeticError, RecursionError):
        return value(ast.Name(names[0])) or None
    return None
