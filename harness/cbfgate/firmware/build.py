"""A PX4 SITL build folder: what it holds, and whether cbfgate can fly it."""

import hashlib
import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config import releases
from cbfgate.config.options import FilterName
from cbfgate.config.releases import Release
from cbfgate.filters import registry
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.base import Filter
from cbfgate.firmware import seal
from cbfgate.link import messages
from cbfgate.link.monitor import OTHER_LAYOUT

TWIN_FOLDER = "sanitized"  # within a build, so that the two are copied together
TWIN_KEY = "sanitized_twin_of"  # in the twin's description: the hash of the plain binary
_HOW_TO_BUILD = (
    "run `make px4_sitl_default` in the firmware, and pass --px4 PX4_DIR/build/px4_sitl_default"
)


@dataclass(frozen=True)
class Build:
    folder: Path
    parameters: dict[str, float]  # at their defaults; an int marks an integer parameter

    @staticmethod
    def at(folder: Path | None) -> "Build":
        """The build in `folder`, which is the build folder or the checkout that has it."""
        if folder is None:
            raise InputError(f"this rig needs firmware: {_HOW_TO_BUILD} or set CBFGATE_PX4")
        inside = folder / "build" / "px4_sitl_default"
        return _read((inside if inside.is_dir() else folder).resolve())

    @property
    def binary(self) -> Path:
        return self.folder / "bin" / "px4"

    @property
    def filter(self) -> FilterName:
        """The name of the filter that the build holds."""
        if found := registry.in_build(self.parameters, self.binary):
            return found.name
        raise _without_the_filter(self.folder)

    @property
    def release(self) -> Release:
        return releases.of_build(self.parameters)

    def require(self, filter_: Filter) -> None:
        """Raises unless that filter can be flown on this build."""
        releases.require_supported(self.release, self.folder)
        if isinstance(filter_, AuthorsFilter) and filter_.switch == AuthorsFilter.switch:
            if (held := registry.named(self.filter)).is_ours != filter_.is_ours:
                wanted = (registry.HARDENED if filter_.is_ours else registry.AUTHORS).name
                raise InputError(
                    f"{self.folder} holds the {registry.in_words(held.name)} filter. "
                    f"For the {registry.in_words(filter_.name)} one, "
                    f"run `cbfgate patch PX4_DIR --filter {wanted}` and rebuild"
                )
        elif not filter_.is_in_build(self.parameters, self.binary):
            raise InputError(
                f"{self.folder} has no {filter_.switch}, and so no "
                f"{registry.in_words(filter_.name)} filter"
            )
        # With another layout, PX4 would drop every chunk without a word.
        layouts = {"TOF_OBSTACLES_CHUNK": messages.CHUNK_CRC_EXTRA} if filter_.source else {}
        layouts |= {filter_.debug.name: filter_.debug.crc_extra} if filter_.debug else {}
        for name, crc_extra in layouts.items():
            for header in self.folder.glob(f"mavlink/*/mavlink_msg_{name.lower()}.h"):
                found = re.search(rf"MAVLINK_MSG_ID_{name}_CRC (\d+)", read_text(header))
                if found and int(found[1]) != crc_extra:
                    raise InputError(OTHER_LAYOUT.format(name))

    @property
    def has_timing_patch(self) -> bool:
        return b"last_duration_us" in self.binary.read_bytes()  # a symbol of timing.hpp

    @property
    def has_gazebo_bridge(self) -> bool:
        return (self.folder / "bin" / "px4-gz_bridge").exists()

    @property
    def is_sanitized(self) -> bool:
        """Whether this is a sanitizer build that cbfgate made."""
        return TWIN_KEY in described(self.folder)


def twin_of(folder: Path) -> Path | None:
    """The build of the same source with ASan and UBSan, if there is one."""
    if TWIN_KEY in described(folder):
        raise InputError(
            f"{folder} is a sanitizer build, on which the filter is not judged. Name the build "
            "that holds it"
        )
    if not (folder / TWIN_FOLDER).exists():
        return None
    plain = Build.at(folder)
    twin, own = plain.folder / TWIN_FOLDER, hashlib.sha256(plain.binary.read_bytes()).hexdigest()
    if described(twin).get(TWIN_KEY) != own or not seal.is_intact(twin):
        raise InputError(
            f"{twin} is damaged, or was not built with {plain.binary}; run `cbfgate build` again"
        )
    return twin


def described(folder: Path) -> dict[str, Any]:
    """What `cbfgate build` has recorded there, if anything."""
    try:
        return dict(json.loads((folder / "firmware.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _without_the_filter(folder: Path) -> InputError:
    return InputError(
        f"{folder} is PX4 without the CBF safety filter (it has no {AuthorsFilter.switch}). Build "
        "ntnu-arl/PX4-Autopilot or ntnu-arl/modalai-px4-firmware instead, or name another filter, "
        f"as in --filter {registry.STOCK.name}"
    )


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
    if not any(each.switch in known for each in registry.known()):
        raise _without_the_filter(folder)
    return Build(folder, known)
