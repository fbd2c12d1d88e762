"""A command that a scenario has started, and that runs in real time."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from cbfgate._programs.process import Command
from cbfgate.base.errors import InputError
from cbfgate.flight._parts import Parts
from cbfgate.flight._real_time import RealTimeProgram


def start(
    parts: Parts,
    words: Sequence[str | Path],
    folder: Path,
    port: int | None,
    sends_points: bool,
    cleanup: ExitStack,
) -> RealTimeProgram:
    if isinstance(words, str | Path) or not words:
        raise InputError('a program is a list of words, such as ["python3", "mission.py"]')
    listed, flight = [os.fspath(word) for word in words], parts.setup.folder
    name = " ".join(Path(word).name for word in listed[:2])
    log = flight / f"program-{1 + len(list(flight.glob('program-*.log')))}.log"
    program = RealTimeProgram(parts, Command(f"`{name}`", listed, folder), log, port, cleanup)
    parts.loop.add(program)
    if sends_points:
        parts.sensing.is_left_to_a_program = True
    return program
