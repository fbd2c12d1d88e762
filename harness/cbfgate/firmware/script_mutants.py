"""Faults in PX4's start-up scripts. The shell reads which is on from the variable that names it."""

import re
from collections.abc import Callable, Collection, Mapping

from cbfgate.firmware import marks

START_UP = "ROMFS/px4fmu_common/init.d-posix/rcS"
SCRIPT = re.compile(r"ROMFS/(.*/)?(rc[\w.-]*|px4-rc\.\w+|\d+_[\w.-]+)")
_KEYWORDS = rb"if|then|elif|else|fi|for|while|until|do|done|case|esac"
_COMMAND = re.compile(rb"\s*(?!(%b)\b)[\w.](?!.*(;;|<<))[^(){}]*?(\$\{\w+\}[^(){}]*?)*" % _KEYWORDS)
_GOES_ON = (b"\\", b"&&", b"||", b"|")

Number = Callable[[int, str], int]  # registers the change on that line, and gives its number


def without_commands(script: bytes, lines: Collection[int], number: Number) -> bytes:
    """The script, with a mutant that leaves out each of those lines that is one whole command."""
    old, new = script.split(b"\n"), []
    for index, line in enumerate(old):
        is_whole = not any(part.rstrip().endswith(_GOES_ON) for part in old[: index + 1][-2:])
        if index + 1 in lines and is_whole and _COMMAND.fullmatch(line):
            own = number(index + 1, f"`{line.strip().decode(errors='replace')}` is left out")
            new += [_mark(own), f"if ! {_is_on(own)}; then".encode(), line, b"fi"]
        else:
            new.append(line)
    return b"\n".join(new)


def overriding(flown: Mapping[str, float], number: Callable[[str], int]) -> bytes:
    """Lines for the end of a script, of which each can set a parameter to another value."""
    added = []
    for name, value in flown.items():
        wrong = int(not value) if isinstance(value, int) else 1.1 * value or 0.1
        own = number(f"the script ends by setting {name} to {wrong:g}")
        added += [_mark(own), f"if {_is_on(own)}; then param set {name} {wrong:g}; fi".encode()]
    return b"".join(b"\n%b\n" % line for line in added)


def _is_on(mutant: int) -> str:
    return f'[ "${marks.MUTANT_VARIABLE}" = {mutant},0 ]'


def _mark(mutant: int) -> bytes:
    into = f"of={marks.MAPPED_FILE} bs=2 seek={mutant} conv=notrunc"
    return f"printf '\\001' | dd {into} 2>/dev/null".encode()
