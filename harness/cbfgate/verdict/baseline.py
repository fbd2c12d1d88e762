"""A baseline: the range of every measure over accepted runs, and the failures that are known."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from cbfgate.base.files import write_atomically
from cbfgate.checks import _acceptance
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config.settings import Section, read_model
from cbfgate.verdict.board import AcceptedBoard
from cbfgate.verdict.fingerprint import Fingerprint
from cbfgate.verdict.outline import Outline


class Span(Section):
    """The least and the greatest value of a measure over a baseline's runs."""

    low: float
    high: float


class Exact(Section):
    """A flight that repeats, as it was under one seed."""

    fingerprint: Fingerprint
    measures: dict[str, float]  # each at its worst


class AcceptedFlight(Section):
    """What a baseline keeps of one flight."""

    known_failure: str = ""
    failing: list[str]  # the ids of its misses
    measures: dict[str, Span]
    relative_cost: float | None
    outline: Outline | None
    exact: dict[int, Exact] = Field(default_factory=dict)  # by seed
    unrepeatable: str = "the baseline is from before flights were compared exactly"


class Baseline(Section):
    """The runs that later ones are compared with, as `cbfgate baseline` stores them."""

    format: Literal[1] = 1
    rig: str
    runs: int
    seeds: list[int] = Field(default_factory=list)
    probes: list[str] | None = None  # the keys of all that the firmware had, taken or not
    firmware: dict[str, Any] | None
    gazebo: str = ""
    scenarios_sha256: str = ""
    sensor_noise: str = "quiet"  # as it was in every baseline that does not say
    flights: dict[str, AcceptedFlight]
    board: AcceptedBoard | None = None

    @classmethod
    def load(cls, path: Path) -> "Baseline":
        return read_model(cls, path, "a baseline of format 1")

    def save(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json() + "\n")


def measures_of(flight: FlightResult) -> Iterator[tuple[str, Measure]]:
    """A flight's measures, each with an id that holds from run to run."""
    return _acceptance.measures(flight)


def worst_measures(flight: FlightResult) -> dict[str, Measure]:
    """For each id, the measure with the least margin. Those without a value are left out."""
    found: dict[str, Measure] = {}
    for key, measure in measures_of(flight):
        if measure.value is not None:
            found[key] = min(found.get(key, measure), measure, key=lambda m: m.margin or 0.0)
    return found


def relative_cost(flight: FlightResult) -> float | None:
    """The time of the filter's calls, relative to the flight's calibration workload."""
    cost = (
        flight.checks["budget"].details.get("relative_cost") if "budget" in flight.checks else None
    )
    return None if cost is None else float(cost)
