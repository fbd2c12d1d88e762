"""Runs a command in a container with no network and no privileges, and always removes it."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import docker
from docker.types import Mount
from docker.utils.socket import frames_iter

from cbfgate.base.errors import RigError

LABEL = "org.cbfgate.run"
# Only we hold the container's standard input. However we end it closes, the command is stopped,
# and the engine removes the container.
_UNTIL_INPUT_ENDS = (
    'exec 3<&0; (read -r _ <&3; kill -TERM $$; sleep 8; kill -KILL $$) & exec "$@" </dev/null'
)


def run(
    client: Any,
    image: str,
    command: Sequence[str],
    *,
    readable: Iterable[Path],
    writable: Path,
    environment: Mapping[str, str],
    write: Callable[[bytes], object],
) -> int:
    """Runs the command in the image, and returns its exit code. Paths are mounted where they are on
    the host, so that they mean the same on both sides."""
    writable = writable.resolve()
    wanted = {path.absolute() for path in readable}
    outermost = (p for p in wanted if not {*p.parents} & wanted and writable not in p.parents)
    sources = dict.fromkeys(outermost, True) | {writable: False}
    mounts = [
        Mount(str(path), str(path.resolve()), "bind", read_only=flag)
        for path, flag in sources.items()
    ]
    # A rootless engine maps the container's root to the caller.
    is_rootless = any("rootless" in option for option in client.info().get("SecurityOptions") or ())
    container = client.create_container(
        image,
        ["sh", "-c", _UNTIL_INPUT_ENDS, "sh", *command],
        user="0:0" if is_rootless else f"{os.getuid()}:{os.getgid()}",
        working_dir=str(Path.cwd()),
        environment=dict(environment),
        stdin_open=True,
        labels=[LABEL],
        use_config_proxy=False,
        host_config=client.create_host_config(
            mounts=mounts,
            network_mode="none",
            cap_drop=["ALL"],
            security_opt=["no-new-privileges"],
            auto_remove=True,
            init=True,
        ),
    )
    try:
        return _follow(client, container, write)
    finally:
        with suppress(docker.errors.APIError):  # the engine may have been quicker
            client.remove_container(container, force=True)


def _follow(client: Any, container: Any, write: Callable[[bytes], object]) -> int:
    streams = dict.fromkeys(("stdin", "stdout", "stderr", "stream"), 1)
    outcome: dict[str, Any] = {}

    def wait() -> None:  # from before the start, because the exit code goes with the container
        with suppress(docker.errors.DockerException, OSError):
            outcome.update(client.wait(container, timeout=None, condition="removed"))

    def relay() -> None:
        for _, data in frames_iter(attachment, tty=False):
            write(data)

    with client.attach_socket(container, streams) as attachment:
        # A flight may be silent for longer than an API call. Over TLS, this is the socket itself.
        getattr(attachment, "_sock", attachment).settimeout(None)
        threads = [threading.Thread(target=job, daemon=True) for job in (wait, relay)]
        for thread in threads:
            thread.start()
        client.start(container)
        try:
            threads[0].join()
        except KeyboardInterrupt:  # lets the run inside write its verdict
            with suppress(docker.errors.APIError):
                client.kill(container, signal.SIGTERM)
            threads[0].join(10)
        threads[1].join(2)
    if "StatusCode" not in outcome:
        raise RigError("the container ended without an exit code")
    return int(outcome["StatusCode"])
