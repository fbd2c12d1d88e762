"""The `board` check: a flight controller's figures against its limits and against a baseline."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import BaseModel

from cbfgate.board.figures import Figures, LoggedHeap, Ram, Reception, Stack
from cbfgate.checks.result import CheckResult, Measure, Verdict, combine, finding
from cbfgate.config.settings import Limits, Section, Settings

NOT_NAMED = "no --board was named, so time, stack and heap on a flight controller are unknown"
_FROM_TOPICS = (
    "an earlier cbfgate measured this, without the MAVLink receiver, the board's RAM or NuttX's "
    "thread data. Run the gate again to have them judged"
)
_LASTING_M_S2, _BRIEF_M_S2 = 0.005, 0.1  # docs/board.md says how these were chosen
_OTHER_H_SHARE, _COMPARED_SHARE = 0.5, 0.1
_FEWEST_CALLS = 50
_MORE_INSTRUCTIONS = 0.05
_LOW_STACK_BYTES = 300  # with fewer to spare, PX4's load_mon warns
_REST_OF_PX4_BYTES = 100 * 1024  # the least heap of all that the emulator does not start


class BoardResult(BaseModel):
    """The board check's figures and verdict."""

    name: str
    processor: str = ""
    clock_hz: float = 0
    flash_limit_bytes: int | None = None
    not_judged: str = ""  # why none of it can be
    compile_error: str = ""
    problem: str = ""  # what kept it from being measured
    notes: list[str] = []
    elf_sha256: str = ""
    source: dict[str, Any] | None = None  # of an ELF that cbfgate built
    flash_bytes: int = 0
    queue: str = ""
    queue_stack_bytes: int = 0
    compares_answers: bool = True
    logged_call_s: float | None = None  # the median, in a log from the board
    logged_heap: LoggedHeap | None = None
    figures: Figures | None = None
    check: CheckResult | None = None

    @classmethod
    def awaited(cls, settings: Settings) -> "BoardResult | None":
        """A placeholder result, which keeps a run from passing before its board has been judged."""
        result = cls(name=settings.board, problem="it is judged once every flight has ended")
        return result.judged(settings.limits) if settings.board else None

    @property
    def verdict(self) -> Verdict:
        """The board's part in the run's verdict."""
        return self.check.verdict if self.check else "pass" if self.not_judged else "inconclusive"

    def judged(self, limits: Limits) -> "BoardResult":
        measures = list(_measures(self, limits))
        return self.model_copy(update={"check": combine(measures) if measures else None})


class AcceptedBoard(Section):
    """What a baseline keeps of the board check."""

    name: str
    instructions: dict[str, int]  # by probe

    @classmethod
    def of(cls, board: BoardResult | None) -> "AcceptedBoard | None":
        if not (board and board.figures):
            return None
        counts = {name: timing.instructions for name, timing in board.figures.probes.items()}
        return cls(name=board.name, instructions=counts)


def regressions(accepted: AcceptedBoard | None, board: BoardResult | None) -> list[str]:
    now = AcceptedBoard.of(board)
    if not accepted or not now or now.name != accepted.name:
        return []
    return [
        f"on {now.name}, {probe} takes {count:,} instructions, which is "
        f"{count / before - 1:.1%} more than the baseline's {before:,}"
        for probe, count in now.instructions.items()
        if (before := accepted.instructions.get(probe))
        and count >= before * (1 + _MORE_INSTRUCTIONS)
    ]


def mismatch(accepted: AcceptedBoard | None, board: BoardResult | None) -> list[str]:
    """A problem of the run, if its counts cannot be held against the baseline's."""
    if accepted and board and board.figures and board.name != accepted.name:
        return [f"the baseline is of the board {accepted.name}, and this run of {board.name}"]
    return []


def merged(shards: Sequence[BoardResult | None], limits: Limits) -> BoardResult | None:
    """One board result from those of the shards, with the worst of each figure."""
    boards = [board for board in shards if board]
    measured = [board.figures for board in boards if board.figures]
    if len(measured) < len(boards) or not boards:
        unmeasured = [board for board in boards if not board.figures]
        return max(unmeasured, key=lambda board: board.verdict == "fail", default=None)

    def highest(part: str, field: str) -> Any:
        return max((getattr(f, part) for f in measured), key=lambda p: getattr(p, field))

    def worst_of(part: str, lead: str, *others: str) -> Any:
        rest = {field: getattr(highest(part, field), field) for field in others}
        return highest(part, lead).model_copy(update=rest)

    rams = [figures.ram for figures in measured if figures.ram]
    receptions = [figures.reception for figures in measured if figures.reception]
    whole = {
        "ram": max(rams, key=lambda ram: (ram.refused_bytes, ram.used_bytes), default=None),
        "reception": max(receptions, key=lambda r: (r.fault, r.stack.used_bytes), default=None),
        "calls": sum(figures.calls for figures in measured),
        "crash": max(figures.crash for figures in measured),
        "stack": worst_of("stack", "used_bytes"),
        "heap": worst_of("heap", "leak_bytes_per_call", "allocations", "peak_bytes"),
        "worst": worst_of("worst", "low_cycles", "high_cycles", "instructions"),
        "typical_instructions": max(figures.typical_instructions for figures in measured),
        "answers": {name: a for figures in measured for name, a in figures.answers.items()},
    }
    update = {"figures": measured[0].model_copy(update=whole)}
    return max(boards, key=lambda board: board.problem).model_copy(update=update).judged(limits)


def _measures(board: BoardResult, limits: Limits) -> Iterator[Measure]:
    if board.compile_error:
        yield finding("fail", f"build: {board.compile_error}")
    if board.problem:
        yield finding("inconclusive", board.problem)
    if board.flash_bytes and board.flash_limit_bytes:
        text = f"flash: {board.flash_bytes:,} of {board.flash_limit_bytes:,} bytes"
        yield _at_most(text, board.flash_bytes, board.flash_limit_bytes, "B")
    if figures := board.figures:
        yield from _emulated(board, figures, limits)


def _emulated(board: BoardResult, figures: Figures, limits: Limits) -> Iterator[Measure]:
    reception, ram = figures.reception, figures.ram
    if figures.crash:
        yield finding("fail", f"the controller {figures.crash}")
    if reception:
        yield from _reception(reception, is_checked=bool(figures.calls))
    if figures.stack.chain or not reception:  # or the controller never made a call
        yield _stack("stack", figures.stack, board.queue_stack_bytes, board.queue)
    if ram and (ram.used_bytes or ram.refused_bytes):
        yield _ram(ram, board.logged_heap)
    if figures.calls or not reception:
        yield _heap(figures)
        yield from _time(board, figures, limits.budget_s)
        if board.compares_answers:
            yield _answers(figures)


def _reception(reception: Reception, is_checked: bool) -> Iterator[Measure]:
    if reception.fault:
        yield finding("fail", f"chunks: {reception.fault}")
    elif is_checked:
        yield finding("pass", "chunks: sent as MAVLink bytes, they reach the filter unchanged")
    if (stack := reception.stack).chain:
        yield _stack(
            "stack of the MAVLink receiver", stack, reception.stack_size_bytes, "its thread"
        )


def _stack(title: str, stack: Stack, size: int, owner: str) -> Measure:
    text = f"{title}: {stack.used_bytes:,} of the {size:,} bytes of {owner}"
    if stack.used_bytes > size:
        text += f", an overflow, on {stack.where}"
        text += "".join(f"\n{frame_bytes:8,}  {name}" for name, frame_bytes in stack.chain)
    elif size - stack.used_bytes < _LOW_STACK_BYTES:
        text += f". WARNING: with under {_LOW_STACK_BYTES} to spare, PX4 may report low stack"
    return _at_most(text, stack.used_bytes, size, "B")


def _ram(ram: Ram, logged: LoggedHeap | None) -> Measure:
    size = f"the {ram.heap_size_bytes:,} bytes of heap in the board's RAM"
    if ram.refused_bytes:
        text = f"an allocation of {ram.refused_bytes:,} bytes finds no room in {size}"
        return finding("fail", f"heap size: {text}, on {ram.where}")
    if logged:
        return _free_heap(ram, logged)
    needed_bytes = ram.used_bytes + _REST_OF_PX4_BYTES
    text = (
        f"heap size: {ram.used_bytes:,} bytes in use and at least {_REST_OF_PX4_BYTES:,} for the "
        f"rest of PX4, of {size}"
    )
    if needed_bytes > ram.heap_size_bytes:
        text += f"; that is too much, on {ram.where}"
    return _at_most(text, needed_bytes, ram.heap_size_bytes, "B")


def _free_heap(ram: Ram, logged: LoggedHeap) -> Measure:
    """The measure of the heap that is needed against what a board's log shows free. In a log of
    this very firmware, the controller's module has its room already."""
    free_bytes = round((1 - logged.used_share) * ram.heap_size_bytes)
    if logged.is_of_this_firmware:
        needed_bytes, what = ram.used_bytes - ram.at_start_bytes, "the controller's calls"
    else:
        needed_bytes = ram.used_bytes - ram.before_module_bytes
        what = "the controller's module, since the log is of other firmware"
    text = (
        f"heap size: the board's log shows {free_bytes:,} bytes free, and {needed_bytes:,} more "
        f"are needed for {what}"
    )
    if needed_bytes > free_bytes:
        text += f"; that is too much, on {ram.where}"
    return _at_most(text, needed_bytes, free_bytes, "B")


def _heap(figures: Figures) -> Measure:
    heap = figures.heap
    text = f"heap: up to {heap.allocations} allocations a call, and {heap.peak_bytes:,} bytes held"
    if heap.leak_bytes_per_call:
        text += f"; it leaks {heap.leak_bytes_per_call:,.1f} bytes a call, on {heap.where}"
    return _at_most(text, heap.leak_bytes_per_call, 0, "B")


def _time(board: BoardResult, figures: Figures, budget_s: float) -> Iterator[Measure]:
    worst, budget = figures.worst, f"the budget of {budget_s * 1e3:g} ms"
    low_s, high_s = worst.low_cycles / board.clock_hz, worst.high_cycles / board.clock_hz
    text = (
        f"time: up to {worst.instructions:,} instructions, an estimated {low_s * 1e3:.2f} to "
        f"{high_s * 1e3:.2f} ms"
    )
    if low_s > budget_s:
        text += f", over {budget} even by the low estimate, on {worst.where} ({worst.busiest})"
    elif high_s > budget_s:
        text += f". WARNING: over {budget} by the high estimate; time it on the board"
    yield _at_most(text, low_s, budget_s, "s")
    if board.logged_call_s and figures.typical_instructions:
        scaled_s = board.logged_call_s * worst.instructions / figures.typical_instructions
        text = f"time, calibrated by the board's log: {scaled_s * 1e3:.2f} ms, against {budget}"
        yield _at_most(text, scaled_s, budget_s, "s")


def _answers(figures: Figures) -> Measure:
    flights = figures.answers
    replayed = sum(answers.calls for answers in flights.values())
    other_h = sum(answers.other_h_calls for answers in flights.values())
    calls = sum(answers.compared_calls for answers in flights.values())
    if other_h > max(_OTHER_H_SHARE * replayed, _FEWEST_CALLS):
        text = (
            f"answers: the board's h is not the simulation's in {other_h:,} of {replayed:,} calls"
        )
        return finding("fail", text)
    if calls < max(_COMPARED_SHARE * replayed, _FEWEST_CALLS):
        return finding("inconclusive", "answers: too few calls could be given the flights' inputs")
    found = [(a.lasting, _LASTING_M_S2, name) for name, a in flights.items()]
    found += [(a.brief, _BRIEF_M_S2, name) for name, a in flights.items()]
    worst, limit, name = max(found, key=lambda item: item[0].size_m_s2 / item[1])
    text = f"answers: the same as in simulation, in {calls:,} calls"
    if worst.size_m_s2 > limit:
        text = f"answers: they differ by {worst.size_m_s2:.3f} m/s^2. In {name} {worst.where}"
    return _at_most(text, worst.size_m_s2, limit, "m/s^2")


def _at_most(label: str, value: float, limit: float, unit: str) -> Measure:
    return Measure(
        verdict="pass" if value <= limit else "fail",
        label=label,
        value=value,
        limit=limit,
        margin=limit - value,
        at_least=False,
        unit=unit,
    )


def describe_board(board: BoardResult | None) -> str:
    """The board check's result in words, for the terminal and every report."""
    if board is None or board.not_judged:
        return f"budget: the board was not judged: {board.not_judged if board else NOT_NAMED}"
    chip = (
        f" ({board.processor} at {board.clock_hz / 1e6:g} MHz, emulated)" if board.figures else ""
    )
    lines = [f"{board.verdict.upper()} board {board.name}{chip}"]
    for measure in board.check.measures if board.check else ():
        lines.append(f"  {measure.verdict:4} " + measure.label.replace("\n", "\n    "))
    is_old = bool(board.elf_sha256 and board.figures and not board.figures.reception)
    notes = [*board.notes, _FROM_TOPICS] if is_old else board.notes
    return "\n".join(lines + [f"  note: {note}" for note in notes])
