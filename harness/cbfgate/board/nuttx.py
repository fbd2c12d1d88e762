"""The ELF's own NuttX, booted up to its drivers, on a heap that lies in the board's real RAM."""

import struct
from contextlib import suppress
from functools import cache, partial

from cbfgate.base.errors import RigError
from cbfgate.board.elf import Elf
from cbfgate.board.figures import THREAD_DATA
from cbfgate.board.machine import RETURN, RETURN_ZERO, Crash, Machine, Region
from cbfgate.board.meter import Meter

_HARDWARE = (
    r"(irq|clock|up|net|drivers|board_early)_initialize|up_extraheaps_init|arm_addregion"
    r"|arm_stack_color|group_setupidlefiles|hrt_call_(after|at|every)|hrt_cancel|work_queue"
    r"|_ZN3px421WorkQueueFindOrCreate.*"
)
_THREAD_START = ("pthread_start", "pthread_startup")
_STACK_ALIGNMENT = 8
_SYSTICK_RELOAD, _TICK_HZ = 0xE000_E014, 1000.0

# Thumb code.
_JUMP = (0x4800, 0x4700)  # ldr r0, =word; bx r0
_LOAD_64_BITS = (0x4A01, 0xE9D2, 0x0100, 0x4770)  # ldr r2, =word; ldrd r0, r1, [r2]; bx lr
_STORE_TWO_WORDS = (0x4A02, 0x6002, 0x4A02, 0x600A, 0x4770)  # to [r0] and [r1]


class OutOfHeap(Exception):
    """NuttX could not give a block of that size."""

    def __init__(self, wanted_bytes: int) -> None:
        self.wanted_bytes = wanted_bytes


class NuttX:
    def __init__(self, elf: Elf, processor: str, timed: list[int]) -> None:
        """`timed` are the functions whose time and heap count, as for Meter."""
        self.elf = elf
        self.function = cache(partial(function_of, elf))
        self._regions = self._heap_regions()
        self.machine = machine = Machine(elf, self._regions)
        self.meter = Meter(machine, processor, timed)
        self.text = cache(lambda text: machine.store(text.encode() + b"\0"))
        self.buffer = machine.store(bytes(4096))  # for the arguments of one call
        self._clock = machine.store(bytes(8))
        self._thread_data_bytes = THREAD_DATA[1]

    def boot(self) -> None:
        machine, elf, (first, *others) = self.machine, self.elf, self._regions
        machine.replace(elf.find(_HARDWARE), RETURN_ZERO)
        machine.replace([self.function("hrt_absolute_time")], _LOAD_64_BITS, self._clock)
        machine.replace([self.function("up_allocate_heap")], _STORE_TWO_WORDS, *first)
        machine.replace([self.function("nx_bringup")], _JUMP, RETURN | 1)
        self.call("nx_start")
        # The first that NuttX takes from its own stack is what it takes from every thread's.
        if taken := machine.arguments_of(elf.find("up_stack_frame")):
            self._thread_data_bytes = taken[0][1] + -taken[0][1] % _STACK_ALIGNMENT
        for region in others:
            self.call("mm_addregion", self._heap(), *region)
        for entry in range(elf.symbols.get("_sinit", 0), elf.symbols.get("_einit", 0), 4):
            with suppress(Crash):  # a driver's constructor may wait for its hardware
                self.call_at(machine.word(entry))

    def call(self, pattern: str, *arguments: int) -> int:
        return self.call_at(self.function(pattern), *arguments)

    def call_at(self, function: int, *arguments: int) -> int:
        try:
            return self.machine.call(function, *arguments)
        finally:  # a crash may be the result of it
            self.require_heap()

    def require_heap(self) -> None:
        """Raises if an allocation failed in the last call."""
        if wanted_bytes := self.meter.refused_bytes(self.machine.blocks):
            raise OutOfHeap(wanted_bytes)

    def command_line(self, *words: str) -> tuple[int, int]:
        """argc and argv, until the buffer is used again."""
        self.machine.write(
            self.buffer, struct.pack(f"<{len(words) + 1}I", *map(self.text, words), 0)
        )
        return len(words), self.buffer

    def thread_frames(self, stack_bytes: int) -> list[tuple[str, int]]:
        """What a thread has lost of a stack of that size before its own function begins."""
        data_bytes = self._thread_data_bytes + stack_bytes % _STACK_ALIGNMENT
        starts = [(name, f) for name in _THREAD_START for f in self.elf.find(name)]
        return [(THREAD_DATA[0], data_bytes), *((n, self.meter.frame_bytes(f)) for n, f in starts)]

    @property
    def time_us(self) -> int:
        return int.from_bytes(self.machine.read(self._clock, 8), "little")

    @time_us.setter
    def time_us(self, now_us: int) -> None:
        self.machine.write(self._clock, struct.pack("<Q", max(1, now_us)))

    @property
    def heap_size_bytes(self) -> int:
        return sum(region.size for region in self._regions)

    def used_heap_bytes(self) -> int:
        """The bytes of heap in use, as NuttX's allocator counts them."""
        self.machine.call(self.function("mm_mallinfo"), self._heap(), self.buffer)
        *_, used_bytes = struct.unpack("<5i", self.machine.read(self.buffer, 20))
        return int(used_bytes)

    def clock_hz(self) -> float:
        """The processor's clock rate, worked out from the period that NuttX gives its tick."""
        self.call("up_timer_initialize")
        return (self.machine.word(_SYSTICK_RELOAD) + 1) * _TICK_HZ

    def _heap(self) -> int:
        return self.machine.word(self.elf.symbols["g_mmheap"])

    def _heap_regions(self) -> list[Region]:
        """The heap's regions, from the chip's own code: all RAM that static data leaves."""
        machine, added = Machine(self.elf), []

        def add(_heap: int, address: int, size: int, *_: int) -> int:
            added.append(Region(address, size))
            return 0

        machine.replace(self.elf.find("memset"), RETURN_ZERO)  # it may colour what is not mapped
        machine.serve(self.function("mm_addregion"), add)
        first = machine.store(bytes(8))
        try:
            machine.call(self.function("up_allocate_heap"), first, first + 4)
            for function in self.elf.find("arm_addregion"):
                machine.call(function)
        except Crash as crash:
            raise RigError(f"in the emulator, the code that lays out the heap {crash}") from None
        return [Region(machine.word(first), machine.word(first + 4)), *added]


def function_of(elf: Elf, pattern: str) -> int:
    if not (found := elf.find(pattern)):
        raise RigError(
            f"{elf.path} has no function like {pattern}. cbfgate runs PX4 v1.14 and later, in a "
            "flat build without link-time optimisation"
        )
    return found[0]
