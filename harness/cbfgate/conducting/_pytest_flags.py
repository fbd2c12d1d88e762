"""Words that `cbfgate run` passes on to pytest."""

import contextlib
import io
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from cbfgate.base import assets
from cbfgate.base.errors import InputError

# The surrounding project's pytest settings must not select, skip or retry flights.
OWN_SETTINGS = ("-c", str(assets.SCENARIOS / "pytest.ini"))
_ONLY_REPORT = re.compile(
    r"-[vqsl]+|-r\w+|--(verbose|quiet|pdb|showlocals|full-trace|exitfirst)"
    r"|--(tb|durations(-min)?|junit-?xml|color|capture|show-capture|maxfail|log-[\w-]+)(=.*)?"
)


def split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The paths and the flags among those words, as pytest's own parser tells them apart."""
    if not any(word.startswith("-") for word in words):
        return list(words), []
    import pytest

    paths: list[str] = []

    class OnlyParse:
        @pytest.hookimpl(tryfirst=True)
        def pytest_cmdline_main(self, config: pytest.Config) -> int:
            paths.extend(config.option.file_or_dir)
            return 0

    with contextlib.redirect_stderr(said := io.StringIO()):
        code = pytest.main([*OWN_SETTINGS, *words], [OnlyParse()])
    if code:
        cause = re.search(r"error: (.*)", said.getvalue())
        told = cause[1] if cause else said.getvalue().strip()
        raise InputError(f"neither `cbfgate run` nor pytest takes this: {told}")
    flags = list(words)
    for path in paths:  # the last of its kind, since a flag's value may be the same word
        del flags[len(flags) - 1 - flags[::-1].index(path)]
    return paths, flags


def beyond_reporting(flags: Sequence[str]) -> list[str]:
    """The flags that may change the flights: all but those known to change only pytest's output."""
    return [flag for flag in flags if flag.startswith("-") and not _ONLY_REPORT.fullmatch(flag)]


def run_at_the_terminal(command: Sequence[str], log: Path) -> int:
    """Runs pytest with our standard input, and its output both shown and kept."""
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, **output) as process, log.open("wb") as kept:  # type: ignore[call-overload]
        try:
            while data := process.stdout.read1():
                kept.write(data)
                sys.stdout.buffer.write(data)
                sys.stdout.buffer.flush()
        except KeyboardInterrupt:
            process.terminate()
            raise
    return int(process.returncode)
