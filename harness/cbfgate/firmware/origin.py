"""Where firmware comes from: the user's working tree, or a commit fetched into the cache."""

import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from posixpath import normpath
from typing import Any

from cbfgate.base import cache
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.firmware.sitl import needs_submodule
from cbfgate.firmware.source import describe_tree, git, pinned_submodules

DEFAULT_PX4_REPO = "https://github.com/ntnu-arl/PX4-Autopilot.git"
DEFAULT_PX4_REF = "338fb51f60f0c9952b65415fb0b5033047ba2ca1"
_PROBE_S, _FETCH_S = 10, 3600
_COMPLETE = ".git/cbfgate-complete"


@dataclass(frozen=True)
class Origin:
    """The firmware's source: either the checkout `tree`, or `repository` at `ref`."""

    tree: Path | None = None
    repository: str = DEFAULT_PX4_REPO
    ref: str = DEFAULT_PX4_REF
    is_named: bool = False

    @classmethod
    def from_environment(cls, tree: Path | None = None) -> "Origin":
        folder, repository, ref = (os.environ.get(f"PX4_{k}") for k in ("DIR", "REPO", "REF"))
        if folder and not tree and (repository or ref):
            raise InputError("set either PX4_DIR, or PX4_REPO and PX4_REF, and not both")
        if tree or folder:
            return cls(Path(tree or folder or "").expanduser().resolve(), is_named=True)
        if repository and not _is_default(repository):
            return cls(None, repository, ref or "HEAD", True)
        return cls(None, DEFAULT_PX4_REPO, ref or DEFAULT_PX4_REF, bool(repository or ref))

    def __str__(self) -> str:
        return str(self.tree or f"{without_secrets(self.repository)} at {self.ref}")

    @property
    def lineage(self) -> str:
        """A name for this source that stays the same from one commit or edit to the next."""
        return str(self.tree or self.repository)

    @property
    def is_default(self) -> bool:
        """Whether the source is the authors' v1.15 fork, or a clone of it."""
        return _is_default(_remote_of(self.tree) if self.tree else self.repository)

    def why_unreachable(self) -> str | None:
        """Why the repository cannot be reached, or None if it can. The repository is not asked if
        the source is a checkout, or a commit in the cache."""
        if self.tree or _is_complete(cache.entry("sources", self.repository, self.ref)):
            return None
        try:
            git("ls-remote", "--", self.repository, "HEAD", timeout_s=_PROBE_S)
        except InputError as error:
            return re.sub(
                r"^git: (fatal: )?(unable to access \S+ )?", "", str(error).splitlines()[0]
            )
        return None

    def checkout(self, show: Show) -> Path:
        return self.tree or fetch(self.repository, self.ref, "", show)


def require_source(flown: Mapping[str, Any], named: Origin, what: str) -> None:
    """Refuses a finished build or image that was not made from the named source as it is now."""
    if "source_unknown" in flown:
        raise InputError(f"the source of {what} is unknown: {flown['source_unknown']}")
    if named.tree:
        wanted = describe_tree(named.tree, flown.get("patch"), must_take_patch=False)
        is_same = flown.get("source_sha256") == wanted["source_sha256"]
    else:
        is_same = flown.get("commit") == resolve(named.repository, named.ref)
        is_same &= not flown.get("uncommitted_changes")
    if not is_same:
        raise InputError(f"{what} was not made from {named} as it is now; name only one of them")


def without_secrets(text: str) -> str:
    return re.sub(r"(?<=://)[^/@\s]+@", "", text)


def resolve(repository: str, ref: str) -> str:
    """The commit that `ref` names now. A branch moves, so nothing may be cached under its name."""
    if re.fullmatch(r"[0-9a-f]{40}", ref):
        return ref
    if local := _local(repository):
        with suppress(InputError):
            return git("-C", local, "rev-parse", "--verify", "-q", f"{ref}^{{commit}}").strip()
    names = (f"refs/tags/{ref}^{{}}", f"refs/tags/{ref}", f"refs/heads/{ref}", ref)
    listed = git("ls-remote", "--", repository, *names)
    commits = {name: commit for commit, name in map(str.split, listed.splitlines())}
    for name in names:
        if name in commits:
            return commits[name]
    raise InputError(
        f"{without_secrets(repository)} has no branch or tag {ref}; a commit needs all 40 digits"
    )


def fetch(repository: str, ref: str, place: str, show: Show) -> Path:
    """Fetches one commit with no history into the cache, and returns its folder. `place` is its
    path within PX4, which is empty for PX4 itself."""
    commit = resolve(repository, ref)
    folder = cache.entry("sources", repository, commit)
    with cache.working_on(folder, show):
        if not _is_complete(folder):
            _fetch_whole(folder, repository, commit, show)
        if place:
            fetch_submodules(folder, place, show)
    return folder


def fetch_submodules(folder: Path, place: str, show: Show, skipped: tuple[str, ...] = ()) -> None:
    """Fetches the submodules that SITL needs, into a checkout in the cache."""
    for name, commit in pinned_submodules(folder).items():
        inner = f"{place}/{name}".lstrip("/")
        if not needs_submodule(inner):
            continue
        if not _is_complete(folder / name):
            discard(folder / name)  # a kill may have left a part of it
            if inner not in skipped:
                try:
                    _fetch_whole(folder / name, submodule_url(folder, name), commit, show)
                except InputError as error:
                    raise InputError(
                        f"cannot fetch the submodule {inner}: {error}\nName another commit or "
                        "address for it under [build.submodules] in cbfgate.toml"
                    ) from None
        if inner not in skipped:
            fetch_submodules(folder / name, inner, show)


def discard(folder: Path) -> None:
    """Leaves the folder empty, as git leaves a submodule that is not checked out."""
    (folder / _COMPLETE).unlink(missing_ok=True)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)


def submodule_url(tree: Path, name: str) -> str:
    modules = ("config", "-f", tree / ".gitmodules")
    listed = git(*modules, "--get-regexp", r"\.path$") if (tree / ".gitmodules").exists() else ""
    key = re.search(rf"^(.*)\.path {re.escape(name)}$", listed, re.M)
    if not key:
        raise InputError(f"{tree / '.gitmodules'} has no address for {name}")
    url = git(*modules, "--get", f"{key[1]}.url").strip()
    if url.startswith(("./", "../")):
        scheme, separator, rest = (_remote_of(tree) or str(tree)).rpartition("://")
        url = scheme + separator + normpath(f"{rest}/{url}")
    return url


def _fetch_whole(folder: Path, url: str, commit: str, show: Show) -> None:
    discard(folder)
    try:
        _fetch_into(folder, url, commit, show)
        # A checkout can succeed without a file whose content the repository lacks.
        if missing := git("-C", folder, "ls-files", "--deleted").splitlines():
            raise InputError(
                f"{without_secrets(url)} at {commit[:12]} lacks the content of {missing[0]}"
                + (f" and {len(missing) - 1} more" if len(missing) > 1 else "")
            )
        write_atomically(folder / _COMPLETE, _state(folder))
    except InputError:
        discard(folder)
        raise


def _fetch_into(folder: Path, url: str, commit: str, show: Show) -> None:
    show(f"fetching {without_secrets(url)} at {commit[:12]}")
    git("init", "-q", folder)
    here = ("-C", folder)
    local = _local(url)
    git(*here, "config", "remote.origin.url", str(local or url))
    if local:  # borrowing its objects copies nothing, and works for a partial clone too
        objects = local / git("-C", local, "rev-parse", "--git-path", "objects").strip()
        (folder / ".git/objects/info/alternates").write_text(f"{objects}\n")
        if (objects.parent / "shallow").exists():
            shutil.copy(objects.parent / "shallow", folder / ".git")
    else:
        _download(folder, url, commit)
    try:
        git(*here, "cat-file", "-e", f"{commit}^{{commit}}")
    except InputError:
        raise InputError(f"{without_secrets(url)} has no commit {commit}") from None
    # Recorded flights are the largest files, and no build reads them.
    git(*here, "sparse-checkout", "set", "--no-cone", "/*", "!*.tlog", "!*.ulg")
    git(*here, "checkout", "-q", "--detach", commit)


def _download(folder: Path, url: str, commit: str) -> None:
    # The forks name public submodules by ssh addresses, which need a key.
    public = re.sub(r"^(ssh://)?git@github\.com[:/]", "https://github.com/", url)
    tries = [["--depth=1", "--", address, commit] for address in dict.fromkeys((public, url))]
    tries.append(["--", url, "+refs/heads/*:refs/remotes/origin/*"])  # for an older server
    for arguments in tries:
        try:
            git("-C", folder, "fetch", "-q", "--no-tags", *arguments, timeout_s=_FETCH_S)
            return
        except InputError as error:
            failure = without_secrets(str(error))
    raise InputError(f"cannot fetch {without_secrets(url)}: {failure}")


def _local(url: str) -> Path | None:
    path = git("ls-remote", "--get-url", "--", url).strip().removeprefix("file://")
    is_repository = (Path(path) / ".git").exists() or (Path(path) / "objects").is_dir()
    return Path(path).resolve() if is_repository else None


def _remote_of(tree: Path) -> str:
    return git("-C", tree, "config", "--default=", "--get", "remote.origin.url").strip()


def _is_complete(folder: Path) -> bool:
    """Whether a checkout in the cache was fetched whole, and has not changed since."""
    try:
        return (folder / _COMPLETE).read_text() == _state(folder)
    except (OSError, InputError):
        return False


def _state(folder: Path) -> str:
    """The checkout's `git status`. Just after a fetch it is empty, unless a file's line endings
    differ from what its attributes ask for."""
    return git("-C", folder, "status", "--porcelain", "--ignore-submodules=all")


def _is_default(url: str) -> bool:
    return bool(re.search(r"github\.com[:/]ntnu-arl/px4-autopilot(\.git)?/?$", url, re.I))
