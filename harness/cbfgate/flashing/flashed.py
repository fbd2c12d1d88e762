"""Whether a `.px4` file, or the firmware and board of an aircraft, is what a run tested."""

import base64
import json
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbfgate.base import cache
from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.firmware import sitl
from cbfgate.firmware.staging import DESCRIPTION_FILE
from cbfgate.firmware.target import EMULATED
from cbfgate.flashing.flown import Flown
from cbfgate.link.aircraft import Aircraft
from cbfgate.verdict.run import RunVerdict

Built = Mapping[str, Any]  # the description of a build that cbfgate made for a board
_NO_USB = (0, 0)


def read_px4_file(path: Path, run: RunVerdict) -> Built:
    """The description of the build that a .px4 file came from. It is found by the image's commit,
    which is a digest of the source and repairs."""
    try:
        document = json.loads(read_text(path))
        image, commit = zlib.decompress(base64.b64decode(document["image"])), document["git_hash"]
        is_whole = len(image) == document["image_size"] and commit.encode() in image
    except (ValueError, KeyError, TypeError, AttributeError, zlib.error):
        is_whole = False
    if not is_whole:
        raise InputError(f"{path} is not a whole .px4 firmware file")
    for built in _builds(run, path.with_name(DESCRIPTION_FILE)):
        if built["built_commit"] == commit:
            return built
    raise InputError(
        f"cbfgate knows no build of {path}. Make it with `cbfgate build --board`, and keep its "
        f"{DESCRIPTION_FILE} beside it; for firmware that you build yourself, leave out --firmware"
    )


def build_on(aircraft: Aircraft, run: RunVerdict) -> Built | None:
    """The build that the aircraft runs, or None if cbfgate did not build it. Boards built from one
    tree share a commit, so the build closest to the run's is taken."""
    found = [built for built in _builds(run) if built["built_commit"][:10] == aircraft.commit]
    return min(found, key=lambda built: len(differences(built, run)), default=None)


def differences(built: Built, run: RunVerdict) -> list[str]:
    found, name = [], _board_of(built)
    if _as_flown(built) != _as_flown(run.firmware or {}):
        found.append(f"cbfgate built that firmware for {name} from other source or repairs")
    if run.board and run.board.name != name:
        found.append(f"that firmware is for {name}, and the run judged {run.board.name}")
    elif run.board and run.board.source and not found:
        judged = run.board.source
        for key in ("built_commit", "compiler"):
            if judged.get(key, built.get(key)) != built.get(key):
                found.append(f"that firmware is not the one that was judged: its {key} differs")
    return found


def about_the_aircraft(
    aircraft: Aircraft, flown: Flown, tree: Path, source: Mapping[str, Any], built: Built | None
) -> Iterator[str]:
    firmware, board = flown.run.firmware or {}, flown.run.board
    commits = [built["built_commit"] if built else source["commit"]]
    if not (built or firmware.get("uncommitted_changes")):  # the same files, under another commit
        commits.append(firmware.get("commit", ""))
    if not built and aircraft.usb_id == _NO_USB:
        commits.append(flown.commit)
    if aircraft.commit not in [commit[:10] for commit in commits]:
        what = "the firmware file" if built else tree
        yield f"the aircraft runs commit {aircraft.commit}, and {what} is at {commits[0][:10]}"
    if board is None:
        return
    ids = _usb_ids(tree)
    # A board's name may end in a label, as px4_fmu-v5_rtps does.
    expected = ids.get(board.name) or ids.get(board.name.rpartition("_")[0])
    if expected is None and board.processor in EMULATED:
        yield f"{tree} gives no USB id for {board.name}, so the aircraft's board cannot be told"
    elif aircraft.usb_id != (expected or _NO_USB):
        yield f"the run judged {board.name}, and the aircraft has {_board_in_words(aircraft, tree)}"


def describe(aircraft: Aircraft, url: str, tree: Path) -> str:
    return (
        f"The aircraft at {url} is system {aircraft.system}, with the unique id {aircraft.uid} "
        f"and {_board_in_words(aircraft, tree)}."
    )


def _board_in_words(aircraft: Aircraft, tree: Path) -> str:
    if aircraft.usb_id == _NO_USB:
        return "no USB id, as in a simulation or on a Linux board"
    names = [name for name, usb_id in _usb_ids(tree).items() if usb_id == aircraft.usb_id]
    usb_id = "{:04x}:{:04x}".format(*aircraft.usb_id)
    return f"the USB id {usb_id}, of {' or '.join(names) or 'no board in the tree'}"


def _usb_ids(tree: Path) -> dict[str, tuple[int, int]]:
    found = {}
    for path in sorted(tree.glob("boards/*/*/nuttx-config/nsh/defconfig")):
        ids = dict(re.findall(r"^CONFIG_CDCACM_(VENDOR|PRODUCT)ID=(\w+)", read_text(path), re.M))
        with suppress(KeyError, ValueError):
            found["_".join(path.parts[-5:-3])] = int(ids["VENDOR"], 0), int(ids["PRODUCT"], 0)
    return found


def _builds(run: RunVerdict, *beside: Path) -> Iterator[Built]:
    """The descriptions of all known board builds: in `beside`, in the cache, and the run's own."""
    for path in (*beside, *sorted((cache.root() / "builds").glob(f"*/{DESCRIPTION_FILE}"))):
        with suppress(InputError, ValueError, KeyError, TypeError, AttributeError):
            built = json.loads(read_text(path))
            if _board_of(built) and _as_flown(built) and built["built_commit"][:10]:
                yield built
    if run.board and run.board.source and "built_commit" in run.board.source:
        yield run.board.source | {"board": {"name": run.board.name}}


def _board_of(built: Built) -> str:
    return str(built["board"]["name"]).removesuffix("_default")


def _as_flown(build: Built) -> list[object]:
    """The source, patches and submodules that a board's build must share with the flown one."""
    pins = build.get("submodules", {}).items()
    return [
        build.get("source_sha256"),
        [patch["sha256"] for patch in build.get("patches", ())],
        {name: commit for name, commit in pins if sitl.needs_submodule(name)},
    ]
