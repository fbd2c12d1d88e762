"""Which source a checkout holds, and which a build came from. Nothing here writes to either."""

import hashlib
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.config.options import FilterName
from cbfgate.firmware import patch
from cbfgate.firmware.build import Build

_COMPILED = ("src", "msg", "platforms/posix", "platforms/common", "boards/px4/sitl")


def git(*arguments: str | Path, timeout_s: float = 120) -> str:
    env = {**os.environ, "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0"}
    try:
        done = subprocess.run(["git", *arguments], capture_output=True, env=env, timeout=timeout_s)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot run git: {error}") from None
    if done.returncode:
        raise InputError(f"git: {os.fsdecode(done.stderr).strip()}")
    return os.fsdecode(done.stdout)


def _listed(tree: Path) -> set[str]:
    """What git tracks, and new files that it does not ignore."""
    listed = git("-C", tree, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    return {name.rstrip("/") for name in listed.split("\0") if name}


def working_files(tree: Path) -> list[Path]:
    """In submodules too."""
    files = []
    for path in (tree / name for name in sorted(_listed(tree))):
        if path.is_symlink() or path.is_file():
            files.append(path)
        elif (path / ".git").exists():
            files += working_files(path)
    return files


def file_bytes(path: Path) -> bytes:
    return os.fsencode(path.readlink()) if path.is_symlink() else path.read_bytes()


def _changes(tree: Path) -> list[str]:
    status = git("-C", tree, "status", "--porcelain", "--untracked-files=normal")
    return status.splitlines()


def _contents(tree: Path, overlay: Mapping[str, bytes | None]) -> Iterator[tuple[str, bytes]]:
    """A clean submodule counts as its commit, so that checking one out changes nothing."""
    staged = git("-C", tree, "ls-files", "-z", "--stage")
    pinned = {name: c for c, name in re.findall(r"(?:^|\0)160000 (\w+) \d\t([^\0]+)", staged)}
    for name in sorted(_listed(tree) | overlay.keys()):
        path = tree / name
        if name in overlay:
            content = overlay[name]
        elif path.is_symlink() or path.is_file():
            content = file_bytes(path)
        elif (path / ".git").exists():
            head = git("-C", path, "rev-parse", "HEAD").strip()
            content = (head + (_digest(path, {}) if _changes(path) else "")).encode()
        else:
            content = pinned[name].encode() if name in pinned else None
        if content is not None:
            yield name, content


def _digest(tree: Path, overlay: Mapping[str, bytes | None]) -> str:
    digest = hashlib.sha256()
    for name, content in _contents(tree, overlay):
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()


def describe_tree(tree: Path, to_apply: FilterName | None = None) -> dict[str, Any]:
    """As it will be once `to_apply` is patched in.

    The timing patch compiles to nothing on a board, so `source_sha256` is the same with or
    without it.
    """
    if not (tree / "CMakeLists.txt").is_file() or not (tree / ".git").exists():
        raise InputError(f"{tree} is not a git checkout of PX4")
    applied = patch.applied(tree)
    overlay = patch.changes(tree, to_apply) if to_apply else {}
    if not (to_apply or applied):
        with suppress(InputError):  # a tree that takes no patch is described as it is
            overlay = patch.changes(tree, "fork")
    version = git("-C", tree, "describe", "--always", "--tags", "--abbrev=0", "--match=v[0-9]*")
    return {
        "commit": git("-C", tree, "rev-parse", "HEAD").strip(),
        "version": version.strip() if version.startswith("v") else "v0.0.0",
        "uncommitted_changes": _changes(tree),
        "patch": to_apply or applied,
        "source_sha256": _digest(tree, overlay),
    }


def describe_build(build: Build) -> dict[str, Any]:
    """The binary's hash, and the source that it was compiled from, as far as that is known."""
    recorded = build.folder / "firmware.json"  # written when an image is built
    try:
        description = json.loads(read_text(recorded)) if recorded.exists() else _source_of(build)
    except (InputError, ValueError) as error:
        description = {"source_unknown": str(error)}
    binary = hashlib.sha256(build.binary.read_bytes()).hexdigest()
    return {**description, "binary_sha256": binary}


def _source_of(build: Build) -> dict[str, Any]:
    home = re.search(
        r"^CMAKE_HOME_DIRECTORY:\w+=(.*)", read_text(build.folder / "CMakeCache.txt"), re.M
    )
    tree, built_ns = Path(home[1] if home else build.folder), build.binary.stat().st_mtime_ns
    description = describe_tree(tree)
    for path in working_files(tree):
        name = path.relative_to(tree).as_posix()
        if name.startswith(_COMPILED) and path.lstat().st_mtime_ns > built_ns:
            raise InputError(f"{path} is newer than {build.binary}; delete the binary and rebuild")
    return description


if __name__ == "__main__":  # for docker/prepare-source.sh: TREE [FILTER]
    wanted: Any = sys.argv[2] or patch.applied(Path(sys.argv[1])) or "fork"
    print(json.dumps(describe_tree(Path(sys.argv[1]), wanted)))
