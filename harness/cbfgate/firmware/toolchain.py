"""The programs of toolchain.toml, installed into the user's cache on first use."""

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

    @classmethod
    def named(cls, name: Literal["compiler", "gazebo"]) -> "Toolchain":
        return cls(**read_toml(Path(__file__).with_suffix(".toml"))[name])

    @property
    def prefix(self) -> Path:
        return cache.entry("toolchains", self.conda, self.pip)

    @property
    def digest(self) -> str:
        return self.prefix.name

    @property
    def is_installed(self) -> bool:
        return (self.prefix / _COMPLETE).exists()

    def ensure(self, show: Show) -> Path:
        """Returns its prefix. One that was cut short is made anew, from what was downloaded."""
        cache.mark_used(self.prefix)
        if not self.is_installed:
            with cache.working_on(self.prefix, show):
                if not self.is_installed:
                    self._install(show)
        return self.prefix

    def _install(self, show: Show) -> None:
        prefix, log = self.prefix, self.prefix.with_suffix(".log")
        show(f"installing {self.title} into {prefix}, once")
        shutil.rmtree(prefix, ignore_errors=True)
        log.unlink(missing_ok=True)

        def on_line(line: str) -> None:
            if line.startswith("progress: "):
                show("  " + line.removeprefix("progress: "))

        conda = [sys.executable, "-m", "cbfgate.firmware.conda", str(prefix)]
        pip = [str(prefix / "bin" / "python"), "-I", "-m", "pip", "install", "--no-deps"]
        commands = [[*conda, str(cache.root() / "downloads"), *self.conda]]
        commands += [[*pip, "--ignore-installed", "--no-user", *self.pip]] * bool(self.pip)
        for command in commands:
            if run_logged(command, log, on_line):
                raise RigError(f"cannot install {self.title}. {log} ends:\n{last_lines(log, 6)}")
        for name in self.unwanted:
            (prefix / name).unlink(missing_ok=True)
        (prefix / _COMPLETE).touch()
