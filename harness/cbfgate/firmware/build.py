"""A PX4 SITL build folder: what it holds, and whether cbfgate can fly it."""

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config.options import FilterName
from cbfgate.config.parameters import HARDENED_DEFAULTS
from cbfgate.link import messages
from cbfgate.link.monitor import OTHER_LAYOUT

_MESSAGES = {"CBF_DEBUG": messages.DEBUG_CRC_EXTRA, "TOF_OBSTACLES_CHUNK": messages.CHUNK_CRC_EXTRA}
_HOW_TO_BUILD = (
    "run `make px4_sitl_default` in the firmware, and pass --px4 PX4_DIR/build/px4_sitl_default"
)


@dataclass(frozen=True)
class Build:
    folder: Path
    parameters: dict[str, float]  # at their defaults; an int marks an integer parameter

    @staticmethod
    def at(folder: Path | None) -> "Build":
        """`folder` is the build folder, or the checkout that has it."""
        if folder is None:
            raise InputError(f"this rig needs firmware: {_HOW_TO_BUILD} or set CBFGATE_PX4")
        inside = folder / "build" / "px4_sitl_default"
        return _read((inside if inside.is_dir() else folder).resolve())

    @property
    def binary(self) -> Path:
        return self.folder / "bin" / "px4"

    @property
    def filter(self) -> FilterName:
        has_ours = HARDENED_DEFAULTS.keys() <= self.parameters.keys()
        # PX4's incremental build keeps the parameters of a file that has been taken out.
        return "hardened" if has_ours and not _links_only_the_fork(self.binary) else "fork"

    @property
    def has_timing_patch(self) -> bool:
        return b"last_duration_us" in self.binary.read_bytes()  # a symbol of timing.hpp

    @property
    def has_gazebo_bridge(self) -> bool:
        return (self.folder / "bin" / "px4-gz_bridge").exists()


@cache
def _links_only_the_fork(binary: Path) -> bool:
    content = binary.read_bytes()
    return b"qpOASES" in content and b"3cbf12SafetyFilter" not in content  # mangled symbols


@cache
def _read(folder: Path) -> Build:
    for part in ("bin/px4", "etc/init.d-posix/rcS", "parameters.json"):
        if not (folder / part).is_file():
            raise InputError(
                f"{folder} is not a PX4 SITL build (it has no {part}): {_HOW_TO_BUILD}"
            )
    try:
        listed = json.loads(read_text(folder / "parameters.json"))["parameters"]
        known = {p["name"]: (int if p["type"] == "Int32" else float)(p["default"]) for p in listed}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / 'parameters.json'} is damaged; rebuild PX4") from None
    if "CBF_ENABLED" not in known:
        raise InputError(
            f"{folder} is PX4 without the CBF safety filter (it has no CBF_ENABLED). Build "
            "ntnu-arl/PX4-Autopilot or ntnu-arl/modalai-px4-firmware instead"
        )
    # With another layout, PX4 would drop every chunk without a word.
    for name, crc_extra in _MESSAGES.items():
        for header in folder.glob(f"mavlink/*/mavlink_msg_{name.lower()}.h"):
            found = re.search(rf"MAVLINK_MSG_ID_{name}_CRC (\d+)", read_text(header))
            if found and int(found[1]) != crc_extra:
                raise InputError(OTHER_LAYOUT.format(name))
    return Build(folder, known)
