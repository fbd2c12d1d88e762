"""The cores that this process had before a flight was pinned to one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_ALL = os.sched_getaffinity(0)


@contextmanager
def on_every_core() -> Iterator[None]:
    """Lifts the pinning to one core, to start a process that runs in parallel with the flight."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _ALL)
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)
