"""Opens a PX4 log, packed or not."""

import contextlib
import gzip
import io
import lzma
import struct
import zlib
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_up_to

MAX_LOG_BYTES = 2**30
_HEADER_BYTES = 16
_OPENERS: dict[str, Any] = {".xz": lzma.open, ".gz": gzip.open}


def is_log(path: Path) -> bool:
    return ".ulg" in (suffix.lower() for suffix in path.suffixes[-2:]) and not path.is_dir()


def open_log(path: Path, topics: list[str]) -> tuple[Any, bool]:
    """A `pyulog.ULog` with those topics, and whether the file ends in the middle of a message."""
    from pyulog import ULog

    too_large = InputError(f"{path} is larger than the limit of {MAX_LOG_BYTES >> 20} MiB")
    try:
        if path.stat().st_size > MAX_LOG_BYTES:
            raise too_large
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
            data = read_up_to(file, MAX_LOG_BYTES + 1)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None
    if len(data) > MAX_LOG_BYTES:
        raise too_large
    if not data.startswith(b"ULog"):
        raise InputError(f"{path} is not a ULog file")
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            return ULog(io.BytesIO(data), topics), _is_cut(data)
    except Exception as error:  # the parser raises whatever a damaged file leads it to
        raise InputError(f"{path} is a damaged ULog file: {error!r}") from None


def _is_cut(data: bytes) -> bool:
    size, offset = struct.Struct("<H"), _HEADER_BYTES
    while offset + 3 <= len(data):
        offset += 3 + size.unpack_from(data, offset)[0]
    return offset != len(data)
