"""The connection to a Docker engine."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import docker
from requests import RequestException

from cbfgate.base.errors import RigError

_PING_TIMEOUT_S = 5
_CALL_TIMEOUT_S = 600


def connect() -> Any:
    """Connects to the Docker engine, and returns the SDK's low-level client."""
    try:
        client = docker.from_env(timeout=_PING_TIMEOUT_S).api
        client.ping()
    except (docker.errors.DockerException, OSError, ValueError) as error:
        if re.search("SSL|TLS|certificate", str(error)):
            cause = str(error).rpartition("Caused by ")[2]
            raise RigError(
                f"TLS to the Docker engine fails; see DOCKER_CERT_PATH: {cause}"
            ) from None
        if "Permission" in str(error):
            raise RigError("the Docker engine refuses you; join the docker group") from None
        raise RigError(
            "no Docker engine answers; install and start Docker, or set DOCKER_HOST"
        ) from None
    client.timeout = _CALL_TIMEOUT_S
    return client


def problem() -> str | None:
    try:
        connect().close()
    except RigError as error:
        return str(error)
    return None


@contextmanager
def session() -> Iterator[Any]:
    with connect() as client:
        try:
            yield client
        except (docker.errors.DockerException, RequestException) as error:
            raise RigError(f"Docker: {error}") from None
