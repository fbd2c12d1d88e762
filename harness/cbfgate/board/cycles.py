"""The time model: the fewest and the most cycles that a run of instructions is taken to need."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import capstone

_DISASSEMBLER = capstone.Cs(capstone.CS_ARCH_ARM, capstone.CS_MODE_THUMB | capstone.CS_MODE_V8)
_DISASSEMBLER.detail = _DISASSEMBLER.skipdata = True


class Kind(NamedTuple):
    """A kind of instruction, with its costs in cycles."""

    pattern: str
    unit: str  # of an M7, which can start one such instruction in a cycle
    m7_blocks: int  # all that follows
    m7_latency: int  # until its result can be used
    m7_high: int
    m4_low: int
    m4_high: int


_KINDS = (
    Kind(r"v(div|sqrt).*f64", "fpu", 28, 0, 32, 28, 32),
    Kind(r"v(div|sqrt)", "fpu", 14, 0, 18, 14, 14),
    Kind(r"v(n?ml|fn?m).*f64", "fpu", 0, 7, 11, 3, 3),
    Kind(r"vn?mul.*f64", "fpu", 0, 5, 7, 1, 2),
    Kind(r"v(n?ml|fn?m)", "fpu", 0, 3, 6, 3, 3),
    Kind(r"v(add|sub|n?mul)", "fpu", 0, 3, 4, 1, 2),
    Kind(r"v(cvt|cmp|rint)", "fpu", 0, 1, 3, 1, 2),
    Kind(r"[su]div", "multiplier", 2, 0, 12, 2, 12),
    Kind(r"[su]?m(ul|l[as])", "multiplier", 0, 1, 3, 1, 2),
    Kind(r"v?(ld|pop)|tb[bh]", "", 0, 1, 2, 1, 2),
    Kind(r"v?(st|push)", "store", 0, 0, 1, 1, 2),
    Kind(r"", "", 0, 0, 1, 1, 1),
)


class Core(NamedTuple):
    """A processor's cycles beyond those of the instructions themselves."""

    low_per_jump: int
    high_per_jump: int
    high_per_line: int  # of code, the first time that a call needs it


CORES = {"cortex-m7": Core(0, 4, 30), "cortex-m4": Core(1, 3 + 5, 0)}  # 5 wait states of flash
LINE_BYTES = 32


class BlockCost(NamedTuple):
    instructions: int
    low_cycles: float
    high_cycles: int
    stack_bytes: int  # the most that it pushes


def block_cost(code: bytes, processor: str) -> BlockCost:
    instructions = list(_DISASSEMBLER.disasm(code, 0))
    kinds = [next(k for k in _KINDS if re.match(k.pattern, i.mnemonic)) for i in instructions]
    extra = sum(max(_words_moved(i) - 1, 0) for i in instructions)
    if processor == "cortex-m4":
        low: float = sum(k.m4_low for k in kinds) + extra
        low -= sum(i.mnemonic.startswith("it") for i in instructions)  # it is folded away
        high = sum(k.m4_high for k in kinds) + extra
    else:
        low, high = _dual_issue_cycles(instructions, kinds), sum(k.m7_high for k in kinds) + extra
    pushed = deepest = 0
    for instruction in instructions:
        pushed += _pushed_bytes(instruction)
        deepest = max(deepest, pushed)
    return BlockCost(len(instructions), low, high, deepest)


def _dual_issue_cycles(instructions: Sequence[Any], kinds: Sequence[Kind]) -> float:
    """The fewest cycles that an M7 needs for a block: it starts two instructions a cycle, in order,
    and waits only for a unit or for a result of this same block."""
    now = 0.0
    ready: dict[int | str, float] = {}
    for instruction, kind in zip(instructions, kinds, strict=True):
        read, written = instruction.regs_access() if instruction.id else ((), ())
        needed = [kind.unit] if kind.unit == "store" else [kind.unit, *read]  # it reads late
        start = max(now, *(ready.get(name, 0.0) for name in needed))
        if kind.unit:
            ready[kind.unit] = start + 1
        ready |= dict.fromkeys(written, start + kind.m7_latency)
        now = start + max(0.5, kind.m7_blocks, _words_moved(instruction) / 2)
    return now


def _words_moved(instruction: Any) -> int:
    """How many words an instruction with a list of registers moves, or 0 for any other."""
    listed = instruction.op_str.partition("{")[2]
    return len(re.findall(r"\w+", listed)) + len(re.findall(r"\bd\d", listed))


def _pushed_bytes(instruction: Any) -> int:
    text = f"{instruction.mnemonic} {instruction.op_str}"
    if re.match(r"v?push|v?stmdb\S* sp!", text):
        return 4 * _words_moved(instruction)
    if re.match(r"v?pop|v?ldm\S* sp!", text):
        return -4 * _words_moved(instruction)
    if moved := re.fullmatch(r"(sub|add)\S* sp, (?:sp, )?#(\w+)", text):
        return int(moved[2], 0) * (1 if moved[1] == "sub" else -1)
    if moved := re.search(r"\[sp, #(-?\w+)\]!|\[sp\], #(-?\w+)", text):
        return -int(moved[1] or moved[2], 0)
    return 0
