"""A board's start-up scripts, which no flight runs, and which can undo a cleared parameter."""

import fnmatch
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from cbfgate.config.parameters import is_of_a_filter

_OF_SITL = ("boards/px4/sitl/", "ROMFS/px4fmu_common/init.d-posix/")
_LARGEST_BYTES = 1 << 18
# `set-default` is left out, since a saved value wins over it.
_WRITE = re.compile(r"\bparam\s+(set|reset)\s+([^;&|>]+)")
_COMMENT = re.compile(r"(^|[\s;])#.*")


def overwriting_scripts(tree: Path, cleared: Mapping[str, float]) -> dict[str, str]:
    """An objection for each script that changes a parameter of the filter, by the script's path."""
    guarded = {name: value for name, value in cleared.items() if is_of_a_filter(name)}
    found = {}
    for path, text in _scripts(tree):
        for line, pattern, value in _writes(text):
            for name in fnmatch.filter(guarded, pattern):
                if not _is(value, guarded[name]):
                    found[path] = (
                        f"{path}:{line} overwrites {name}, which is cleared at {guarded[name]:g}. "
                        f"No flight runs that script. If your board does not, pass --accept {path}"
                    )
    return found


def _writes(script: str) -> Iterator[tuple[int, str, str]]:
    """The line, name and value of each write. A name may hold a `*`, and a reset has no value."""
    for number, line in enumerate(script.splitlines(), 1):
        for verb, arguments in _WRITE.findall(_COMMENT.sub("", re.sub("[\"']", "", line))):
            words = arguments.split()
            if verb == "reset":
                yield from ((number, name, "") for name in words)
            elif words:
                yield number, words[0], "".join(words[1:2])


def _scripts(tree: Path) -> Iterator[tuple[str, str]]:
    for file in sorted((*tree.glob("ROMFS/**/*"), *tree.glob("boards/**/*"))):
        path = file.relative_to(tree).as_posix()
        is_script = file.is_file() and file.suffix != ".md" and not path.startswith(_OF_SITL)
        is_small = is_script and file.stat().st_size < _LARGEST_BYTES
        if is_small and b"param" in (content := file.read_bytes()):
            yield path, content.decode(errors="replace")


def _is(text: str, value: float) -> bool:
    with suppress(ValueError):
        return math.isclose(float(text), value, rel_tol=1e-6)
    return False
