"""Judges stored flights and PX4 logs, without flying."""

from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits, Settings
from cbfgate.gate.folder import RunFolder
from cbfgate.record import storage
from cbfgate.record.data import Header
from cbfgate.record.ulog import read_log
from cbfgate.verdict import run as verdict
from cbfgate.verdict.run import RunVerdict


def _run_around(header: Header) -> RunVerdict:
    options = Options(
        filter=header.filter, seed=header.seed, settings=Settings(limits=header.limits)
    )
    flown = {"rig": header.rig, "tuning": header.parameters, "problems": []}
    return RunVerdict.unflown(options, None).model_copy(update=flown)


def judge_log(path: Path, world: str | None, settings: Settings, out: Path | None) -> RunVerdict:
    record, commit = read_log(path, world, settings)
    run = _run_around(record.header).with_flights([judge(record)], [])
    run.firmware = {"commit": commit}
    if out:
        folder, name = RunFolder(out), record.header.name
        if folder.holds(path):
            raise InputError(f"--out {out} would overwrite the log that is being read")
        with folder.claimed(run.with_flights([], [verdict.UNFINISHED])):
            folder.set_plan([name], [name])
            folder.flight(name).mkdir(parents=True)
            storage.save(record, folder.flight(name))
            folder.publish(run)
    return run


def rejudge(path: Path, limits: Limits | None, strict: bool) -> RunVerdict:
    """`path` is a run's folder or one flight's. With no `limits`, those it was flown under."""
    if (path / verdict.FILE_NAME).is_file():
        run, folder = RunVerdict.load(path), RunFolder(path)
        folders = {name: folder.flight(name) for name in folder.planned()}
    elif (path / storage.FILE_NAME).is_file():
        header = storage.load(path).header
        run, folders = _run_around(header), {header.name: path}
    else:
        raise InputError(f"{path} is not the folder of a run or a flight, or a .ulg file")

    limits = limits or run.settings.limits
    limits = limits.strict() if strict else limits
    run.settings = run.settings.model_copy(update={"limits": limits})
    run.regressions = []  # they belong to a comparison, which is not made again
    flights = [
        judge(storage.load(flight), limits)
        if (flight / storage.FILE_NAME).exists()
        else FlightResult(name=name, verdict="inconclusive", reason="it has no flight record")
        for name, flight in folders.items()
    ]
    return run.with_flights(flights, run.problems)
