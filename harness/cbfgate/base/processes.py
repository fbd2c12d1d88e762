"""Child processes that cannot outlive the harness, even when it is killed with SIGKILL."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

# Reads a pipe that only the harness holds. However the harness ends, the pipe closes.
_GUARD = 'trap "" INT TERM; read -r _; kill -s KILL 0'


class Child:
    """A command in a process group of its own, led by a guard. Nothing is ever killed by name."""

    def __init__(
        self,
        command: Sequence[str | Path],
        log: Path | None,
        cwd: Path | None = None,
        env: Mapping[str, str] | None = None,
        pass_fds: Sequence[int] = (),
        talk: int | None = None,
    ) -> None:
        """Starts the command. `talk` is a socket for its standard input and output; its errors
        still go to the log."""
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            **_join_group(0),
        )
        try:
            with (log or Path(os.devnull)).open("ab") as output:
                self._process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL if talk is None else talk,
                    stdout=output if talk is None else talk,
                    stderr=output,
                    cwd=cwd,
                    env=env,
                    pass_fds=pass_fds,
                    **_join_group(self._guard.pid),
                )
        except BaseException:
            self._guard.communicate()
            raise

    @property
    def pid(self) -> int:
        return self._process.pid

    def exit_code(self) -> int | None:
        return self._process.poll()

    def describe_exit(self) -> str:
        code = self._process.returncode
        return f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"

    def wait(self) -> int:
        return self._process.wait()

    def stop(self, grace_s: float = 0.0) -> None:
        """Interrupts the group, waits up to `grace_s` for the command, then kills what is left."""
        if self._guard.returncode is not None:
            return
        try:
            if grace_s and self.exit_code() is None:
                os.killpg(self._guard.pid, signal.SIGINT)
                deadline = time.monotonic() + grace_s
                while self.exit_code() is None and time.monotonic() < deadline:
                    time.sleep(0.01)
        finally:
            # The guard is not yet reaped, so its id cannot belong to anyone else.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()
            self._process.wait()


def _join_group(group: int) -> dict[str, Any]:
    if sys.version_info >= (3, 11):
        return {"process_group": group}
    return {"preexec_fn": lambda: os.setpgid(0, group)}


def run_logged(
    command: Sequence[str | Path],
    log: Path,
    on_line: Callable[[str], None],
    cwd: Path | None = None,
    env: Mapping[str, str] | None = None,
) -> int:
    """Appends the command's output to `log`, and hands over each line as it comes."""
    log.touch()
    with log.open("rb") as output:
        output.seek(0, os.SEEK_END)
        child, unread, code = Child(command, log, cwd, env), b"", None
        try:
            while code is None:
                time.sleep(0.05)
                code = child.exit_code()
                *lines, unread = (unread + output.read()).split(b"\n")
                for line in lines:
                    on_line(line.decode(errors="replace"))
        finally:
            child.stop(1.0)
    return code
