"""A baseline: the range of every measure over accepted runs, and the failures that are known."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from cbfgate.base.files import write_atomically
from cbfgate.checks.result import FlightResult, Measure
from cbfgate.config.settings import Section, read_model
from cbfgate.verdict.board import AcceptedBoard
from cbfgate.verdict.outline import Outline


class Span(Section):
    low: float
    high: float


class AcceptedFlight(Section):
    known_failure: str = ""
    failing: list[str]  # keys of `measures_of`
    measures: dict[str, Span]
    relative_cost: float | None
    outline: Outline | None


class Baseline(Section):
    format: Literal[1] = 1
    rig: str
    runs: int
    seeds: list[int] = Field(default_factory=list)
    probes: list[str] | None = None  # the keys of all that the firmware had, taken or not
    firmware: dict[str, Any] | None
    flights: dict[str, AcceptedFlight]
    board: AcceptedBoard | None = None

    @classmethod
    def load(cls, path: Path) -> "Baseline":
        return read_model(cls, path, "a baseline of format 1")

    def save(self, path: Path) -> None:
        write_atomically(path, self.model_dump_json() + "\n")


def measures_of(flight: FlightResult) -> Iterator[tuple[str, Measure]]:
    """Under keys that hold from run to run, whichever solid was nearest."""
    for name, check in flight.checks.items():
        for measure in check.measures:
            if measure.value is None:
                yield f"{name}: event", measure
            elif name == "progress":
                side = "at least" if measure.at_least else "at most"
                yield f"{name}: {measure.label}, {side}", measure
            else:
                yield name if name == "clearance" else f"{name}: {measure.label}", measure


def relative_cost(flight: FlightResult) -> float | None:
    cost = (
        flight.checks["budget"].details.get("relative_cost") if "budget" in flight.checks else None
    )
    return None if cost is None else float(cost)
