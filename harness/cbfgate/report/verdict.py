"""verdict.json: the one answer of a run."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from cbfgate.checks.result import FlightResult, Verdict, worst
from cbfgate.errors import InputError
from cbfgate.files import read_text
from cbfgate.options import FilterName, Options
from cbfgate.settings import Settings

FILE_NAME = "verdict.json"
EXIT_CODES: dict[Verdict, int] = {"pass": 0, "fail": 1, "inconclusive": 3}
BAD_INPUT = 2


class RunVerdict(BaseModel):
    format: Literal[1] = 1
    verdict: Verdict
    rig: str
    firmware_flown: bool
    filter: FilterName
    seed: int
    params: dict[str, float]
    settings: Settings
    firmware: dict[str, Any] | None = None
    selected: list[str] = []  # every flight of the run, over all its shards
    problems: list[str] = []  # of the run as a whole
    flights: list[FlightResult] = []

    @classmethod
    def unflown(cls, options: Options, firmware: dict[str, Any] | None) -> "RunVerdict":
        return cls(
            verdict="inconclusive",
            rig=options.rig,
            firmware_flown=False,
            filter=options.filter,
            seed=options.seed,
            params=options.params,
            settings=options.settings,
            firmware=firmware,
            problems=["the run has not finished"],
        )

    def with_flights(self, flights: list[FlightResult], problems: list[str]) -> "RunVerdict":
        if not flights and not problems:
            problems = ["no scenario was flown"]
        verdicts: list[Verdict] = [flight.verdict for flight in flights]
        if problems:
            verdicts.append("inconclusive")
        flown = self.rig != "model" and any(flight.sim_seconds for flight in flights)
        outcome = {"verdict": worst(verdicts), "firmware_flown": flown}
        return self.model_copy(update=outcome | {"flights": flights, "problems": problems})

    @classmethod
    def load(cls, folder: Path) -> "RunVerdict":
        path = folder / FILE_NAME
        try:
            return cls.model_validate_json(read_text(path))
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            raise InputError(
                f"{path} is not a verdict of format 1: {where} {problem['msg']}"
            ) from None
