"""Puts an emulated filter through probes and flights, and keeps the worst of each figure."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.board import answers, probes, reception
from cbfgate.board.figures import INTERRUPT_FRAME, Figures, Ram, Reception, Stack, Timing
from cbfgate.board.flights import FlownCalls
from cbfgate.board.machine import Crash
from cbfgate.board.meter import Cost
from cbfgate.board.nuttx import OutOfHeap
from cbfgate.board.px4 import PositionController
from cbfgate.board.receiver import ReceiverCrash
from cbfgate.board.steps import Controller, ControlStep

# Work is counted in blocks of instructions and not in seconds, so every host does the same.
_CALL_BLOCKS = 8_000  # what a call costs the host besides
_STRETCH_BLOCKS, _REPLAY_BLOCKS, _SOAK_BLOCKS = 30e6, 90e6, 60e6
_SOAK_PASSES = 8
_SPELL_CALLS, _RISES_OF_A_LEAK = 100, 6  # as heap_watch.hpp has them


def measure(
    controller: Controller,
    parameters: Mapping[str, float],
    flights: Sequence[FlownCalls],
    compares_answers: bool = True,
) -> Figures:
    trial = _Trial(controller)
    try:
        trial.run({**parameters, "CBF_ENABLED": 1}, flights)
    except Crash as crash:
        trial.figures.crash = f"{crash}, on {trial.where}"
        if len(crash.blocks):
            trial.note(crash.blocks)
    except ReceiverCrash as crash:
        trial.reception.fault = f"the MAVLink receiver {crash}, on {trial.where}"
    except OutOfHeap as shortage:
        trial.note_shortage(shortage.wanted_bytes)
    if not compares_answers:
        trial.figures.answers = {}
    return trial.figures


class _Trial:
    def __init__(self, controller: Controller) -> None:
        self.figures, self.where = Figures(), ""
        self._controller, self._meter = controller, controller.meter
        self._firmware = controller if isinstance(controller, PositionController) else None
        self.reception, self._ram = Reception(), Ram(heap_size_bytes=0)
        if self._firmware:
            self._ram.heap_size_bytes = self._firmware.heap_size_bytes
            self.figures.reception, self.figures.ram = self.reception, self._ram
        self._last_held_bytes = self._rises = 0
        self._deepest_bytes = self._heap_at_start = self._calls_at_start = self._blocks = 0
        self._kept_bytes = 0  # by the filter, since the start
        self._in_flight: list[int] = []

    def run(self, probed: Mapping[str, float], flights: Sequence[FlownCalls]) -> None:
        """Runs the probes, with the parameters `probed`, and then replays the flights."""
        if self._firmware:
            self.where = "the first chunks of a wall"
            self.reception.fault = reception.fault(self._firmware, probed)
            self._note_receiver()
            if self.reception.fault:
                return  # without its points, the filter would look quick and small
        for name, steps in probes.probes().items():
            self.probe(name, steps, probed)
        self.soak(list(probes.scattered()))
        flights = [flight for flight in flights if flight.is_live.any()]
        flights.sort(key=lambda flight: flight.danger(), reverse=True)
        self.replay_costliest(flights)
        self.replay_whole(flights)

    def probe(self, name: str, steps: list[ControlStep], parameters: Mapping[str, float]) -> None:
        self._start(name, parameters, steps[0].time_s)
        costs = self._run(steps)[len(steps) // 2 :]  # by then a whole frame is stored
        self.figures.probes[name] = Timing(
            instructions=max(cost.instructions for cost in costs),
            low_cycles=max(cost.low_cycles for cost in costs),
            high_cycles=max(cost.high_cycles for cost in costs),
        )

    def soak(self, steps: list[ControlStep]) -> None:
        """Repeats the last probe until the heap stops growing."""
        period_s = (steps[1].time_s - steps[0].time_s) * len(steps)
        self._blocks = 0
        if self._held_bytes() <= 0:
            return
        for repeat in range(1, _SOAK_PASSES + 1):
            before = self._held_bytes()
            self._run(replace(step, time_s=step.time_s + repeat * period_s) for step in steps)
            if (growth := self._held_bytes() - before) <= 0:
                return
            if repeat > 1 and self._blocks > _SOAK_BLOCKS:
                break
        self._note_leak(growth / len(steps))

    def replay_costliest(self, flights: Sequence[FlownCalls]) -> None:
        self._blocks = 0
        for stretches in zip_longest(*(flight.costliest() for flight in flights)):
            for flight, calls in zip(flights, stretches, strict=True):
                if calls and self._blocks < _STRETCH_BLOCKS:
                    self._start(flight.name, flight.parameters, flight.samples["time_s"][calls[0]])
                    self._in_flight.append(self._run(flight.steps(calls))[-1].instructions)
        self.figures.typical_instructions = int(statistics.median(self._in_flight or [0]))

    def replay_whole(self, flights: Sequence[FlownCalls]) -> None:
        """Replays flights from their start, since the filter may remember, within a budget."""
        self._blocks = 0
        for flight in flights:
            if self._blocks < _REPLAY_BLOCKS:
                self._replay(flight)

    def note(self, blocks: Table) -> Cost:
        cost, figures = self._meter.cost(blocks), self.figures
        if cost.stack_bytes > self._deepest_bytes:
            self._deepest_bytes = cost.stack_bytes
            chain = [*self._controller.callers, *self._meter.deepest_chain(blocks), INTERRUPT_FRAME]
            figures.stack = Stack(chain=chain, where=self.where)
        worst = figures.worst
        if cost.low_cycles > worst.low_cycles:
            worst.low_cycles, worst.where = cost.low_cycles, self.where
            worst.busiest = "{1:,} in {0}".format(*self._meter.busiest_function(blocks))
        worst.instructions = max(worst.instructions, cost.instructions)
        worst.high_cycles = max(worst.high_cycles, cost.high_cycles)
        figures.heap.allocations = max(figures.heap.allocations, cost.allocations)
        return cost

    def note_shortage(self, wanted_bytes: int) -> None:
        self._ram.refused_bytes, self._ram.where = wanted_bytes, self.where
        if self._rises >= _RISES_OF_A_LEAK:
            self._note_leak(self._last_held_bytes / (self.figures.calls - self._calls_at_start))

    def _start(self, where: str, parameters: Mapping[str, float], time_s: float) -> None:
        self.where, self._last_held_bytes, self._rises = where, 0, 0
        self._controller.start(parameters, time_s)
        self._heap_at_start = self._controller.heap_bytes()
        self._calls_at_start, self._kept_bytes = self.figures.calls, 0
        self._held_bytes()

    def _run(self, steps: Iterable[ControlStep]) -> list[Cost]:
        costs, heap = [], self.figures.heap
        for step in steps:
            blocks = self._controller.step(step).blocks
            self._count(blocks)
            costs.append(cost := self.note(blocks))
            heap.peak_bytes = max(heap.peak_bytes, self._kept_bytes + cost.heap_rise_bytes)
            self._kept_bytes += cost.heap_kept_bytes
            self._held_bytes(cost.heap_passing_bytes)
        return costs

    def _replay(self, flight: FlownCalls) -> None:
        self._start(flight.name, flight.parameters, flight.samples["time_s"][0])
        given, held, most_code, lowest_sp = [], [], 0, 2**32
        for call, (answer, tries) in enumerate(flight.replay(self._controller)):
            given.append(answer[:3])
            self._count(answer.blocks, tries)
            code, sp = int(answer.blocks["size"].sum()), int(answer.blocks["sp"].min())
            if code > most_code or sp < lowest_sp:  # to measure each would double the work
                most_code, lowest_sp = max(code, most_code), min(sp, lowest_sp)
                self._held_bytes(self.note(answer.blocks).heap_passing_bytes)
            if call % (_SPELL_CALLS // 4) == 0:
                held.append(self._held_bytes())
            if self._blocks > _REPLAY_BLOCKS * (1 if self.figures.answers else 2):
                break
        floors = np.maximum.accumulate([min(held[i : i + 4]) for i in range(0, len(held), 4)])
        if (np.diff(floors) > 0).sum() >= _RISES_OF_A_LEAK:
            self._note_leak(float(floors[-1] - floors[0]) / (_SPELL_CALLS * (len(floors) - 1)))
        samples, is_live = flight.samples[: len(given)], flight.is_live[: len(given)]
        gain = flight.parameters.get("CBF_LP_GAIN_OUT", 1.0)
        compared = answers.compare(samples, np.array(given, answers.GIVEN), is_live, gain)
        self.figures.answers[flight.name] = compared

    def _count(self, blocks: Table, tries: int = 1) -> None:
        self.figures.calls += 1
        self._blocks += (len(blocks) + _CALL_BLOCKS) * tries
        self._note_receiver()

    def _note_receiver(self) -> None:
        receiver = self._firmware and self._firmware.receiver
        if receiver and receiver.deepest_chain != self.reception.stack.chain:
            self.reception.stack = Stack(chain=receiver.deepest_chain, where=self.where)
            self.reception.stack_size_bytes = receiver.stack_bytes

    def _held_bytes(self, passing_bytes: int = 0) -> int:
        """The heap that the whole firmware has gained since the start. Also notes the peak in use,
        to which the last call briefly added `passing_bytes`."""
        used_bytes = self._controller.heap_bytes()
        # On the board, the stack of the controller's queue comes from the heap too.
        stack_bytes = self._firmware.queue_stack_bytes if self._firmware else 0
        most_bytes = used_bytes + passing_bytes + stack_bytes
        if most_bytes > self._ram.used_bytes:
            self._ram.used_bytes, self._ram.where = most_bytes, self.where
            if self._firmware:
                self._ram.before_module_bytes = self._firmware.heap_before_module_bytes
                self._ram.at_start_bytes = self._heap_at_start + stack_bytes
        held_bytes = used_bytes - self._heap_at_start
        self._rises += held_bytes > self._last_held_bytes
        self._last_held_bytes = max(held_bytes, self._last_held_bytes)
        return held_bytes

    def _note_leak(self, bytes_per_call: float) -> None:
        heap = self.figures.heap
        if bytes_per_call > heap.leak_bytes_per_call:
            heap.leak_bytes_per_call, heap.where = bytes_per_call, self.where
