"""A stored flight's full ULog, from flying it again and finding the same record."""

import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from cbfgate.base.errors import InputError, RigError, suggestion
from cbfgate.base.files import last_lines, read_text
from cbfgate.base.processes import Child
from cbfgate.conducting.folder import LOG_FILE, RunFolder
from cbfgate.config.options import REHEARSALS, Options
from cbfgate.record import storage
from cbfgate.rigs.base import FULL_LOG_VARIABLE
from cbfgate.verdict.fingerprint import exact_difference

FULL_LOG_FILE = "flight-full.ulg"
_FLYING = (["cbfgate", "run"], ["cbfgate", "fly"], ["cbfgate", "sorties"])
_STOP_GRACE_S = 3.0


def flight_in(path: Path, name: str | None) -> Path:
    """Finds a flight's folder. `path` is that folder itself, or a run's; `name` is then the
    flight's name or a part of it."""
    if (path / storage.FILE_NAME).is_file():
        return path
    run = RunFolder(path)
    if not (names := run.planned()):
        raise InputError(f"{path} is not the folder of a run or of a flight")
    found = [name] if name in names else [each for each in names if (name or "") in each]
    if not found:
        raise InputError(f"{path} has no flight {name}.{suggestion(name or '', names)}")
    if len(found) > 1:
        raise InputError(f"name one of these {len(found)} flights: {', '.join(found[:8])}")
    return run.flight(found[0])


def write_full_log(folder: Path, out: Path | None, px4: Path | None) -> Path:
    """Flies a stored flight again, and returns the path of its full ULog. The run's own log stays,
    since its verdict holds that file's checksum."""
    record = storage.load(folder)
    header, words = record.header, shlex.split(record.header.repeat)
    if header.rig in REHEARSALS or words[:2] not in _FLYING:
        raise InputError(f"{header.name} was not flown by cbfgate on PX4, so it has no ULog")
    if header.unrepeatable:
        raise InputError(f"{header.name} cannot be flown the same way again: {header.unrepeatable}")
    if not px4 and (options_file := RunFolder(folder.absolute().parents[1]).options_file).is_file():
        px4 = Options.model_validate_json(read_text(options_file)).px4
    own = ("PX4_DIR", "PX4_REPO", "PX4_REF") if px4 else ()
    environment = {k: v for k, v in os.environ.items() if k not in own} | {FULL_LOG_VARIABLE: "1"}
    with tempfile.TemporaryDirectory(prefix="cbfgate-") as scratch:
        again, said = Path(scratch) / "run", Path(scratch) / "output"
        command = [sys.executable, "-m", *words, "--out", str(again)]
        child = Child([*command, *(["--px4", str(px4)] if px4 else [])], said, env=environment)
        try:
            child.wait()
        finally:
            child.stop(_STOP_GRACE_S)
        found = (log.parent for log in sorted(again.rglob(LOG_FILE)))
        if not (
            twin := next((f for f in found if storage.load(f).header.name == header.name), None)
        ):
            raise InputError(
                f"`{header.repeat}` did not fly {header.name}. Run this where the run was started. "
                f"It said:\n{last_lines(said)}"
            )
        if difference := exact_difference(record, storage.load(twin)):
            raise RigError(
                f"{difference.quantities[0]} differs from {difference.from_s:.2f} s on"
                ": the firmware, the scenario, the settings or cbfgate have changed since the run"
            )
        return Path(shutil.move(twin / LOG_FILE, out or folder / FULL_LOG_FILE))
