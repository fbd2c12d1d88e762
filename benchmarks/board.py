"""The estimates for a Cortex-M7 at 480 MHz, of each ELF in CBFGATE_ELF, a list like PATH."""

import os
from collections.abc import Iterator
from pathlib import Path

from figure import Figure

from cbfgate.board.elf import Elf
from cbfgate.board.px4 import PositionController
from cbfgate.board.trial import measure
from cbfgate.config.parameters import PAPER_TUNING

_CYCLES_PER_MS = 480e3


def estimates() -> Iterator[Figure]:
    for path in filter(None, os.environ.get("CBFGATE_ELF", "").split(os.pathsep)):
        controller = PositionController(Elf(Path(path)), "cortex-m7")
        figures, name = measure(controller, PAPER_TUNING, []), Path(path).parent.name
        for probe, timing in (figures.probes | {"the worst call": figures.worst}).items():
            yield Figure(f"{name}, {probe}: thousands of instructions", timing.instructions / 1e3)
            yield Figure(f"{name}, {probe}: low estimate, ms", timing.low_cycles / _CYCLES_PER_MS)
            yield Figure(f"{name}, {probe}: high estimate, ms", timing.high_cycles / _CYCLES_PER_MS)
        yield Figure(f"{name}: bytes of stack, with its callers", figures.stack.used_bytes)
