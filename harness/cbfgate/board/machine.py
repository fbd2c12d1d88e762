"""A Cortex-M in Unicorn, in which the functions of an ELF are called one at a time."""

import ctypes
import struct
from collections.abc import Iterable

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
MAX_BLOCKS = 4_000_000

_PAGE = 0x1000
# Our own memory lies where no supported chip has any.
RETURN = 0x7000_0000
_SCRATCH, _SCRATCH_BYTES = 0x7100_0000, 0x8000
HEAP, HEAP_BYTES = 0x7200_0000, 0x8_0000
STACK_TOP, _STACK_BYTES = 0x7400_0000, 0x10_0000
_PERIPHERALS = ((0x4000_0000, 0x2000_0000), (0xE000_0000, 0x10_0000))

Snapshot = list[Table]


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
    def __init__(self, elf: Elf) -> None:
        self.elf = elf
        # An M7 runs an M4's code too. With UC_MODE_MCLASS, Unicorn would refuse doubles.
        self._cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        self._cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M7)
        self._ram: list[Table] = []
        self._map_memory()
        self._free_scratch = _SCRATCH
        self._blocks = np.empty(MAX_BLOCKS, BLOCK)
        self._trace = self._install_hook()

    def call(self, function: int, *arguments: int) -> int:
        cpu = self._cpu
        for register, value in zip(_ARGUMENTS, arguments, strict=False):
            cpu.reg_write(register, value)
        cpu.reg_write(arm.UC_ARM_REG_SP, STACK_TOP)
        cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self._trace.count = 0
        try:
            cpu.emu_start(function | 1, RETURN)
        except unicorn.UcError as error:
            raise self._crash(f"crashed ({str(error).partition(' (')[0].lower()})") from None
        if cpu.reg_read(arm.UC_ARM_REG_PC) != RETURN:
            raise self._crash("did not return")
        return int(cpu.reg_read(arm.UC_ARM_REG_R0))

    @property
    def blocks(self) -> Table:
        """Of the last call, until the next."""
        return self._blocks[: self._trace.count]

    def read(self, address: int, size: int) -> bytes:
        return bytes(self._cpu.mem_read(address, size))

    def word(self, address: int) -> int:
        return int.from_bytes(self.read(address, 4), "little")

    def write(self, address: int, content: bytes) -> None:
        self._cpu.mem_write(address, content)

    def store(self, content: bytes) -> int:
        """Gives it a lasting place outside the heap."""
        address = self._free_scratch
        self._free_scratch += len(content) + -len(content) % 8
        if self._free_scratch > _SCRATCH + _SCRATCH_BYTES:
            raise RigError("the emulator's scratch memory is full")
        self.write(address, content)
        return address

    def replace(self, functions: Iterable[int], thumb: Iterable[int], *words: int) -> None:
        """Overwrites their start, before they have run. `words` follow the code, aligned."""
        halves = list(thumb)
        halves += [0xBF00] * (len(halves) % 2 if words else 0)
        code = struct.pack(f"<{len(halves)}H{len(words)}I", *halves, *words)
        for function in functions:
            self.write(function, b"\x00\xbf" * bool(words and function % 4) + code)  # a nop

    def snapshot(self) -> Snapshot:
        return [region.copy() for region in self._ram]

    def restore(self, snapshot: Snapshot) -> None:
        for region, saved in zip(self._ram, snapshot, strict=True):
            region[:] = saved

    def _crash(self, what: str) -> Crash:
        blocks = self.blocks.copy()
        where = self.elf.function_at(int(blocks["address"][-1]))[2] if len(blocks) else "its start"
        return Crash(f"{what} in {where}", blocks)

    def _map_memory(self) -> None:
        spans: list[tuple[int, int, bool]] = []
        for address, size, _, is_writable in sorted(s for s in self.elf.segments if s.size):
            size += _PAGE * is_writable  # NuttX's first stack follows its data
            start, end = address - address % _PAGE, address + size + -(address + size) % _PAGE
            if spans and start < spans[-1][1]:
                start, other_end, was_writable = spans.pop()
                end, is_writable = max(end, other_end), is_writable or was_writable
            spans.append((start, end, is_writable))
        for start, end, is_writable in (*spans, (HEAP, HEAP + HEAP_BYTES, True)):
            if is_writable:
                self._ram.append(region := np.zeros(end - start, np.uint8))
                self._cpu.mem_map_ptr(start, end - start, unicorn.UC_PROT_ALL, region.ctypes.data)
            else:
                self._cpu.mem_map(start, end - start, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
        own = (RETURN, _PAGE), (_SCRATCH, _SCRATCH_BYTES), (STACK_TOP - _STACK_BYTES, _STACK_BYTES)
        for start, size in (*own, *_PERIPHERALS):
            if not any(other < start + size and start < end for other, end, _ in spans):
                self._cpu.mem_map(start, size)
        for segment in self.elf.segments:
            self.write(segment.address, segment.content)

    def _install_hook(self) -> _Trace:
        """Through Unicorn's C interface, since its Python one takes only Python hooks."""
        calls = [ctypes.cast(f, ctypes.c_void_p) for f in (uclib.uc_reg_read, uclib.uc_emu_stop)]
        trace = _Trace(*calls, self._blocks.ctypes.data, MAX_BLOCKS, 0, _TRACED)
        hook = ctypes.cast(ctypes.CDLL(_native.__file__).cbfgate_trace_block, ctypes.c_void_p)
        handle, everywhere = ctypes.c_size_t(), (ctypes.c_uint64(1), ctypes.c_uint64(0))
        arguments = ctypes.byref(handle), unicorn.UC_HOOK_BLOCK, hook, ctypes.byref(trace)
        if uclib.uc_hook_add(self._cpu._uch, *arguments, *everywhere):
            raise RigError("Unicorn refuses the hook that counts instructions")
        return trace
