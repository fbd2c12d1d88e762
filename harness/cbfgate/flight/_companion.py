"""Steps a companion filter, which stands between the pilot's commands and PX4."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from cbfgate._programs import lines
from cbfgate._programs.data import Target
from cbfgate._programs.process import Command, Stepped
from cbfgate.base.arrays import Floats, Vector
from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter
from cbfgate.flight._account import Account
from cbfgate.flight._briefing import estimated_state, step_lines
from cbfgate.flight._following import Following
from cbfgate.flight._link import Link
from cbfgate.flight._loop import Part
from cbfgate.flight._phase import Phase
from cbfgate.flight.ground_station import SETPOINTS
from cbfgate.link import _targets as targets
from cbfgate.link.messages import Chunk, Codec, Frame
from cbfgate.link.monitor import Monitor
from cbfgate.rigs.base import Setup, Step
from cbfgate.rigs.pairs import Pair

LOG = "companion.log"
_SILENT_S = 0.4  # PX4 gives offboard mode up after 0.5 s at the least
_FRAMES = {"local": mavlink.MAV_FRAME_LOCAL_NED, "body": mavlink.MAV_FRAME_BODY_NED}
_LARGEST = 1e30  # of a number in a setpoint, which holds floats


class Companion(Part):
    """The part that runs a companion filter. It gives the filter the points, the estimate and the
    pilot's commands, sends its answers to PX4, and records its calls."""

    def __init__(
        self, setup: Setup, account: Account, monitor: Monitor, link: Link, phase: Phase
    ) -> None:
        filter_ = registry.of(setup.options)
        assert isinstance(filter_, CompanionFilter)
        self._setup, self._filter, self._account = setup, filter_, account
        self._monitor, self._link, self._phase = monitor, link, phase
        self.debug_rows: list[tuple[Any, ...]] = []
        self.estimate_rows: list[tuple[float, ...]] = []  # as each step was given it
        self._parameters: dict[str, float] = {}
        self._news: list[bytes] = []
        self._frame: list[Floats] = []
        self._command: Target | Vector | None = None
        self._due_s = self._answered_s = 0.0
        self._commanded_s = self._points_until_s = -math.inf
        # An idle filter repeats its last report, as one in the firmware does.
        self._report: tuple[Any, ...] = (0.0, 0.0, 0.0, (0.0,) * 3, (0.0,) * 3, (0.0,) * 2)

    def attach(self, rig: Pair, cleanup: ExitStack) -> None:
        setup, filter_ = self._setup, self._filter
        self._system_id = rig.system_id
        self._codec = Codec(rig.system_id, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self.set_parameters(rig.defaults | setup.parameters)
        self._following = Following(self._parameters)
        command = command_of(filter_)
        self._program = Stepped(command, setup.folder / LOG, setup.limits.budget_s, cleanup)

    def set_parameters(self, values: Mapping[str, float]) -> None:
        """Takes note of new parameter values, and passes the filter's own on to the filter."""
        self._parameters.update(values)
        own = (name for name in self._filter.tuning if name in values)
        self._news += [lines.line(f"parameter {name}", [values[name]]) for name in own]

    def take_chunk(self, chunk: Chunk) -> None:
        self._frame = [*self._frame[: chunk.index], chunk.points_frd_m[: chunk.count]]
        if chunk.index == chunk.chunk_count - 1:
            points = np.concatenate(self._frame)
            self._news += [lines.line(f"points {len(points)}"), points.astype("<f4").tobytes()]
            life_s = self._filter.point_life_s if len(points) else 0.0
            self._points_until_s = self._account.time_s + life_s

    def intercept(self, frames: list[Frame]) -> list[Frame]:
        """Takes the commands that are for the filter, and returns what goes straight to PX4."""
        return [frame for frame in frames if not (self._takes(frame) and self._is_in_the_way)]

    @property
    def due_s(self) -> float:
        return self._due_s if self._monitor.armed else math.inf

    def after_step(self, step: Step) -> None:
        if step.time_s < self.due_s:
            return
        time_s, state = step.time_s, estimated_state(self._monitor)
        self._due_s = time_s + self._filter.period_s - 1e-6
        wanted, yaw_rate_rad_s = self._followed(self._command, state)
        request = b"".join(self._news) + lines.line("wanted", [*wanted, yaw_rate_rad_s])
        self._news = []
        request += step_lines(self._monitor, time_s)
        said, took_s = self._program.step(request, _read, self._phase.is_aloft)
        answer = dict(said)
        sent = answer.get("setpoint") or answer.get("sticks")
        is_guarding = self._is_in_the_way and self._monitor.mode_name in self._filter.modes
        if sent and self._is_in_the_way:
            self._link.send([self._packed(sent)])
        if sent and is_guarding and time_s < self._points_until_s:
            h, *corrected = answer.get("report", [0.0])
            output = tuple(self._followed(sent, state)[0])
            self._report = h, 0.0, 0.0, tuple(corrected or wanted), output, (0.0, 0.0)
        self.debug_rows.append((time_s, took_s, False, *self._report))
        self.estimate_rows.append((time_s, *state))
        if sent or not is_guarding or time_s > self._commanded_s + _SILENT_S:
            self._answered_s = time_s
        elif time_s > self._answered_s + _SILENT_S:
            raise self._program.failure(f"fell silent: it sent PX4 nothing for {_SILENT_S:g} s")

    @property
    def _is_in_the_way(self) -> bool:
        """Whether the pilot's commands go through the filter. Take-off and landing bypass it."""
        is_on = self._filter.is_on(self._parameters)
        return is_on and self._phase.is_aloft and not self._phase.is_scripted

    def _takes(self, frame: Frame) -> bool:
        modes = self._filter.modes
        if frame.message_id == targets.STICKS.id and "position" in modes:
            if self._monitor.mode_name != "position":
                return False
            self._command = targets.sticks_values(frame.payload(targets.STICKS_LAYOUT.size))
            self._news.append(lines.line("sticks", self._command))
        elif frame.message_id in SETPOINTS and "offboard" in modes:
            if not (target := _target_of(frame)):
                self._account.log_afterwards("a setpoint of another kind bypassed the filter")
                return False
            self._command = target
            self._news.append(lines.target_line("command", target))
        else:
            return False
        self._commanded_s = self._account.time_s
        return True

    def _followed(self, command: Target | Vector | None, state: Vector) -> tuple[Floats, float]:
        if command is None or isinstance(command, Target):
            return self._following.of_target(command or Target(), state)
        return self._following.of_sticks(command, state)

    def _packed(self, sent: Target | Vector) -> Frame:
        if isinstance(sent, Target):
            motion = *sent.position_m, *sent.velocity_m_s, *sent.acceleration_m_s2
            values = [*motion, sent.yaw_rad, sent.yaw_rate_rad_s]
            kind = targets.TARGET
            payload = targets.target_payload(values, _FRAMES[sent.frame], self._system_id)
        else:
            kind, payload = targets.STICKS, targets.sticks_payload(sent, self._system_id)
        return self._codec.pack_payload(kind.id, kind.crc_extra, payload)


def command_of(filter_: CompanionFilter) -> Command:
    file = registry.file_of(filter_)
    assert file
    return Command.of(filter_.title, filter_.command or registry.spec_of(filter_), file[0].parent)


def _target_of(frame: Frame) -> Target | None:
    if frame.message_id != targets.TARGET.id:
        return None
    v, number = targets.target_values(frame.payload(targets.TARGET_LAYOUT.size))
    if number not in _FRAMES.values():
        return None
    is_local = number == _FRAMES["local"]
    return Target("local" if is_local else "body", v[:3], v[3:6], v[6:9], v[9], v[10])


def _read(words: list[str]) -> tuple[str, Any]:
    word, *values = words
    if word == "report":
        return word, lines.numbers(values, 1, 4)
    if word == "sticks":
        if not all(abs(axis) <= 1 for axis in lines.numbers(values, 4)):
            raise ValueError("an axis runs from -1 to 1")
        return word, lines.numbers(values, 4)
    if word != "setpoint":
        raise ValueError("a companion filter answers setpoint, sticks, report or done")
    target, numbers = lines.read_target(values), np.array(values[1:], float)
    if np.isnan(numbers[:9]).all() or (np.abs(numbers) > _LARGEST).any():
        raise ValueError("a setpoint needs a finite position, velocity or acceleration")
    return word, target
