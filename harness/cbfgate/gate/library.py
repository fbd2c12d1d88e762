"""The calls that the package's face offers to programs that use cbfgate without pytest."""

from pathlib import Path

from cbfgate.base.ulog_file import is_log
from cbfgate.config.settings import Settings
from cbfgate.record import storage
from cbfgate.record.data import Record
from cbfgate.record.ulog import read_log
from cbfgate.verdict.run import FILE_NAME, RunVerdict


def load_record(path: str | Path) -> Record:
    """Loads a flight record from a flight's folder, its record.npz, or a PX4 log."""
    path = Path(path)
    if is_log(path):
        return load_log(path)
    return storage.load(path.parent if path.name == storage.FILE_NAME else path)


def load_log(
    path: str | Path,
    world: str | Path | None = None,
    settings: Settings | None = None,
    filter_name: str | None = None,
) -> Record:
    """Loads a PX4 log as a flight record. Given the world that it was flown in, a log with ground
    truth also supports `clearance`."""
    world = str(world) if world else None
    return read_log(Path(path), world, settings or Settings(), filter_name)[0]


def read_verdict(path: str | Path) -> RunVerdict:
    """Loads a run's verdict from its folder, or from its verdict.json."""
    path = Path(path)
    return RunVerdict.load(path.parent if path.name == FILE_NAME else path)
