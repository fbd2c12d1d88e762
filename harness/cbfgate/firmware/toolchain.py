"""The programs of toolchain.toml, installed into the user's cache as toolchain.lock pins them."""

import platform
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cbfgate.base import cache
from cbfgate.base.cache import Show
from cbfgate.base.errors import RigError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import run_logged
from cbfgate.config.settings import read_toml

_COMPLETE = "cbfgate-complete"


@dataclass(frozen=True)
class Toolchain:
    title: str
    conda: list[str]
    pip: list[str]
    unwanted: Sequence[str] = ()
    locked: Sequence[str] = ()  # with none for this platform, `conda` is solved anew
    glibc: str = "0"  # the oldest that it runs on

    @classmethod
    def named(cls, name: Literal["compiler", "gazebo"]) -> "Toolchain":
        wanted, lock = (read_toml(Path(__file__).with_suffix(s))[name] for s in (".toml", ".lock"))
        locked = lock.get(f"linux-{platform.machine().replace('x86_64', '64')}", ())
        return cls(**wanted | {"pip": lock["pip"]}, locked=locked, glibc=lock["glibc"])

    @property
    def prefix(self) -> Path:
        return cache.entry("toolchains", self.locked or self.conda, self.pip)

    @property
    def digest(self) -> str:
        """A name that only the very same packages share. Without a lock, they must be installed."""
        if self.locked:
            return self.prefix.name
        installed = sorted(path.name for path in self.prefix.glob("conda-meta/*.json"))
        return f"unlocked-{cache.entry('toolchains', installed, self.pip).name}"

    @property
    def is_installed(self) -> bool:
        return (self.prefix / _COMPLETE).exists()

    def ensure(self, show: Show) -> Path:
        """Installs the toolchain if need be, and returns its prefix. An installation that was cut
        short is made anew, from what was downloaded."""
        cache.mark_used(self.prefix)
        if not self.is_installed:
            with cache.working_on(self.prefix, show):
                if not self.is_installed:
                    self._install(show)
        return self.prefix

    def _install(self, show: Show) -> None:
        prefix, log = self.prefix, self.prefix.with_suffix(".log")
        library, version = platform.libc_ver()
        if library == "glibc" and _numbers(version) < _numbers(self.glibc):
            raise RigError(
                f"{self.title} cannot run on glibc {version}: use {self.glibc} or later, or Docker"
            )
        show(f"installing {self.title} into {prefix}, once")
        if not self.locked:
            show(f"  there is no lock for {platform.machine()}, so the newest packages are taken")
        shutil.rmtree(prefix, ignore_errors=True)
        log.unlink(missing_ok=True)

        def on_line(line: str) -> None:
            if line.startswith("progress: "):
                show("  " + line.removeprefix("progress: "))

        def run(*command: str | Path) -> None:
            if run_logged(command, log, on_line):
                raise RigError(f"cannot install {self.title}. {log} ends:\n{last_lines(log, 6)}")

        packages = ["--locked", *self.locked] if self.locked else self.conda
        installer = (sys.executable, "-m", "cbfgate.firmware.conda")
        run(*installer, prefix, cache.root() / "downloads", *packages)
        if self.pip:
            requirements = prefix / "requirements.txt"  # pip takes hashes from a file only
            requirements.write_text("\n".join(self.pip))
            pip = (prefix / "bin" / "python", "-I", "-m", "pip", "install", "--no-deps")
            run(*pip, "--ignore-installed", "--no-user", "-r", requirements)
        for name in self.unwanted:
            (prefix / name).unlink(missing_ok=True)
        (prefix / _COMPLETE).touch()


def _numbers(version: str) -> list[int]:
    return [int(part) for part in version.split(".")[:2]]
