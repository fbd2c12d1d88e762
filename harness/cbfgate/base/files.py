"""Reading text as people save it, and writing results so that a kill never leaves half a file."""

import codecs
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from cbfgate.base.errors import InputError

MAX_TEXT_BYTES = 32 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_up_to(file: IO[bytes], count: int) -> bytes:
    """Reads up to `count` bytes. `file.read(count)` would reserve them all for a short file."""
    pieces = []
    while piece := file.read(min(count, 2**20)):
        pieces.append(piece)
        count -= len(piece)
    return b"".join(pieces)


def read_bytes(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = read_up_to(file, max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes >> 20} MiB")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def decode(data: bytes) -> str:
    """The text of UTF-8, -16 or -32 bytes, with any line ending. Other bytes become U+FFFD: they
    may stand in a comment, but can never form a name or a number."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        width = "32" if b"\0\0" in data[:4] else "16"
        encoding = f"utf-{width}-be" if data[0] == 0 else f"utf-{width}-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def write_atomically(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked_folder(path: Path) -> Iterator[None]:
    """Makes a folder for results, which one command at a time may write to."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"cannot write results to {path}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is using {path}; pass another --out") from None
        if not any(path.iterdir()):  # results inside a checkout are no edit to its source
            (path / ".gitignore").write_text("*\n")
        yield
    finally:
        os.close(lock)


def last_lines(path: Path, count: int = 12) -> str:
    """The last lines of a log, indented to quote in a message. Repeats are left out, since the
    authors' filter prints its solver's banner at every call."""
    try:
        lines = list(dict.fromkeys(path.read_text(errors="replace").splitlines()))
    except OSError:
        return ""
    return "\n".join(f"  | {line}" for line in lines[-count:])
