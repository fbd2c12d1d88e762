"""Installs conda-forge packages with no conda program: conda.py PREFIX DOWNLOADS SPEC...

It is a process of its own, because the solver's threads cannot be interrupted.
"""

import asyncio
import os
import sys
from pathlib import Path
from typing import Any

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


async def _install(prefix: str, downloads: str, *specs: str) -> None:
    platform = str(rattler.Platform.current())
    records = await rattler.solve(
        [os.environ.get("CBFGATE_CONDA_FORGE") or "conda-forge"],
        [spec.format(platform=platform) for spec in specs],
        gateway=rattler.Gateway(cache_dir=Path(downloads, "index")),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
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
