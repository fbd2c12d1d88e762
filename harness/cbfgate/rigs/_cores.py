"""The cores that this process had before a flight was pinned to one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_ALL = os.sched_getaffinity(0)


@contextmanager
def on_every_core() -> Iterator[None]:
    """For starting a process that runs beside the flight, and not in turns with it."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _ALL)
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)
