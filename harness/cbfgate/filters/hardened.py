"""cbfgate's own filter, px4_fork_patch/. docs/filter.md describes it."""

from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from cbfgate.barrier.replay import Store
from cbfgate.base.arrays import Floats, Table
from cbfgate.config.parameters import (
    FIRMWARE_DEFAULTS,
    HARDENED_DEFAULTS,
    PAPER_TUNING,
    STOPPING_DEFAULTS,
)
from cbfgate.filters import stopping_bounds
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.inputs import Inputs
from cbfgate.filters.surroundings import Surroundings
from cbfgate.record.data import Record

SYMBOL = "3cbf12SafetyFilter"  # its class, as the compiler spells it


class HardenedFilter(AuthorsFilter):
    name = "hardened"
    tuning: ClassVar[Mapping[str, float]] = PAPER_TUNING | HARDENED_DEFAULTS | STOPPING_DEFAULTS
    defaults: ClassVar[Mapping[str, float]] = (
        FIRMWARE_DEFAULTS | HARDENED_DEFAULTS | STOPPING_DEFAULTS
    )
    memory_parameter = "CBF_MEM_TIME"
    feed: ClassVar[Mapping[str, Any]] = {"send_empty_frames": True}
    smooths_in_ned = True
    is_ours = True

    def is_in_build(self, parameters: Collection[str], binary: Path) -> bool:
        # PX4's incremental build keeps the parameters of a file that has been taken out.
        return HARDENED_DEFAULTS.keys() <= set(parameters) and not _links_only_the_fork(binary)

    def held_points(self, chunks: Table) -> Store:
        return Store.replay(chunks, True)

    def inputs(self, record: Record) -> Inputs:
        has_the_rule = "CBF_BRAKE" in record.header.parameters
        moves_points = record.header.parameters.get("CBF_MOVE_PTS")
        return Surroundings(record) if has_the_rule and moves_points else super().inputs(record)

    def misfits(self, record: Record, inputs: Inputs, rows: Table) -> dict[str, Floats]:
        """A flight of an earlier release, or with the rule off, is held to the paper's barrier."""
        if isinstance(inputs, Surroundings) and record.header.parameters["CBF_BRAKE"] > 0:
            return stopping_bounds.misfits(record, inputs, rows)
        return super().misfits(record, inputs, rows)

    def is_exact(self, record: Record) -> bool:
        return False

    def _is_bounded(self, record: Record) -> bool:
        """Which points it remembers cannot be known from outside."""
        return True


@cache
def _links_only_the_fork(binary: Path) -> bool:
    content = binary.read_bytes()
    return b"qpOASES" in content and SYMBOL.encode() not in content
