"""What git says about a firmware checkout. Nothing here writes to it."""

import hashlib
import json
import os
import re
import subprocess
from pathlib import Path
from typing import Any

from cbfgate.errors import InputError
from cbfgate.files import read_text
from cbfgate.rigs.px4.build import Build


def git(*arguments: str | Path, timeout_s: float = 120) -> str:
    env = {**os.environ, "GIT_OPTIONAL_LOCKS": "0", "GIT_TERMINAL_PROMPT": "0"}
    try:
        done = subprocess.run(["git", *arguments], capture_output=True, env=env, timeout=timeout_s)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot run git: {error}") from None
    if done.returncode:
        raise InputError(f"git: {os.fsdecode(done.stderr).strip()}")
    return os.fsdecode(done.stdout)


def working_files(tree: Path) -> list[Path]:
    """Tracked files, and new ones that git does not ignore, in submodules too."""
    listed = git("-C", tree, "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    files = []
    for path in sorted({tree / name for name in listed.split("\0") if name}):
        if path.is_symlink() or path.is_file():
            files.append(path)
        elif (path / ".git").exists():
            files += working_files(path)
    return files


def describe_tree(tree: Path) -> dict[str, Any]:
    if not (tree / "CMakeLists.txt").is_file() or not (tree / ".git").exists():
        raise InputError(f"{tree} is not a git checkout of PX4")
    version = git("-C", tree, "describe", "--always", "--tags", "--abbrev=0", "--match=v[0-9]*")
    return {
        "commit": git("-C", tree, "rev-parse", "HEAD").strip(),
        "version": version.strip() if version.startswith("v") else "v0.0.0",
        "uncommitted_changes": bool(git("-C", tree, "status", "--porcelain")),
    }


def describe_build(build: Build) -> dict[str, Any]:
    """The binary's hash, and the commit that it was compiled from."""
    description: dict[str, Any] = {}
    recorded = build.folder / "firmware.json"  # written when an image is built
    header = build.folder / "src" / "lib" / "version" / "build_git_version.h"
    if recorded.exists():
        description = json.loads(read_text(recorded))
    elif header.exists() and (
        commit := re.search(r'PX4_GIT_VERSION_STR "(\w+)"', read_text(header))
    ):
        description = {"commit": commit[1]}
    return description | {"binary_sha256": hashlib.sha256(build.binary.read_bytes()).hexdigest()}
