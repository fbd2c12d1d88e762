"""The compiler cache, and the one change that it cannot see.

ccache checks the files that an object was compiled from. It does not notice a new file that would
now be included in place of one of them, or that `__has_include` would now find.
"""

import json
import re
import shutil
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from cbfgate.base.files import write_atomically

_ASKED_FOR = re.compile(rb'__has_include\w*\s*\(\s*[<"](?:[^>"]*/)?([^>"]+)')


class ObjectCache:
    """ccache's folder, with a record of which file names some of the trees that filled it had, and
    others lacked."""

    def __init__(self, folder: Path, names: Collection[str]) -> None:
        self.folder, self._record, self._names = folder, folder / "names.json", set(names)
        if not self._record.exists():
            self.empty()
        always, ever = map(set, json.loads(self._record.read_text()))
        self._note(always & self._names, ever | self._names)

    def may_have_misled(self, tree: Path, used: Collection[Path]) -> bool:
        """Whether the cache may have given a stale object, because a file has come or gone. `used`
        are the files that the build's objects are said to come from."""
        new = [tree / name for name in self._varying & self._names]
        by_name: dict[str, set[Path]] = {}
        for path in used:
            by_name.setdefault(path.name, set()).add(path)
        if any(by_name.get(path.name, set()) - {path} for path in new):
            return True
        varying = {PurePosixPath(name).name.encode(errors="replace") for name in self._varying}
        return bool(varying) and any(
            varying.intersection(_ASKED_FOR.findall(path.read_bytes()))
            for path in used
            if path.is_file()
        )

    def empty(self) -> None:
        self._record.unlink(missing_ok=True)
        if self.folder.exists():
            shutil.rmtree(self.folder)
        self.folder.mkdir(parents=True)
        self._note(self._names, self._names)

    def _note(self, always: set[str], ever: set[str]) -> None:
        self._varying = ever - always
        write_atomically(self._record, json.dumps([sorted(always), sorted(ever)]))
