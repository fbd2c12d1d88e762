"""Judges stored flights again, without flying."""

from pathlib import Path

from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.errors import InputError
from cbfgate.flight import storage
from cbfgate.options import Options
from cbfgate.report import verdict
from cbfgate.report.folder import RunFolder
from cbfgate.report.verdict import RunVerdict
from cbfgate.settings import Limits, Settings


def rejudge(path: Path, limits: Limits | None, strict: bool) -> RunVerdict:
    """`path` is a run's folder or one flight's. With no `limits`, those it was flown under."""
    if (path / verdict.FILE_NAME).is_file():
        run, folder = RunVerdict.load(path), RunFolder(path)
        folders = {name: folder.flight(name) for name in folder.planned()}
    elif (path / storage.FILE_NAME).is_file():
        header = storage.load(path).header
        flown = {"rig": header.rig, "filter": header.filter, "seed": header.seed}
        options = Options.model_validate(flown | {"settings": Settings(limits=header.limits)})
        run = RunVerdict.unflown(options, None).model_copy(update={"problems": []})
        folders = {header.name: path}
    else:
        raise InputError(f"{path} is not the folder of a run or a flight")

    limits = limits or run.settings.limits
    limits = limits.strict() if strict else limits
    run.settings = run.settings.model_copy(update={"limits": limits})
    flights = [
        judge(storage.load(flight), limits)
        if (flight / storage.FILE_NAME).exists()
        else FlightResult(name=name, verdict="inconclusive", reason="it has no flight record")
        for name, flight in folders.items()
    ]
    return run.with_flights(flights, run.problems)
