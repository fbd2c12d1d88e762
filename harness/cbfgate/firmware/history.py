"""A git history for our copy of the source, since PX4's build asks git for its version."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from cbfgate.firmware.target import NUTTX

# With a fixed author and date, a commit depends on its message alone.
_AUTHORSHIP = {
    f"GIT_{role}_{key}": value
    for role in ("AUTHOR", "COMMITTER")
    for key, value in (("NAME", "cbfgate"), ("EMAIL", "cbfgate@localhost"), ("DATE", "@0 +0000"))
}


def give_history(tree: Path, version: str, content_sha256: str) -> str:
    """Returns the commit that the firmware will report: the same for the same content."""
    if (tree / NUTTX).is_dir():
        _commit(tree / NUTTX, "nuttx-0.0.0", "copy")  # only `ver` shows it
    tag = re.match(r"v\d+\.\d+\.\d+", version)
    commit = _commit(tree, tag[0] if tag else version, content_sha256)
    listing = tree / ".gitmodules"
    text = listing.read_text(errors="replace") if listing.exists() else ""
    for path in re.findall(r"^\s*path\s*=\s*((?:src|platforms)/\S+)", text, re.M):
        if (tree / path).is_dir() and not (tree / path / ".git").exists():  # the build wants one
            (tree / path / ".git").write_text(f"gitdir: {tree / '.git'}\n")
    return commit


def bare_environment() -> dict[str, str]:
    """Nothing of the user's shell or git settings may change what is compiled."""
    git = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "GIT_ALLOW_PROTOCOL": ""}
    folders = [os.defpath, str(Path(shutil.which("git") or "/usr/bin/git").parent)]
    return git | {"PATH": os.pathsep.join(folders), "LC_ALL": "C.UTF-8"}


def _commit(tree: Path, tag: str, message: str) -> str:
    """A new repository has a new HEAD, which is what makes PX4 read its version again."""
    marker, env = tree / ".git" / f"cbfgate-{tag}-{message}", bare_environment() | _AUTHORSHIP
    if not marker.exists():
        shutil.rmtree(tree / ".git", ignore_errors=True)
        start = ("-c", "init.defaultBranch=master", "init", "-q", "--template=")
        for command in (start, ("commit", "-q", "--allow-empty", "-m", message), ("tag", tag)):
            subprocess.run(["git", *command], cwd=tree, env=env, check=True)
        marker.touch()
    return subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=tree, env=env).decode().strip()
