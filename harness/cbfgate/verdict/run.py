"""verdict.json: the one answer of a run."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from cbfgate.checks._acceptance import excessive_rates
from cbfgate.checks.extent import Extent, joined
from cbfgate.checks.result import FlightResult, Verdict, worst
from cbfgate.config._expectations import Expectations
from cbfgate.config.options import REHEARSALS, FilterName, Options
from cbfgate.config.settings import Settings, read_model
from cbfgate.verdict.board import BoardResult
from cbfgate.verdict.card import Card
from cbfgate.verdict.changes import Comparison
from cbfgate.verdict.coverage import Coverage
from cbfgate.verdict.fingerprint import Fingerprint

FILE_NAME = "verdict.json"
EXIT_CODES: dict[Verdict, int] = {"pass": 0, "fail": 1, "inconclusive": 3}
BAD_INPUT = 2
UNFINISHED = "the run has not finished"
CUT_SHORT = "not flown to the end: skipped, or the run was cut short"
INTERRUPTED = "the run was interrupted"


class Scope(BaseModel):
    """Which scenarios were asked for."""

    suite: str
    keyword: str
    paths: list[str]
    shipped_sha256: str  # of the shipped scenarios, worlds and models
    pytest_flags: list[str] = []  # that may have chosen or changed the flights
    required_sha256: str = ""  # of the team's own that joined the core suite


class RunVerdict(BaseModel):
    """A run's verdict, with its flights and all that says what was flown."""

    format: Literal[1] = 1
    verdict: Verdict
    rig: str
    firmware_flown: bool
    why_rehearsed: str = ""
    filter: FilterName
    seed: int
    params: dict[str, float]  # the user's changes
    tuning: dict[str, float] = {}  # every parameter that was set, before a scenario's own
    defaults: dict[str, float] = {}  # the build's, of the parameters that `verify` compares
    left_out: list[str] = []  # of the parameter file: hardware, or not in this autopilot
    settings: Settings
    equipment: dict[str, str] = {}  # digests of the vehicle, its sensors and the selector
    firmware: dict[str, Any] | None = None
    sensors: str = ""  # what is assumed of them, in words
    sensor_noise: str = "quiet"  # as it was in every run that does not say
    position_sources: list[str] = ["gps"]
    gazebo: str = ""  # its version, on a rig that has it
    scope: Scope | None = None
    selected: list[str] = []  # every flight of the run, over all its shards
    required: list[str] = []  # those of them that the team's expectations add
    expectations: Expectations | None = None  # the team's own
    warnings: list[str] = []  # of the filter, about this camera and sender
    excesses: list[str] = []  # outcomes that too many sorties had
    problems: list[str] = []  # of the run as a whole
    regressions: list[str] = []  # likewise
    not_flown: dict[str, str] = {}  # by a rehearsal, each with the reason
    envelope: Extent = {}  # the conditions under which the filter was seen at work
    card: Card = Card()
    coverage: Coverage | None = None
    flights: list[FlightResult] = []
    board: BoardResult | None = None
    files: dict[str, dict[str, str]] = {}  # by flight, the SHA-256 of its record and log
    fingerprints: dict[str, Fingerprint] = {}  # of the flights that repeat exactly
    comparison: Comparison | None = None  # with the baseline

    @classmethod
    def unflown(cls, options: Options, firmware: dict[str, Any] | None) -> "RunVerdict":
        return cls(
            verdict="inconclusive",
            rig=options.rig,
            firmware_flown=False,
            why_rehearsed=options.why_rehearsed,
            filter=options.filter,
            seed=options.seed,
            params=options.params,
            settings=options.settings,
            firmware=firmware,
            problems=[UNFINISHED],
        )

    def with_flights(self, flights: list[FlightResult], problems: list[str]) -> "RunVerdict":
        not_flown = self.not_flown | {f.name: f.not_flown for f in flights if f.not_flown}
        flights = [flight for flight in flights if flight.name not in not_flown]
        if not flights and not problems:
            problems = ["no scenario was flown"]
        verdicts: list[Verdict] = [flight.counts_as for flight in flights]
        if self.board:
            verdicts.append(self.board.verdict)
        if (excesses := excessive_rates(flights)) or self.regressions:
            verdicts.append("fail")
        if problems:
            verdicts.append("inconclusive")
        flown = self.rig not in REHEARSALS and any(flight.sim_seconds for flight in flights)
        outcome = {"verdict": worst(verdicts), "firmware_flown": flown}
        extent = {"not_flown": not_flown, "envelope": joined(f.envelope for f in flights)}
        whole = {
            "flights": flights,
            "problems": problems,
            "card": Card.of(flights),
            "excesses": excesses,
        }
        return self.model_copy(update=outcome | extent | whole)

    @classmethod
    def load(cls, folder: Path) -> "RunVerdict":
        return read_model(cls, folder / FILE_NAME, "a verdict of format 1")
