"""cbfgate's own filter, px4_fork_patch/. docs/filter.md describes it."""

from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from cbfgate.barrier.replay import Store
from cbfgate.base.arrays import Table
from cbfgate.config.parameters import FIRMWARE_DEFAULTS, HARDENED_DEFAULTS, PAPER_TUNING
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.record.data import Record

SYMBOL = "3cbf12SafetyFilter"  # its class, as the compiler spells it
# The parameters of the stopping rule, which records of earlier releases lack.
_STOPPING_DEFAULTS: dict[str, float] = {
    "CBF_BRAKE": 2.4,
    "CBF_SEEN_TIME": 40.0,
    "CBF_RANGE": 5.0,
    "CBF_BACK_SPEED": 0.7,
    "CBF_CEILING": 1,
}


class HardenedFilter(AuthorsFilter):
    name = "hardened"
    tuning: ClassVar[Mapping[str, float]] = PAPER_TUNING | HARDENED_DEFAULTS | _STOPPING_DEFAULTS
    defaults: ClassVar[Mapping[str, float]] = FIRMWARE_DEFAULTS | HARDENED_DEFAULTS | _STOPPING_DEFAULTS
    memory_parameter = "CBF_MEM_TIME"
    feed: ClassVar[Mapping[str, Any]] = {"send_empty_frames": True}
    smooths_in_ned = True
    is_ours = True

    def is_in_build(self, parameters: Collection[str], binary: Path) -> bool:
        # PX4's incremental build keeps the parameters of a file that has been taken out.
        return HARDENED_DEFAULTS.keys() <= set(parameters) and not _links_only_the_fork(binary)

    def held_points(self, chunks: Table) -> Store:
        return Store.replay(chunks, True)

    def is_exact(self, record: Record) -> bool:
        return False

    def _is_bounded(self, record: Record) -> bool:
        """Which points it remembers cannot be known from outside."""
        return True


@cache
def _links_only_the_fork(binary: Path) -> bool:
    content = binary.read_bytes()
    return b"qpOASES" in content and SYMBOL.encode() not in content
