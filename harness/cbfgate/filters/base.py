"""A safety filter, as one object. docs/own-filter.md shows how to write one."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from cbfgate.barrier.replay import POINT_LIFE_S, Store
from cbfgate.base.arrays import Floats, Table
from cbfgate.config.releases import Release
from cbfgate.config.settings import FeedSettings
from cbfgate.filters import comparison
from cbfgate.filters.comparison import Answer, Calls
from cbfgate.filters.inputs import Inputs
from cbfgate.filters.senders import ChunkSender, Sender
from cbfgate.link.debug_message import DebugMessage
from cbfgate.record.data import Record
from cbfgate.world.sensor import Sensor

_MODULE = "src/modules/mc_pos_control"
EVERY_MODE = ("offboard", "position", "altitude", "hold", "mission", "return", "takeoff", "land")


@dataclass(frozen=True)
class Source:
    """Where the filter is in a PX4 tree. `call` and `report` each match one whole statement."""

    header: str  # the file that declares the filter
    call: str  # the call of the filter, which is timed
    report: str  # what fills in the debug topic; its first group is the topic's variable
    duration_field: str = "cbf_duration"  # of the topic, in microseconds
    caller: str = f"{_MODULE}/PositionControl/PositionControl.cpp"  # the file that holds `call`
    reporter: str = f"{_MODULE}/MulticopterPositionControl.cpp"  # and the one that holds `report`


class Filter:
    """The base class of a safety filter: its parameters, sender, debug message and equations. With
    no `equations`, a filter is judged on what the vehicle does, and on its budget."""

    name: ClassVar[str] = ""
    title: ClassVar[str] = "the filter"

    # Its parameters. As in PX4, an int marks an integer one.
    tuning: ClassVar[Mapping[str, float]] = {}  # what is flown, unless the user says otherwise
    switch: ClassVar[str] = ""  # the filter is on while this parameter is above 0
    margin_parameter: ClassVar[str] = ""  # the distance in metres that it is to keep
    memory_parameter: ClassVar[str] = ""  # for how many seconds it remembers an obstacle
    retuning: ClassVar[Mapping[str, tuple[float, float]]] = {}  # safe factors, tried in flight
    extreme_retuning: ClassVar[Mapping[str, float]] = {}  # tried only where no stop is asked for

    # What it claims to guard. A flight that needs more is listed as not flown.
    modes: ClassVar[Collection[str]] = EVERY_MODE
    keeps_to_the_view: ClassVar[bool] = False  # it bends a sideways command towards the nose

    # How obstacles reach it.
    most_points: ClassVar[int] = 200
    point_life_s: ClassVar[float] = POINT_LIFE_S  # for how long it keeps points when no chunk comes
    feed: ClassVar[Mapping[str, Any]] = {}  # its own defaults for the settings of [feed]

    # How to see that it acted, and where to time it.
    debug: ClassVar[DebugMessage | None] = None
    log_topics: ClassVar[tuple[str, ...]] = ()  # that `longest_action_s` reads
    source: ClassVar[Source | None] = None
    input_gain: ClassVar[str] = ""  # the parameters of the low-passes, as gains for each step,
    output_gain: ClassVar[str] = ""  # through which it reports its input and puts out its answer
    smooths_in_ned: ClassVar[bool] = False
    is_ours: ClassVar[bool] = False  # cbfgate brings its code, and patches it into the firmware

    def tuning_for(self, release: Release) -> Mapping[str, float]:
        return self.tuning

    def is_on(self, parameters: Mapping[str, float]) -> bool:
        return not self.switch or parameters.get(self.switch, 0) > 0

    def braking(self, parameters: Mapping[str, float]) -> tuple[float, float] | None:
        """The deceleration in m/s^2 that the filter counts on, and the delay in seconds before that
        begins. None if it does not claim that the vehicle can always stop in time."""
        return None

    def promises_h1_h2(self, parameters: Mapping[str, float]) -> bool:
        """Whether the filter keeps the h1 and h2 that it reports from falling below 0."""
        return True

    def warnings(
        self, parameters: Mapping[str, float], sensor: Sensor, feed: FeedSettings
    ) -> list[str]:
        """What a team must know before it flies this filter with that camera and sender."""
        return []

    def is_in_build(self, parameters: Collection[str], binary: Path) -> bool:
        return all(name in parameters for name in ([self.switch] if self.switch else self.tuning))

    def sender(self, sensor: Sensor) -> Sender:
        return ChunkSender()

    def held_points(self, chunks: Table) -> Store:
        """Which points the filter holds after each chunk."""
        return Store.replay(chunks, False, self.most_points, self.point_life_s)

    def longest_action_s(self, ulog: Path) -> float:
        """For how long at a stretch the filter changed a command, where only PX4's log shows
        that."""
        return 0.0

    def equations(self, calls: Calls) -> Answer:
        """What the filter should make of many calls at once."""
        raise NotImplementedError

    @property
    def has_equations(self) -> bool:
        is_given = callable(self.equations) and type(self).equations is not Filter.equations
        return is_given and self.debug is not None

    def not_judged(self) -> dict[str, str]:
        """The checks that cannot be run on this filter, each with the reason."""
        reasons = {}
        if not (self.debug and "duration_us" in self.debug.roles):
            reasons["budget"] = f"{self.title} does not report the time of its calls"
        if not self.has_equations:
            reasons["agreement"] = f"no equations are given for {self.title}"
            if self.debug and "h" in self.debug.roles:
                reasons["agreement"] += ", so its reported h is held to no limit either"
        return reasons

    def inputs(self, record: Record) -> Inputs:
        return Inputs(record, self.held_points(record.chunks), self.point_life_s)

    def misfits(self, record: Record, inputs: Inputs, rows: Table) -> dict[str, Floats]:
        """How far those debug samples lie from the equations. The keys are those of
        `checks/agreement.py`."""
        given = record.header.parameters
        gains = given.get(self.input_gain) or 1.0, given.get(self.output_gain) or 1.0
        return comparison.misfits(self.equations, record, inputs, rows, *gains, self.smooths_in_ned)

    def is_exact(self, record: Record) -> bool:
        """Whether `misfits` are errors, and not only the breaches of some bounds."""
        return True
