"""Whole runs as pieces of work, for this machine's cores or a Dask cluster."""

import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import Child
from cbfgate.verdict.run import BAD_INPUT, FILE_NAME, RunVerdict

_CONNECT_S = 10


@contextmanager
def dask_pool(address: str) -> Iterator[tuple[Executor, int]]:
    """An executor on the Dask cluster at that address, and the number of its workers' threads."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install cbfgate with its `cluster` extra"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not (threads := sum(client.nthreads().values())):
            raise InputError(f"the scheduler at {address} has no workers")
        yield client.get_executor(pure=False), threads


def run_apart(
    arguments: Sequence[str],
    out: Path,
    cwd: Path,
    variables: Mapping[str, str] | None = None,
    children: set[Child] | None = None,
) -> RunVerdict:
    """`cbfgate run` in a process of its own, which is among `children` while it runs."""
    if not cwd.is_dir():
        raise InputError(f"a worker has no folder {cwd}; give each the same files at the same path")
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PX4_", "CBFGATE_PX4"))}
    command = [sys.executable, "-m", "cbfgate", "run", *arguments, "--out", str(out)]
    children = set() if children is None else children
    with tempfile.NamedTemporaryFile(prefix="cbfgate-") as log:
        children.add(child := Child(command, Path(log.name), cwd, env | dict(variables or {})))
        try:
            code = child.wait()
        finally:
            children.discard(child)
            child.stop()
        run = RunVerdict.load(out) if (out / FILE_NAME).exists() else None
        if code < 0 or run is None or not run.flights:
            kind = InputError if code == BAD_INPUT else RigError
            raise kind(f"the gate could not fly:\n{last_lines(Path(log.name))}")
    return run
