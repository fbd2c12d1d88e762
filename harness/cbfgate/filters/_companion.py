"""A filter that runs on the companion computer, between the pilot and stock PX4."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from cbfgate._programs.data import Reply, Tick
from cbfgate.base.errors import InputError
from cbfgate.filters.base import Filter
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record

FIRMWARE_RATE_HZ = 125.0  # of the position controller in SITL
_CLOCK_HZ = 250


class CompanionFilter(Filter):
    """A filter that runs on the companion computer. Give it a `step`, or the `command` of a program
    that speaks the protocol. Its `tuning` goes to that program, and not to PX4."""

    title = "the companion filter"
    switch = "COMPANION_ON"  # the gate's own: at 0, the pilot's commands go straight to PX4
    modes: ClassVar[Collection[str]] = ("offboard",)  # and "position", if it passes on the sticks
    feed: ClassVar[Mapping[str, Any]] = {"send_empty_frames": True, "chunk_interval_s": 0.0}
    command: ClassVar[Sequence[str]] = ()  # it is started in the folder of this class's file
    files: ClassVar[Sequence[str]] = ()  # that it reads, to which `verify` is bound as well
    rate_hz: ClassVar[float] = 50.0

    def __init_subclass__(cls) -> None:
        if isinstance(cls.tuning, Mapping):
            cls.tuning = {cls.switch: 1, **cls.tuning}

    def step(self, now: Tick) -> Reply | None:
        """What to send to PX4 now. It runs in a process of its own, which each flight starts."""
        raise NotImplementedError

    @property
    def period_s(self) -> float:
        """The time between two steps: that of `rate_hz`, rounded up to the simulation's 4 ms."""
        return math.ceil(_CLOCK_HZ / self.rate_hz - 1e-6) / _CLOCK_HZ

    @property
    def has_equations(self) -> bool:
        return callable(self.equations) and type(self).equations is not Filter.equations

    def not_judged(self) -> dict[str, str]:
        why = f"no equations are given for {self.title}, so its h is held to no limit either"
        return {} if self.has_equations else {"agreement": why}

    def promises_h1_h2(self, parameters: Mapping[str, float]) -> bool:
        return False

    def is_in_build(self, parameters: Collection[str], binary: Path) -> bool:
        return True

    def inputs(self, record: Record) -> Inputs:
        return super().inputs(replace(record, estimate=record.given_estimates))


def require_sound(filter_: CompanionFilter) -> None:
    words, has_step = filter_.command, type(filter_).step is not CompanionFilter.step
    for name, listed in (("command", words), ("files", filter_.files)):
        if not isinstance(listed, tuple | list) or not all(isinstance(w, str) for w in listed):
            raise InputError(f'`{name}` must be a tuple of strings, such as ("./guard",)')
    if bool(words) == has_step:
        raise InputError("a companion filter needs either a `step` method or a `command`")
    if beyond := sorted({*filter_.modes} - {"offboard", "position"}):
        raise InputError(f"PX4 flies {beyond[0]} mode by itself, so no companion filter guards it")
    if filter_.debug or filter_.source:
        raise InputError("`debug` and `source` are for a filter in the firmware")
    if not (isinstance(filter_.rate_hz, int | float) and 2 <= filter_.rate_hz <= _CLOCK_HZ):
        raise InputError(f"`rate_hz` runs from 2 to {_CLOCK_HZ}")
    for name in filter_.tuning:
        if not (str(name).isidentifier() and name.isupper()) or name.startswith(("MPC_", "MC_")):
            raise InputError(f"`tuning` names the program's own parameters, in capitals: {name!r}")


def report_name(filter_: Filter) -> str:
    """What a filter's reports of its calls are called. Empty if it makes none."""
    if isinstance(filter_, CompanionFilter):
        return "companion filter's steps"
    return filter_.debug.name if filter_.debug else ""


def own_parameters(filter_: Filter) -> Mapping[str, float]:
    """Those of a filter's parameters that are not PX4's, at their usual values."""
    return filter_.tuning if isinstance(filter_, CompanionFilter) else {}


def of_px4(parameters: Mapping[str, float], filter_: Filter) -> dict[str, float]:
    """The parameters without a companion filter's own."""
    own = own_parameters(filter_)
    return {name: value for name, value in parameters.items() if name not in own}
