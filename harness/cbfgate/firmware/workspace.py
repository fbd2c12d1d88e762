"""Our copy of the source, and whether the build folder beside it may be kept.

PX4's build misses many changes: to a Kconfig default, a CMake option, an included dialect. So the
folder outlives only the one kind that it is known to follow: an edit to code that is just compiled.
"""

import hashlib
import json
import os
import re
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.firmware import source
from cbfgate.firmware.staging import Staged

_CODE = re.compile(r"src/.*\.(c|cpp|h|hpp)")
_SCRIPT = re.compile(r"(.*/)?CMakeLists\.txt|.*\.(cmake|py|sh)")
# CMake's commands that hand a file to the compiler, and do not read it.
_ONLY_COMPILES = re.compile(
    rb"\b((px4_)?add_(library|executable|module|\w+_gtest)|target_sources)\s*\([^()]*\)"
)


class Workspace:
    def __init__(self, folder: Path, log: Path) -> None:
        self.log = log
        self.folder, self.tree, self.build = folder, folder / "source", folder / "build"
        self.configured = self.build / "cbfgate-configured"
        self._state = folder / "files.json"
        self._used = self.build / "cbfgate-used.json"

    @classmethod
    @contextmanager
    def moved(cls, own: Path, bench: Path) -> Iterator["Workspace"]:
        """PX4 writes its path into generated headers, so trees share compiled objects only if all
        are built in one place."""
        if bench.exists():  # a kill left it there
            shutil.rmtree(bench)
        own.mkdir(exist_ok=True)
        own.rename(bench)
        try:
            yield cls(bench, own.with_suffix(".log"))
        finally:
            bench.rename(own)

    def mirror(self, staged: Staged, digests: dict[str, str]) -> None:
        """Only a file whose content differs is written, since Ninja goes by modification times."""
        links = sorted(n for n, f in staged.files.items() if isinstance(f, Path) and f.is_symlink())
        state = json.dumps([staged.description["version"], sorted(digests), links])
        is_alike = self._state.exists() and self._state.read_text() == state
        if not (is_alike and self._build_follows(staged, changed := self._changed(digests))):
            self.forget_build()
            self._remove_all_but(digests.keys() - links)  # NuttX, for one, builds in its source
            changed = self._changed(digests)
        self._used.unlink(missing_ok=True)
        for name in changed:
            content = staged.read(name) or b""
            if hashlib.sha256(content).hexdigest() != digests[name]:
                raise InputError(f"{name} changed while it was being copied; build again")
            self._write(name, content, name in links)
        write_atomically(self._state, state)

    def forget_build(self) -> None:
        self._used.unlink(missing_ok=True)  # first, in case of a kill
        if self.build.exists():
            shutil.rmtree(self.build)

    def note_used(self, paths: Collection[Path]) -> None:
        """The files that the compiler has read. Only with this note is a build folder kept."""
        inside = (path.relative_to(self.tree) for path in paths if path.is_relative_to(self.tree))
        write_atomically(self._used, json.dumps(sorted(map(str, inside))))

    def used(self) -> set[str]:
        return set(json.loads(self._used.read_text()))

    def _build_follows(self, staged: Staged, changed: list[str]) -> bool:
        log = self.build / ".ninja_log"
        if not (self._used.exists() and log.exists()) or log.stat().st_mtime > time.time():
            return False  # it was cut short, or the clock was set back and no edit would look new
        used = self.used()
        for name in changed:
            if not (_CODE.fullmatch(name) and name in used and (self.tree / name).is_file()):
                return False
            # Parameters are collected from more files than the build waits for.
            if b"PARAM_DEFINE" in (self.tree / name).read_bytes() + (staged.read(name) or b""):
                return False
        names = {os.fsencode(PurePosixPath(name).name) for name in changed}
        for script in (staged.read(n) or b"" for n in staged.files if _SCRIPT.fullmatch(n)):
            if any(name in script for name in names):
                rest = _ONLY_COMPILES.sub(b"", re.sub(rb"(?m)^\s*#.*", b"", script))
                if any(re.search(rb"(?<![\w-])" + re.escape(name), rest) for name in names):
                    return False
        return True

    def _changed(self, digests: dict[str, str]) -> list[str]:
        return [name for name, digest in digests.items() if self._digest(name) != digest]

    def _digest(self, name: str) -> str | None:
        path = self.tree / name
        is_there = path.is_symlink() or path.is_file()
        return hashlib.sha256(source.file_bytes(path)).hexdigest() if is_there else None

    def _remove_all_but(self, names: Collection[str]) -> None:
        """Every link goes, so that nothing is written through an old one."""
        wanted = {self.tree / name for name in names}
        for folder, folders, files in os.walk(self.tree, topdown=False):
            for path in (Path(folder, name) for name in (*files, *folders)):
                if path.is_dir() and not path.is_symlink():
                    with suppress(OSError):  # it is not empty
                        path.rmdir()
                elif path.is_symlink() or path not in wanted:
                    path.unlink()

    def _write(self, name: str, content: bytes, is_link: bool) -> None:
        path = self.tree / name
        path.unlink(missing_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        if is_link:
            path.symlink_to(os.fsdecode(content))
        else:
            path.write_bytes(content)
            path.chmod(0o755 if content.startswith(b"#!") else 0o644)
