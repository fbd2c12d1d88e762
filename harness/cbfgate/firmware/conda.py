"""Installs conda-forge packages with no conda program.

    conda.py PREFIX DOWNLOADS --locked LINE...   exactly these lines of toolchain.lock
    conda.py PREFIX DOWNLOADS SPEC...            the newest that fit

It is a process of its own, because the solver's threads cannot be interrupted.
"""

import asyncio
import hashlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import rattler
from rattler.install import InstallerReporter


class _Progress(InstallerReporter):
    def __init__(self) -> None:
        self._done = self._total = 0

    def on_transaction_start(self, total_operations: int) -> None:
        self._total = total_operations

    def on_transaction_operation_complete(self, operation: Any) -> None:
        self._done += 1
        if self._done * 10 // self._total != (self._done - 1) * 10 // self._total:
            print(f"progress: {self._done} of {self._total} packages", flush=True)


def _locked(channel: str, lines: Sequence[str]) -> list[rattler.RepoDataRecord]:
    """The packages of these lines of the lock. Each is made to depend on the one before it, so that
    they are installed in the lock's order."""
    address = rattler.Channel(channel).base_url
    records: list[rattler.RepoDataRecord] = []
    for path, sha256, size, *noarch in map(str.split, lines):
        if address.startswith("file:"):  # the library checks only what it downloads
            local = Path(url2pathname(urlparse(address).path), path)
            if hashlib.sha256(local.read_bytes()).hexdigest() != sha256:
                raise ValueError(f"{local} has another hash than the lock gives")
        subdir, file = path.split("/")
        name, version, build = file.removesuffix(".conda").removesuffix(".tar.bz2").rsplit("-", 2)
        package = rattler.PackageRecord(
            name,
            version,
            rattler.BuildString(build),
            0,
            subdir,
            noarch="python" if noarch else None,
            depends=[record.name.normalized for record in records[-1:]],
            sha256=bytes.fromhex(sha256),
            size=int(size),
        )
        records.append(rattler.RepoDataRecord(package, file, address + path, address))
    return records


async def _solved(
    channel: str, downloads: str, specs: Sequence[str]
) -> list[rattler.RepoDataRecord]:
    platform = str(rattler.Platform.current())
    return await rattler.solve(
        [channel],
        [spec.format(platform=platform) for spec in specs],
        gateway=rattler.Gateway(cache_dir=Path(downloads, "index")),
        virtual_packages=rattler.VirtualPackage.detect(),
    )


async def _install(prefix: str, downloads: str, *specs: str) -> None:
    channel = os.environ.get("CBFGATE_CONDA_FORGE") or "conda-forge"
    if specs[0] == "--locked":
        records = _locked(channel, specs[1:])
    else:
        records = await _solved(channel, downloads, specs)
    megabytes = sum(record.size or 0 for record in records) / 1e6
    print(f"progress: {len(records)} packages, {megabytes:.0f} MB to download at most", flush=True)
    await rattler.install(
        records,
        prefix,
        cache_dir=Path(downloads, "packages"),
        show_progress=False,
        reporter=_Progress(),  # type: ignore[abstract]
    )


if __name__ == "__main__":
    exit_code = 0
    try:
        asyncio.run(_install(*sys.argv[1:]))
    except Exception as error:  # the library has a class for each, with no common base
        print(error, flush=True)
        exit_code = 1
    os._exit(exit_code)  # its threads can crash an interpreter that is shutting down
