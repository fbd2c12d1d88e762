"""Writes toolchain.lock: the newest packages that toolchain.toml allows, for each platform."""

import asyncio
import hashlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import rattler
from rattler.exceptions import SolverError

from cbfgate.base import assets, cache
from cbfgate.config.settings import read_toml

_FOLDER = assets.PACKAGE / "firmware"
_PLATFORMS = ("linux-64", "linux-aarch64")
_GLIBC = "2.28"


async def _conda_packages(specs: list[str], platform: str) -> list[str]:
    """In the order of installation, which decides between two packages that hold one file."""
    host = {"__glibc": _GLIBC, "__linux": "4.18", "__unix": "0"}
    records = await rattler.solve(
        ["conda-forge"],
        [spec.format(platform=platform) for spec in specs],
        gateway=rattler.Gateway(cache_dir=cache.root() / "downloads" / "index"),
        platforms=[rattler.Subdir(platform), rattler.Subdir("noarch")],
        virtual_packages=[
            rattler.GenericVirtualPackage(
                rattler.PackageName(name), rattler.Version(version), rattler.BuildString("0")
            )
            for name, version in host.items()
        ],
    )
    by_name = {record.name.normalized: record for record in records}
    ordered = rattler.PackageRecord.sort_topologically(list(records))
    return [
        f"{r.subdir}/{r.file_name} {(r.sha256 or b'').hex()} {r.size}"
        + (" python" if r.noarch.python else "")
        for r in (by_name[record.name.normalized] for record in ordered)
    ]


def _hashed(requirement: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "-d", folder]
        subprocess.run([sys.executable, "-m", "pip", *download, requirement], check=True)
        (wheel,) = Path(folder).glob("*-none-any.whl")
        return f"{requirement} --hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}"


def _array(key: str, values: list[str]) -> list[str]:
    return [f"{key} = [", *(f"  {json.dumps(value)}," for value in values), "]"]


def main() -> None:
    lines = [
        "# Written by ci/lock_toolchain.py from toolchain.toml. Each conda package is given as",
        "# its file, its SHA-256, its size, and `python` if it is installed for that interpreter.",
    ]
    for name, part in read_toml(_FOLDER / "toolchain.toml").items():
        lines += ["", f"[{name}]", f'glibc = "{_GLIBC}"']
        lines += _array("solved_for", part["conda"] + part["pip"])
        lines += _array("pip", [_hashed(requirement) for requirement in part["pip"]])
        for platform in _PLATFORMS:
            try:
                lines += _array(platform, asyncio.run(_conda_packages(part["conda"], platform)))
            except SolverError as error:
                print(f"{name} is left unlocked for {platform}: {error}", file=sys.stderr)
    (_FOLDER / "toolchain.lock").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
