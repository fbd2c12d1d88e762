"""Which source a checkout holds, and which a build came from. Nothing here writes to either."""

import hashlib
import json
import os
import re
import subprocess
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
    for name in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"):  # a git hook sets them
        env.pop(name, None)
    try:
        done = subprocess.run(["git", *arguments], capture_output=True, env=env, timeout=timeout_s)
    except subprocess.TimeoutExpired:
        raise InputError(f"git: no answer within {timeout_s:g} s") from None
    except OSError as error:
        raise InputError(f"cannot run git: {error}") from None
    if done.returncode:
        raise InputError(f"git: {os.fsdecode(done.stderr).strip()}")
    return os.fsdecode(done.stdout)


def listed(tree: Path) -> set[str]:
    """What git tracks, and new files that it does not ignore."""
    names = git("-C", tree, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    return {name.rstrip("/") for name in names.split("\0") if name}


def pinned_submodules(tree: Path) -> dict[str, str]:
    """The commit of each, by path."""
    staged = git("-C", tree, "ls-files", "-z", "--stage")
    return {name: c for c, name in re.findall(r"(?:^|\0)160000 (\w+) \d\t([^\0]+)", staged)}


def require_checkout(tree: Path) -> None:
    if not (tree / "CMakeLists.txt").is_file() or not (tree / ".git").exists():
        raise InputError(f"{tree} is not a git checkout of PX4")


def working_files(tree: Path) -> list[Path]:
    """In submodules too."""
    files = []
    for path in (tree / name for name in sorted(listed(tree))):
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
    pinned = pinned_submodules(tree)
    for name in sorted(listed(tree) | overlay.keys()):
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


def describe_tree(
    tree: Path, to_apply: FilterName | None = None, must_take_patch: bool = True
) -> dict[str, Any]:
    """As it will be once `to_apply` is patched in.

    The timing patch compiles to nothing on a board, so `source_sha256` is the same with or
    without it.
    """
    require_checkout(tree)
    applied, overlay = patch.applied(tree), {}
    if to_apply or not applied:
        # A tree that takes no patch is described as it is.
        with suppress(*[] if to_apply and must_take_patch else [InputError]):
            overlay = patch.changes(tree, to_apply or "fork")
    return {
        "commit": git("-C", tree, "rev-parse", "HEAD").strip(),
        "version": _version(tree),
        "uncommitted_changes": _changes(tree),
        "patch": to_apply or applied,
        "source_sha256": _digest(tree, overlay),
    }


def _version(tree: Path) -> str:
    """PX4's build refuses a version below 1.9. Without such a tag, the modules tell the release."""
    tag = git("-C", tree, "describe", "--always", "--tags", "--abbrev=0", "--match=v[0-9]*").strip()
    found = re.match(r"v(\d+)\.(\d+)\.\d", tag)
    if found and (int(found[1]), int(found[2])) >= (1, 9):
        return tag
    return "v1.15.0" if (tree / "src/lib/heatshrink").is_dir() else "v1.14.0"


def describe_build(build: Build) -> dict[str, Any]:
    """The binary's hash, and the source that it was compiled from, as far as that is known."""
    recorded = build.folder / "firmware.json"  # by `cbfgate build`
    try:
        description = json.loads(read_text(recorded)) if recorded.exists() else _source_of(build)
    except (InputError, ValueError) as error:
        description = {"source_unknown": str(error)}
    description.pop("coverage", None)  # the verdict holds it apart
    if "compiler" not in description and (compiler := compiler_of(build.binary)):
        description["compiler"] = compiler
    binary = hashlib.sha256(build.binary.read_bytes()).hexdigest()
    return {**description, "binary_sha256": binary}


def compiler_of(binary: Path) -> str | None:
    """As an ELF file names it. The C library's start-up code comes first, and names its own."""
    from elftools.common.exceptions import ELFError
    from elftools.elf.elffile import ELFFile

    try:
        with binary.open("rb") as file:
            section = ELFFile(file).get_section_by_name(".comment")
            notes = section.data().decode(errors="replace").split("\0") if section else []
    except (OSError, ELFError):
        return None
    named = [note for note in notes if "clang" in note] or [n for n in notes if "GCC" in n]
    return " ".join(named[-1].split()) if named else None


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
