"""Sharing a machine between flights: names that only one flight can hold, and a core for each."""

import os
import socket
from contextlib import ExitStack
from pathlib import Path


def claim(name: str, cleanup: ExitStack) -> bool:
    """Holds a name in Linux's abstract socket space, which the kernel frees however we end."""
    holder = socket.socket(socket.AF_UNIX)
    try:
        holder.bind(f"\0cbfgate-{name}")
    except OSError:
        holder.close()
        return False
    cleanup.enter_context(holder)
    return True


def keep_to_one_core(cleanup: ExitStack) -> None:
    """Pins this thread, and what it starts from now on, to a core that no other flight has.

    In lockstep only one thread works at a time, and waking another core for each hand-over can
    take longer than the work. With no free core, nothing is pinned.
    """
    allowed = os.sched_getaffinity(0)
    current = int(Path("/proc/thread-self/stat").read_text().rpartition(")")[2].split()[36])
    for core in sorted(allowed, key=lambda core: core != current):
        if claim(f"core-{core}", cleanup):
            os.sched_setaffinity(0, {core})
            cleanup.callback(os.sched_setaffinity, 0, allowed)
            return
