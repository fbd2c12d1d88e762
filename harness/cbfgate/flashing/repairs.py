"""The `[build]` repairs of a run. The tree lacks them, so each must not matter to a board."""

import re
import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.firmware.dialect import SUBMODULE
from cbfgate.firmware.source import git, pinned_submodules
from cbfgate.firmware.target import EMULATED
from cbfgate.verdict.run import RunVerdict

# A Kconfig file is read for every board, wherever it lies.
_READ_FOR_NO_BOARD = re.compile(
    r"""(?!.*/Kconfig$)(
      (boards/px4/sitl | ROMFS/px4fmu_common/init\.d-posix | posix-configs/SITL | Tools/simulation
      | src/modules/simulation/gz_bridge | Documentation | docs | integrationtests | launch
      | \.github | \.vscode | \.devcontainer | \.ci)/.+ | (?!ROMFS/|boards/).*\.md )""",
    re.VERBOSE,
)
# Boards that run Linux, such as the VOXL 2, do build these.
_READ_FOR_NO_MICROCONTROLLER = re.compile(
    r"""(?!.*/(Kconfig|print_load\.cpp|cpuload\.cpp)$)
      (platforms/(posix|qurt) | posix-configs | src/modules/simulation/simulator_mavlink)/.+""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Repair:
    name: str  # for --accept
    what: str
    flashed: list[str]  # the paths that it changed, less those that the board is known not to read

    def objection(self) -> str:
        more = f" and {len(self.flashed) - 1} more files" if len(self.flashed) > 1 else ""
        return (
            f"{self.what} changed {self.flashed[0]}{more} for the flights only. Make that change "
            "in the tree, or flash the --firmware that `cbfgate build --board` makes, or pass "
            f"--accept {shlex.quote(self.name)}"
        )

    def remark(self) -> str:
        why = "You have accepted that." if self.flashed else "The board's firmware is the same."
        return f"It was tested with {self.what}, which the tree lacks. {why}"


def repairs_of(run: RunVerdict, tree: Path | None) -> list[Repair]:
    """The repairs of the build that was flown, and of the one that was judged for the board."""
    builds: list[dict[str, Any]] = [run.firmware or {}, (run.board and run.board.source) or {}]
    changed: dict[tuple[str, str], set[str]] = {}
    for build in builds:
        for patch in build.get("patches", ()):
            key = patch["file"], f"the patch {patch['file']}"
            changed.setdefault(key, set()).update(patch["touches"])
        for name, commit in build.get("submodules", {}).items():
            if not (tree and _is_checked_out(tree, name, commit)):
                changed[name, f"commit {commit[:12]} of a submodule"] = {name}
        if build.get("added_messages") or build.get("mavlink_fallback"):
            changed["mavlink", "cbfgate's MAVLink definitions"] = {SUBMODULE}
    harmless = [_READ_FOR_NO_BOARD]
    if run.board and run.board.processor in EMULATED:
        harmless.append(_READ_FOR_NO_MICROCONTROLLER)
    return [
        Repair(name, what, sorted(p for p in paths if not any(h.fullmatch(p) for h in harmless)))
        for (name, what), paths in changed.items()
    ]


def _is_checked_out(tree: Path, submodule: str, commit: str) -> bool:
    """Whether the tree builds that very commit anyway."""
    path = tree / submodule
    if not (path / ".git").exists():
        return pinned_submodules(tree).get(submodule) == commit
    with suppress(InputError):
        head = git("-C", path, "rev-parse", "HEAD").strip()
        return head == commit and not git("-C", path, "status", "--porcelain")
    return False
