"""PX4's own parameter file, which `param save` writes and the SD card keeps as a backup."""

from pathlib import Path

import numpy as np

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_bytes
from cbfgate.config.parameter_text import Entry

_FIRST_TYPES = (b"\x01", b"\x10", b"\x12")  # a double and the two integers; no text has them there


def is_bson(path: Path) -> bool:
    return read_bytes(path)[4:5] in _FIRST_TYPES


def read_bson(path: Path) -> list[Entry]:
    import bson  # slow to load

    data = read_bytes(path)
    # Flash storage pads the document, and older releases leave its size at 0.
    size = int.from_bytes(data[:4], "little") or len(data)
    try:
        values = bson.decode(size.to_bytes(4, "little") + data[4:size])
    except bson.InvalidBSON:
        raise InputError(f"{path} is a parameter file of PX4's, but damaged or cut short") from None
    # PX4 holds a float, and writes it as a double.
    return [
        Entry(k, str(np.float32(v)) if isinstance(v, float) else str(v), str(path))
        for k, v in values.items()
    ]
