"""Which lines of a firmware are the fork's own, as far as its git history tells."""

import os
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path, PurePosixPath
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.firmware.source import git

CODE = re.compile(r"(src|platforms)/(?!.*(?i:test\.|/tests?/)).*\.(cpp|hpp|h)")
FORK_KEY = "fork"  # in the description of staged files, until the probes are planted
_LICENCE = re.compile(r"(?i)(licen[sc]e|copying)(\.\w+)?")


@dataclass(frozen=True)
class ForkChanges:
    base: str  # the commit that the fork started from
    before: dict[str, bytes]  # each file that differs, as it was then; empty if it is new

    def lines(self, name: str, content: bytes) -> set[int]:
        """The new or changed lines of `content`, counted from 1. Indentation is no change."""
        if name not in self.before:
            return set()
        old, new = (
            [line.strip() for line in text.split(b"\n")] for text in (self.before[name], content)
        )
        edits = SequenceMatcher(None, old, new).get_opcodes()
        return {
            n + 1 for kind, *_, first, end in edits if kind != "equal" for n in range(first, end)
        }


def changes_of_the_fork(
    tree: Path, header: str, is_wanted: Callable[[str], bool], since: str | None = None
) -> ForkChanges | None:
    """What the fork changed in the wanted files, or None if the history does not reach back to
    before the filter. `header` is the file that declares the filter."""
    base = _commit(tree, since) if since else _where_the_fork_began(tree, header)
    if not base:
        if since:
            raise InputError(f"--since: {tree} has no commit {since}")
        return None
    listed = git("-C", tree, "diff", "--name-only", "--no-renames", "-z", base, "--")
    listed += git("-C", tree, "ls-files", "-z", "--others", "--exclude-standard")
    names = [name for name in listed.split("\0") if is_wanted(name) and (tree / name).is_file()]
    return ForkChanges(base, {name: _content(tree, base, name) for name in names})


def changed_lines(
    tree: Path, header: str, names: Collection[str], read: Callable[[str], bytes | None]
) -> dict[str, Any]:
    """The fork's own lines of code, by file. A history that does not reach back to PX4 still
    tells some of them. A library that was copied in, with its licence, is not the fork's own."""
    paths = map(PurePosixPath, names)
    libraries = tuple(f"{path.parent}/" for path in paths if _LICENCE.fullmatch(path.name))

    def is_wanted(name: str) -> bool:
        return bool(CODE.fullmatch(name)) and name in names and not name.startswith(libraries)

    changes = changes_of_the_fork(tree, header, is_wanted)
    if not (has_history := changes is not None):
        oldest = git("-C", tree, "rev-list", "--max-parents=0", "--first-parent", "HEAD").strip()
        changes = changes_of_the_fork(tree, header, is_wanted, oldest)
    lines = {n: sorted(changes.lines(n, read(n) or b"")) for n in changes.before} if changes else {}
    return {"has_history": has_history, "lines": lines}


def _where_the_fork_began(tree: Path, header: str) -> str:
    """The commit before the one that added the filter, or a PX4 release merged in since."""
    added = git("-C", tree, "log", "--diff-filter=A", "--format=%H", "--", header).split()
    if not (base := _commit(tree, f"{added[-1]}^" if added else "HEAD")):
        return ""
    later = ("tag", "--list", "v[0-9]*", "--merged=HEAD", f"--contains={base}", "--sort=-v:refname")
    releases = (tag for tag in git("-C", tree, *later).split() if not _content(tree, tag, header))
    return _commit(tree, next(releases, base))


def _commit(tree: Path, name: str) -> str:
    with suppress(InputError):
        asked = ("rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}")
        return git("-C", tree, *asked).strip()
    return ""


def _content(tree: Path, commit: str, name: str) -> bytes:
    if not git("-C", tree, "--literal-pathspecs", "ls-tree", commit, "--", name):
        return b""
    return os.fsencode(git("-C", tree, "cat-file", "blob", f"{commit}:{name}"))
