"""What a traced call cost: instructions, cycles, stack and allocations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.board.cycles import CORES, LINE_BYTES, BlockCost, block_cost
from cbfgate.board.machine import STACK_TOP, THREAD_TOP, Machine

_PROLOGUE_BYTES = 24


@dataclass(frozen=True)
class Cost:
    instructions: int
    low_cycles: float
    high_cycles: float
    stack_bytes: int  # from the function that was called, down
    allocations: int
    heap_rise_bytes: int  # the most that it held beyond what it began with
    heap_kept_bytes: int
    heap_passing_bytes: int = 0  # the most that any function held beyond what it ended with


class Meter:
    """Works out a call's cost from its traced blocks. `timed` are the functions whose time and heap
    count. If none of them runs, all functions count."""

    def __init__(self, machine: Machine, processor: str, timed: list[int]) -> None:
        self._machine, self._elf, self._processor = machine, machine.elf, processor
        self._timed = timed
        self._allocate, self._free = self._elf.find("mm_malloc"), self._elf.find("mm_free")
        self._sizes: dict[int, int] = {}
        self._block = cache(self._analyse)
        # Rows of `_costs`, by the key of each block that has been seen.
        self._keys = np.array([2**64 - 1], np.uint64)
        self._costs = np.zeros((1, len(BlockCost._fields)))

    def cost(self, blocks: Table) -> Cost:
        rows, core = self._rows(blocks), CORES[self._processor]
        timed = self._timed_part(blocks)
        counts = np.bincount(rows[timed], minlength=len(self._keys))
        instructions, low, high, _ = counts @ self._costs
        address = blocks["address"]
        jumps = int(((address[1:] != (address + blocks["size"])[:-1]) & timed[1:]).sum())
        return Cost(
            int(instructions),
            float(low + jumps * core.low_per_jump),
            float(high + jumps * core.high_per_jump + self._lines(counts) * core.high_per_line),
            int(self._depths(blocks, rows).max()),
            *self._heap_use(blocks, timed),
        )

    def stack_bytes(self, blocks: Table) -> int:
        return int(self._depths(blocks, self._rows(blocks)).max())

    def refused_bytes(self, blocks: Table) -> int:
        """The size of the first allocation that failed, or 0."""
        events = self._heap_events(blocks)
        return next((size for _, size, block in events if size and block == 0), 0)

    def deepest_chain(self, blocks: Table) -> list[tuple[str, int]]:
        """The functions that were active, outermost first, with the bytes of each."""
        depths = self._depths(blocks, self._rows(blocks))
        last, top = int(depths.argmax()), _stack_top(blocks)
        frames: list[tuple[str, int]] = []  # with the depth at its entry
        for address, sp in blocks[["address", "sp"]][: last + 1].tolist():
            start, _, name = self._elf.function_at(address)
            depth = top - sp
            is_entry = address == start
            while frames and (frames[-1][1] >= depth if is_entry else frames[-1][0] != name):
                if not is_entry and frames[-1][1] < depth:
                    break  # a jump into the middle of other code
                frames.pop()
            if is_entry:
                frames.append((name, depth))
        ends = [depth for _, depth in frames[1:]] + [int(depths[last])]
        return [(name, end - depth) for (name, depth), end in zip(frames, ends, strict=False)]

    def busiest_function(self, blocks: Table) -> tuple[str, int]:
        """The function that ran the most instructions of its own, and how many."""
        counts = np.bincount(self._rows(blocks), minlength=len(self._keys))
        totals: dict[str, int] = {}
        for row in np.flatnonzero(counts):
            name = self._elf.function_at(int(self._keys[row]) >> 32)[2]
            totals[name] = totals.get(name, 0) + int(counts[row] * self._costs[row, 0])
        return max(totals.items(), key=lambda item: item[1])

    def frame_bytes(self, function: int) -> int:
        """The stack frame's size for a function that is not run, read from its first
        instructions."""
        return self._block(function, min(self._elf.function_at(function)[1], _PROLOGUE_BYTES))[3]

    def _analyse(self, address: int, size: int) -> BlockCost:
        return block_cost(self._machine.read(address, size), self._processor)

    def _rows(self, blocks: Table) -> Table:
        keys = blocks["address"].astype(np.uint64) << np.uint64(32) | blocks["size"]
        rows = np.searchsorted(self._keys, keys)
        if len(new := np.unique(keys[self._keys[rows] != keys])):
            places = np.searchsorted(self._keys, new)
            costs = [self._block(*divmod(key, 2**32)) for key in new.tolist()]
            self._keys = np.insert(self._keys, places, new)
            self._costs = np.insert(self._costs, places, costs, axis=0)
            rows = np.searchsorted(self._keys, keys)
        return np.asarray(rows)

    def _depths(self, blocks: Table, rows: Table) -> Table:
        depths: Table = _stack_top(blocks) - blocks["sp"].astype(np.int64) + self._costs[rows, 3]
        return depths

    def _lines(self, counts: Table) -> int:
        """How many lines of the instruction cache the blocks that ran take up."""
        start, size = np.divmod(self._keys[counts > 0], np.uint64(2**32))
        first, last = start // LINE_BYTES, (start + size - 1) // LINE_BYTES
        before = np.concatenate([[-1], np.maximum.accumulate(last)[:-1]])
        return int(np.maximum(last - np.maximum(first - 1.0, before), 0).sum())

    def _timed_part(self, blocks: Table) -> Table:
        timed, end = np.zeros(len(blocks), bool), 0
        for entry in np.flatnonzero(np.isin(blocks["address"], self._timed, kind="sort")).tolist():
            if entry >= end:
                end = _return_from(blocks, entry, len(blocks))
                timed[entry:end] = True
        return timed if end else ~timed

    def _heap_use(self, blocks: Table, timed: Table) -> tuple[int, int, int, int]:
        allocations = held = most = held_by_all = most_by_all = 0
        for index, size, block in self._heap_events(blocks):
            if size and block:
                self._sizes[block] = size
            change = (size or -self._sizes.get(block, 0)) if block else 0
            held_by_all += change
            most_by_all = max(most_by_all, held_by_all)
            if timed[index]:
                allocations, held = allocations + bool(size), held + change
                most = max(most, held)
        return allocations, most, held, most_by_all - held_by_all

    def _heap_events(self, blocks: Table) -> Iterator[tuple[int, int, int | None]]:
        """Each allocation and free: its row, the bytes asked for (0 to free), and the address,
        which is None if the allocation never returned."""
        address, is_event = blocks["address"], np.zeros(len(blocks), bool)
        for function in self._allocate + self._free:
            is_event |= address == function
        events = np.flatnonzero(is_event).tolist()
        for index, following in zip(events, [*events[1:], len(blocks)], strict=False):
            argument = int(blocks["r1"][index])
            if int(address[index]) in self._free:
                yield index, 0, argument
            elif argument:
                back = _return_from(blocks, index, following)
                yield index, argument, int(blocks["r0"][back]) if back < following else None


def _stack_top(blocks: Table) -> int:
    return STACK_TOP if blocks["sp"][0] <= STACK_TOP else THREAD_TOP


def _return_from(blocks: Table, entry: int, limit: int) -> int:
    """The first block after the function that begins at `entry` has returned, or `limit`."""
    is_back = blocks["address"][entry:limit] == int(blocks["lr"][entry]) - 1
    first = int(is_back.argmax())
    return entry + first if is_back[first] else limit
