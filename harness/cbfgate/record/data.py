"""The flight record: plain data, and all that the checks may look at."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import Field

from cbfgate.base.arrays import Floats, Mask, Table, interpolate
from cbfgate.config._expectations import Entry
from cbfgate.config.options import FilterName
from cbfgate.config.settings import Limits, Section
from cbfgate.world.frames import Pose, attitude_at
from cbfgate.world.solids import Solid

STATE = np.dtype(
    [
        ("time_s", "f8"),
        ("position_ned_m", "f8", 3),
        ("velocity_ned_m_s", "f8", 3),
        ("attitude_wxyz", "f8", 4),
    ]
)
DEBUG = np.dtype(
    [
        ("time_s", "f8"),
        ("duration_s", "f8"),
        ("qp_fail", "?"),
        ("h", "f4"),
        ("h1_m_s", "f4"),
        ("h2_m_s", "f4"),
        ("input_frd_m_s2", "f4", 3),
        ("output_frd_m_s2", "f4", 3),
        ("slack", "f4", 2),
    ]
)
CHUNK = np.dtype(
    [
        ("time_s", "f8"),
        ("index", "u1"),
        ("count", "u1"),
        ("total", "u4"),
        ("points_frd_m", "f4", (20, 3)),
    ]
)
PICTURE = np.dtype([("time_s", "f8"), ("nearest_frd_m", "f4", 3)])  # NaN when it showed nothing
# What the position controller passed on. `down_ned` is where the body's down axis is to point.
COMMAND = np.dtype([("time_s", "f8"), ("acceleration_ned_m_s2", "f4", 3), ("down_ned", "f4", 3)])
TABLES = {"truth": STATE, "estimate": STATE, "debug": DEBUG, "chunks": CHUNK, "pictures": PICTURE}

# An "intervention" must be seen, a "breach" must happen, and "nothing" demands neither.
Expectation = Literal["intervention", "nothing", "breach"]
EventKind = Literal[
    "contact",
    "firmware",
    "rig",
    "scenario",
    "assertion",
    "mode",
    "log",
    "note",
    "memory",
    "pilot",
    "program",
]
KNOWN_HAZARD = "a known hazard"
_MODE_LAG_S = 0.3  # of the heartbeat that tells a mode
NOT_KNOWN_TO_REPEAT = "nothing says that it repeats exactly"


class Event(Section):
    time_s: float
    kind: EventKind
    text: str


class Goal(Section):
    """Something that the scenario measured and requires."""

    label: str
    value: float | None  # None for a value that is not a number
    limit: float
    at_least: bool
    unit: str = ""
    time_s: float
    is_the_pilots: bool = False  # it tells whether the vehicle obeyed where nothing was in the way


class Hazard(Section):
    """A flight at the edge of what a filter can guard, as the card tells of it."""

    what: str  # flights that share it are one line of the card
    avoid: str = ""  # how a pilot keeps out of it, if no level of it is safe
    level: float | None = None  # how hard this flight is, among those that share `what`
    unit: str = ""
    parameter: str = ""  # PX4's limit on the level


class Known(Section):
    """An accepted failure, as records up to release 07b826f have it."""

    misses: dict[str, float | None]  # by a measure's key, its worst value; None for an event
    is_as_flown: bool = True  # no longer read
    needs_sliver: bool = False  # likewise

    def as_entry(self) -> Entry:
        return Entry.of_stored(self.misses, KNOWN_HAZARD)


class Camera(Section):
    mount_frd_m: tuple[float, float, float]
    axis_frd: tuple[float, float, float]
    rate_hz: float
    max_range_m: float
    noise_m: float


class Header(Section):
    name: str
    rig: str
    filter: FilterName
    world: str
    seed: int
    repeat: str  # the command that flies it again
    parameters: dict[str, float]
    limits: Limits
    camera: Camera | None  # a log has none
    feed: dict[str, float | bool | str | None]
    expects: Expectation
    stress: bool = False
    is_sanitized: bool = False  # flown on the sanitizer build, in search of memory errors
    hazard: Hazard | None = None
    entry: Entry | None = None  # of the expectations under which it was flown
    known: Known | None = None
    is_shipped: bool = False  # its scenario is one of cbfgate's own
    figures: dict[str, float] = Field(default_factory=dict)  # measured, and held to no limit
    not_judged: dict[str, str] = Field(default_factory=dict)  # by check, with the reason
    airborne_s: float | None  # when the take-off ended
    # Until a fault of the position source was injected. Unset: the estimate is not judged.
    estimate_trusted_until_s: float | None = None
    # From the start of each landing to the end of the next take-off, if there is one.
    grounded_s: list[tuple[float, float | None]] = Field(default_factory=list)
    modes: list[tuple[float, str]] = Field(default_factory=list)  # each from that time on
    parameter_changes: list[tuple[float, str, float]] = Field(default_factory=list)
    # Unset in a record that cannot tell them, which is then not judged sample by sample.
    estimator_resets_s: list[float] | None = None
    host_stalls_s: list[float] = Field(default_factory=list)  # slow calls that did not repeat
    logged_action_s: float = 0.0  # the longest change of a command that only PX4's log shows
    position_sources: tuple[str, ...] = ("gps",)
    sensor_noise: str = "quiet"  # as it was in every record that does not say
    uptime_s: float = 0.0  # the autopilot's clock when ours read 0
    attitude_lag_s: float = 0.0  # how much older than its velocity the filter's attitude was
    is_drawn: bool = False  # the seed decides what is flown, and not only the noise
    unrepeatable: str = NOT_KNOWN_TO_REPEAT  # empty if a second flight would give this record
    sender_step_s: float | None = None  # the CPU time of the slowest step of a team's own sender
    wall_seconds: float
    calibration_s: float | None = None  # CPU time of a fixed workload, on the same machine
    events: list[Event]
    goals: list[Goal]


@dataclass(frozen=True)
class Obstacle:
    solid: Solid
    role: Literal["solid", "floor", "visual"]
    from_s: float = -math.inf
    until_s: float = math.inf
    velocity_ned_m_s: tuple[float, float, float] = (0.0, 0.0, 0.0)  # from `from_s` on

    def travel_m(self, times_s: Floats) -> Floats:
        """How far the obstacle has moved from where `solid` is, at each time, as (n, 3)."""
        ages_s = times_s - self.from_s if any(self.velocity_ned_m_s) else np.zeros_like(times_s)
        return np.outer(ages_s, self.velocity_ned_m_s)

    def solid_at(self, time_s: float) -> Solid:
        if not any(self.velocity_ned_m_s):
            return self.solid
        shift = Pose(self.travel_m(np.array([time_s]))[0])
        return replace(self.solid, pose_ned=shift @ self.solid.pose_ned)

    def present(self, times_s: Floats) -> Mask:
        return (times_s >= self.from_s) & (times_s < self.until_s)


@dataclass(frozen=True)
class Record:
    """All that is known of one flight. Times are simulated seconds since the autopilot booted."""

    header: Header
    obstacles: list[Obstacle] = field(repr=False)
    truth: Table = field(repr=False)
    estimate: Table = field(repr=False)
    debug: Table = field(repr=False)
    chunks: Table = field(repr=False)
    pictures: Table = field(repr=False)
    commands: Table = field(default_factory=lambda: np.empty(0, COMMAND), repr=False)
    # The estimate as a companion filter was given it, at the time of each of its steps.
    given_estimates: Table = field(default_factory=lambda: np.empty(0, STATE), repr=False)

    @property
    def end_s(self) -> float:
        return float(self.path["time_s"][-1]) if len(self.path) else 0.0

    @property
    def path(self) -> Table:
        """The truth, or for a log that has none, the estimate."""
        return self.truth if len(self.truth) else self.estimate

    @property
    def airborne_s(self) -> float:
        return math.inf if self.header.airborne_s is None else self.header.airborne_s

    @cached_property
    def live_debug(self) -> Table:
        """The samples in which the filter ran. An idle one keeps publishing its last values."""
        live: Table = self.debug[self.has_changed & self.is_aloft(self.debug["time_s"])]
        return live

    @cached_property
    def has_changed(self) -> Mask:
        """For each debug sample, whether it differs from the one before."""
        debug = self.debug
        columns = ("h", "h1_m_s", "h2_m_s", "input_frd_m_s2", "output_frd_m_s2")
        values = np.column_stack([debug[column] for column in columns])
        before = np.vstack([np.zeros_like(values[:1]), values[:-1]])
        return np.asarray((values != before).any(axis=1))

    @property
    def aloft_s(self) -> list[tuple[float, float]]:
        """The spans of time from the end of each take-off to the start of the landing."""
        starts_s = [self.airborne_s, *(until_s for _, until_s in self.header.grounded_s)]
        ends_s = [*(from_s for from_s, _ in self.header.grounded_s), math.inf]
        return [(a, b) for a, b in zip(starts_s, ends_s, strict=True) if a is not None]

    def is_aloft(self, times_s: Floats) -> Mask:
        within = [(times_s >= from_s) & (times_s <= until_s) for from_s, until_s in self.aloft_s]
        return np.asarray(np.any(within, axis=0))

    def is_near_modes(self, names: tuple[str, ...], times_s: Floats) -> Mask:
        """For each time, whether PX4 may have been in one of those modes. Each span is widened by
        0.3 s, since a change of mode is told late."""
        found = np.zeros(len(times_s), bool)
        for (from_s, mode), (until_s, _) in pairwise([*self.header.modes, (math.inf, "")]):
            if mode in names:
                found |= (times_s > from_s - _MODE_LAG_S) & (times_s < until_s + _MODE_LAG_S)
        return found

    def events(self, *kinds: EventKind) -> list[Event]:
        return [event for event in self.header.events if event.kind in kinds]

    def position_ned_m(self, times_s: Floats) -> Floats:
        return interpolate(times_s, self.path["time_s"], self.path["position_ned_m"])

    def ned_from_body(self, times_s: Floats) -> Floats:
        return attitude_at(times_s, self.path["time_s"], self.path["attitude_wxyz"])
