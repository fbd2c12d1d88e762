"""A Cortex-M in Unicorn, in which the functions of an ELF are called one at a time."""

import ctypes
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import unicorn
from unicorn import arm_const as arm
from unicorn.unicorn_py3.unicorn import uclib

from cbfgate import _native
from cbfgate.base.arrays import Table
from cbfgate.base.errors import RigError
from cbfgate.board.elf import Elf

# One row for each run of instructions, with the registers as it begins. See block_trace.cpp.
BLOCK = np.dtype([(name, "u4") for name in ("address", "size", "sp", "lr", "r0", "r1")])
_TRACED = (arm.UC_ARM_REG_SP, arm.UC_ARM_REG_LR, arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R1)
_ARGUMENTS = (arm.UC_ARM_REG_R0, arm.UC_ARM_REG_R1, arm.UC_ARM_REG_R2, arm.UC_ARM_REG_R3)
# What a function must leave as it found it, and where it returns to.
_PRESERVED = (
    *range(arm.UC_ARM_REG_R4, arm.UC_ARM_REG_R11 + 1),
    *range(arm.UC_ARM_REG_S16, arm.UC_ARM_REG_S31 + 1),
    *(arm.UC_ARM_REG_SP, arm.UC_ARM_REG_LR),
)
_SAVED = struct.Struct(f"<{len(_PRESERVED)}I")
MAX_BLOCKS = 4_000_000
_MOST_SERVICES = 20_000  # in one call

# Thumb code.
RETURN_ZERO = (0x2000, 0x4770)  # movs r0, #0; bx lr
_LEAVE = (0xF8DF, 0xF000)  # ldr.w pc, =word

_PAGE = 0x1000
# Our own memory lies where no supported chip has any.
RETURN = 0x7000_0000
_SCRATCH, _SCRATCH_BYTES = 0x7100_0000, 0x8000
HEAP, HEAP_BYTES = 0x7200_0000, 0x8_0000
STACK_TOP, _STACK_BYTES = 0x7400_0000, 0x10_0000
# The second thread's stack. Above it lie the registers that it had when it stopped.
THREAD_TOP, _THREAD_BYTES = 0x7500_0000, 0x1_0000
_PERIPHERALS = ((0x4000_0000, 0x2000_0000), (0xE000_0000, 0x10_0000))

Snapshot = list[Table]
# Is given a call's first five arguments. Returns its result, or None to stop the caller there.
Service = Callable[..., int | None]


class Region(NamedTuple):
    address: int
    size: int


class Crash(Exception):
    """The emulated code faulted, or did not return. `blocks` is how far it came."""

    def __init__(self, cause: str, blocks: Table) -> None:
        super().__init__(cause)
        self.blocks = blocks


class _Trace(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("read_register", "stop", "blocks")),
        *((name, ctypes.c_uint32) for name in ("capacity", "count")),
        ("register_ids", ctypes.c_int * len(_TRACED)),
    )


class Machine:
    def __init__(self, elf: Elf, heap: Sequence[Region] = (Region(HEAP, HEAP_BYTES),)) -> None:
        self.elf = elf
        # An M7 runs an M4's code too. With UC_MODE_MCLASS, Unicorn would refuse doubles.
        self._cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        self._cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M7)
        self._ram: list[Table] = []
        self._map_memory([*heap, Region(THREAD_TOP - _THREAD_BYTES, _THREAD_BYTES + _SAVED.size)])
        self._services: dict[int, Service] = {}
        self._free_scratch = _SCRATCH
        self._blocks = np.empty(MAX_BLOCKS, BLOCK)
        self._trace = self._install_hook()

    def call(self, function: int, *arguments: int) -> int:
        self._enter(STACK_TOP, arguments)
        self._run(function)
        return int(self._cpu.reg_read(arm.UC_ARM_REG_R0))

    def start_thread(self, function: int, *arguments: int) -> None:
        """Runs the function on a second stack, until a service stops it. A snapshot includes it."""
        self._enter(THREAD_TOP, arguments)
        self._run_thread(function)

    def resume_thread(self, result: int) -> None:
        """Resumes the thread, with `result` as the answer of the service that stopped it."""
        saved = _SAVED.unpack(self.read(THREAD_TOP, _SAVED.size))
        for register, value in zip((*_PRESERVED, _ARGUMENTS[0]), (*saved, result), strict=True):
            self._cpu.reg_write(register, value)
        self._run_thread(saved[-1])

    @property
    def blocks(self) -> Table:
        """The blocks that the last call ran. The next call overwrites them."""
        return self._blocks[: self._trace.count]

    def arguments_of(self, functions: Sequence[int]) -> list[tuple[int, int]]:
        """The first two arguments, each time that the last call entered one of the functions."""
        entries = self.blocks[np.isin(self.blocks["address"], functions, kind="sort")]
        return list(entries[["r0", "r1"]].tolist())

    def read(self, address: int, size: int) -> bytes:
        return bytes(self._cpu.mem_read(address, size))

    def word(self, address: int) -> int:
        return int.from_bytes(self.read(address, 4), "little")

    def write(self, address: int, content: bytes) -> None:
        self._cpu.mem_write(address, content)

    def store(self, content: bytes) -> int:
        """Copies the bytes to a lasting place outside the heap, and returns its address."""
        address = self._free_scratch
        self._free_scratch += len(content) + -len(content) % 8
        if self._free_scratch > _SCRATCH + _SCRATCH_BYTES:
            raise RigError("the emulator's scratch memory is full")
        self.write(address, content)
        return address

    def replace(self, functions: Iterable[int], thumb: Iterable[int], *words: int) -> None:
        """Overwrites the start of each function with Thumb code, followed by the aligned `words`.
        The functions must not have run yet."""
        halves = list(thumb)
        halves += [0xBF00] * (len(halves) % 2 if words else 0)
        code = struct.pack(f"<{len(halves)}H{len(words)}I", *halves, *words)
        for function in functions:
            nop = b"\x00\xbf" if words and function % 4 else b""
            self.write(function, nop + code)

    def serve(self, function: int, service: Service) -> None:
        """Replaces a function that has not run yet with a Python one."""
        self.replace([function], _LEAVE, RETURN | 1)
        self._services[function] = service

    def snapshot(self) -> Snapshot:
        return [region.copy() for region in self._ram]

    def restore(self, snapshot: Snapshot) -> None:
        for region, saved in zip(self._ram, snapshot, strict=True):
            region[:] = saved

    def crash(self, what: str) -> Crash:
        blocks = self.blocks.copy()
        where = self.elf.function_at(int(blocks["address"][-1]))[2] if len(blocks) else "its start"
        return Crash(f"{what} in {where}", blocks)

    def _enter(self, stack_top: int, arguments: Sequence[int]) -> None:
        for register, value in zip(_ARGUMENTS, arguments, strict=False):
            self._cpu.reg_write(register, value)
        self._cpu.reg_write(arm.UC_ARM_REG_SP, stack_top)
        self._cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)

    def _run_thread(self, address: int) -> None:
        if self._run(address):
            raise self.crash("ended")
        self.write(THREAD_TOP, _SAVED.pack(*map(self._cpu.reg_read, _PRESERVED)))

    def _run(self, address: int) -> bool:
        """Runs from that address. True if the code returned, False if a service stopped it."""
        cpu, self._trace.count = self._cpu, 0
        for _ in range(_MOST_SERVICES):
            try:
                cpu.emu_start(address | 1, RETURN)
            except unicorn.UcError as error:
                raise self.crash(f"crashed ({str(error).partition(' (')[0].lower()})") from None
            if cpu.reg_read(arm.UC_ARM_REG_PC) != RETURN or self._trace.count == MAX_BLOCKS:
                raise self.crash("did not return")
            if not self._trace.count:
                return True
            last, _, sp, address, r0, r1 = self._blocks[self._trace.count - 1].item()
            if not (service := self._services.get(last)):
                return True
            try:
                result = service(r0, r1, *map(cpu.reg_read, _ARGUMENTS[2:]), self.word(sp))
            except unicorn.UcError:
                raise self.crash("crashed (invalid pointer)") from None
            if result is None:
                return False
            cpu.reg_write(arm.UC_ARM_REG_R0, result)
            if address == RETURN | 1:  # the service was a tail call
                return True
        raise self.crash("did not return")

    def _map_memory(self, ram: list[Region]) -> None:
        # NuttX's first stack follows its data.
        parts = [(a, n + _PAGE * is_ram, is_ram) for a, n, _, is_ram in self.elf.segments if n]
        spans: list[tuple[int, int, bool]] = []
        for address, size, is_writable in sorted([*parts, *((*region, True) for region in ram)]):
            start, end = address - address % _PAGE, address + size + -(address + size) % _PAGE
            if spans and start < spans[-1][1]:
                start, other_end, was_writable = spans.pop()
                end, is_writable = max(end, other_end), is_writable or was_writable
            spans.append((start, end, is_writable))
        for start, end, is_writable in spans:
            if is_writable:
                self._ram.append(region := np.zeros(end - start, np.uint8))
                self._cpu.mem_map_ptr(start, end - start, unicorn.UC_PROT_ALL, region.ctypes.data)
            else:
                self._cpu.mem_map(start, end - start, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        stack = STACK_TOP - _STACK_BYTES, _STACK_BYTES + _PAGE  # a service reads above its caller
        for start, size in ((RETURN, _PAGE), (_SCRATCH, _SCRATCH_BYTES), stack, *_PERIPHERALS):
            if not any(other < start + size and start < end for other, end, _ in spans):
                self._cpu.mem_map(start, size)
        for segment in self.elf.segments:
            self.write(segment.address, segment.content)

    def _install_hook(self) -> _Trace:
        """Installs the hook that traces each block. It goes through Unicorn's C interface, since
        the Python one takes only Python hooks."""
        calls = [ctypes.cast(f, ctypes.c_void_p) for f in (uclib.uc_reg_read, uclib.uc_emu_stop)]
        trace = _Trace(*calls, self._blocks.ctypes.data, MAX_BLOCKS, 0, _TRACED)
        hook = ctypes.cast(ctypes.CDLL(_native.__file__).cbfgate_trace_block, ctypes.c_void_p)
        handle, everywhere = ctypes.c_size_t(), (ctypes.c_uint64(1), ctypes.c_uint64(0))
        arguments = ctypes.byref(handle), unicorn.UC_HOOK_BLOCK, hook, ctypes.byref(trace)
        if uclib.uc_hook_add(self._cpu._uch, *arguments, *everywhere):
            raise RigError("Unicorn refuses the hook that counts instructions")
        return trace
