"""The user's cache: toolchains, sources and builds. All of it can be deleted at any time."""

import fcntl
import hashlib
import json
import os
import re
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfgate.base.errors import InputError

Show = Callable[[str], None]
_KEPT_S = 14 * 86400


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def root() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("CBFGATE_CACHE") or home / "cbfgate").expanduser().resolve()


def entry(kind: str, *identity: object) -> Path:
    """The folder for whatever `identity` describes. It need not exist."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode())
    return root() / kind / digest.hexdigest()[:16]


@contextmanager
def working_on(folder: Path, show: Show) -> Iterator[None]:
    """Locks a cache entry, so that one process at a time makes it. Afterwards, others of its kind
    are deleted if they have gone two weeks without use."""
    if re.search(r"[^\w@%+=/.-]", str(folder), re.ASCII):
        raise InputError(
            f"PX4 cannot be built under {root()}: set CBFGATE_CACHE to a path of plain letters, "
            "with no space"
        )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        lock = folder.with_suffix(".lock").open("w")
    except OSError as error:
        raise InputError(f"cannot write to {root()}: {error.strerror}; set CBFGATE_CACHE") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            show(f"waiting for another cbfgate, which is working on {folder}")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    for other in folder.parent.glob("*.lock"):
        with suppress(FileNotFoundError):
            if time.time() - other.stat().st_mtime > _KEPT_S:
                shutil.rmtree(other.with_suffix(""), ignore_errors=True)
                other.with_suffix(".log").unlink(missing_ok=True)
                other.unlink()


def mark_used(folder: Path) -> None:
    with suppress(OSError):  # an image's cache is read-only
        os.utime(folder.with_suffix(".lock"))
