"""Temporary folders that PX4 can work in, and that go even when their process is terminated."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_in_use: set[Path] = set()


@contextmanager
def scratch_folder(prefix: str = "cbfgate-") -> Iterator[Path]:
    """A temporary folder. A TMPDIR with a space or the like is passed over for /tmp, since PX4's
    start-up script cannot bear one in a path."""
    is_plain = re.fullmatch(r"[\w@%+=/.-]+", tempfile.gettempdir(), re.ASCII)
    _in_use.add(folder := Path(tempfile.mkdtemp(prefix=prefix, dir=None if is_plain else "/tmp")))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _in_use.discard(folder)


def remove_all() -> None:
    """Removes every scratch folder, for a process that is about to end without unwinding."""
    for folder in list(_in_use):
        shutil.rmtree(folder, ignore_errors=True)
