"""Judges stored flights and PX4 logs, without flying."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import is_log
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.conducting._team_file import under
from cbfgate.conducting.folder import RunFolder
from cbfgate.config._expectations import team_file
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits, Settings
from cbfgate.record import storage
from cbfgate.record.data import Header, Record
from cbfgate.record.ulog import name_of, read_log
from cbfgate.verdict import run as verdict
from cbfgate.verdict.run import UNFINISHED, RunVerdict


def _run_around(header: Header) -> RunVerdict:
    options = Options(
        filter=header.filter, seed=header.seed, settings=Settings(limits=header.limits)
    )
    flown = {"rig": header.rig, "tuning": header.parameters, "problems": []}
    return RunVerdict.unflown(options, None).model_copy(update=flown)


def judge_log(path: Path, world: str | None, settings: Settings, out: Path | None) -> RunVerdict:
    return judge_logs([path], world, settings, out)


def judge_logs(
    paths: Sequence[Path],
    world: str | None,
    settings: Settings,
    out: Path | None,
    filter_name: str | None = None,
) -> RunVerdict:
    """Judges PX4 logs as the flights of one run. Among several logs, one that cannot be read is an
    inconclusive flight."""
    folder = RunFolder(out) if out else None
    if folder and any(map(folder.holds, paths)):
        raise InputError(f"--out {out} would overwrite the log that is being read")
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot read {path}: there is no such file")
    names, flights, runs = _names(paths), [], list[RunVerdict]()
    with ExitStack() as stack:
        for name, path in zip(names, paths, strict=True):
            try:
                record, commit = read_log(path, world, settings, filter_name)
            except InputError as error:
                if len(paths) == 1 or (path is paths[-1] and not runs):
                    raise
                flights.append(FlightResult(name=name, verdict="inconclusive", reason=str(error)))
                continue
            record = replace(record, header=record.header.model_copy(update={"name": name}))
            flights.append(judge(record))
            runs.append(_run_around(record.header))
            runs[-1].firmware = {"commit": commit}
            if folder:
                if len(runs) == 1:
                    stack.enter_context(folder.claimed(runs[0].with_flights([], [UNFINISHED])))
                    folder.set_plan(names, names)
                folder.flight(name).mkdir(parents=True)
                storage.save(record, folder.flight(name))
        run = runs[0].with_flights(flights, [])
        if any(other.firmware != run.firmware for other in runs):
            run.firmware = None
        run.tuning = {
            k: v for k, v in run.tuning.items() if all(r.tuning.get(k) == v for r in runs)
        }
        if folder:
            folder.publish(run)
    return run


def logs_in(path: Path) -> list[Path]:
    """The log itself, or those below a folder that is not one of cbfgate's."""
    if is_log(path):
        return [path]
    if (path / verdict.FILE_NAME).exists() or (path / storage.FILE_NAME).exists():
        return []
    return sorted(filter(is_log, path.rglob("*")))


def _names(paths: Sequence[Path]) -> list[str]:
    """A distinct flight name for each log. PX4 names a log by its time of day, so one name may come
    from several folders."""
    names = [name_of(path) for path in paths]
    if len(set(names)) < len(names):
        names = [f"{path.absolute().parent.name}/{name_of(path)}" for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in paths]


def _judge_again(
    record: Record, limits: Limits, strict: bool, config: Path | None = None
) -> FlightResult:
    """Judges one record by those limits, widened if its scenario flew a larger vehicle."""
    limits = limits._with_room_for(record.header.limits)
    if team := team_file(record.header.filter, config):  # it may be newer than the flight
        record = under(record, team)
    return judge(record, limits.strict() if strict else limits)


def rejudge(
    path: Path, limits: Limits | None, strict: bool, config: Path | None = None
) -> RunVerdict:
    """Judges a stored run or flight again. `path` is its folder. With no `limits`, those that it
    was flown under apply."""
    if (path / verdict.FILE_NAME).is_file():
        run, folder = RunVerdict.load(path), RunFolder(path)
        folders = {name: folder.flight(name) for name in folder.planned()}
    elif (path / storage.FILE_NAME).is_file():
        header = storage.load(path).header
        run, folders = _run_around(header), {header.name: path}
    else:
        raise InputError(f"{path} is not the folder of a run or a flight, or a .ulg file")

    limits = (limits or run.settings.limits)._sized_to(run.settings.limits.sized_clearance_m)
    limits = limits.strict() if strict else limits
    run.settings = run.settings.model_copy(update={"limits": limits})
    run.board = run.board and run.board.judged(limits)
    run.regressions, run.comparison = [], None  # the comparison is not made again
    flights = [
        _judge_again(storage.load(flight), limits, strict, config)
        if (flight / storage.FILE_NAME).exists()
        else FlightResult(name=name, verdict="inconclusive", reason="it has no flight record")
        for name, flight in folders.items()
    ]
    return run.with_flights(flights, run.problems)
