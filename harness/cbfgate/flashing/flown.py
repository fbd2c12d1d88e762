"""What a run's own flight files show: that they are the run's, and which parameters flew."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.checks.judge import judge
from cbfgate.checks.result import FlightResult
from cbfgate.conducting._team_file import under
from cbfgate.conducting.folder import LOG_FILE, RunFolder
from cbfgate.config._expectations import TeamFile
from cbfgate.config._flown import is_of_the_site
from cbfgate.config.options import REHEARSALS
from cbfgate.filters import registry
from cbfgate.filters._companion import of_px4
from cbfgate.record import storage
from cbfgate.record.data import Header
from cbfgate.rigs.base import WITHOUT_GAZEBO
from cbfgate.verdict.run import RunVerdict

_SYSTEM_DEFAULTS = 0  # of a ULog: the source's, before any start-up script
_NAMES_SHOWN = 3


@dataclass
class Flown:
    run: RunVerdict  # as judged again, if every record could be
    flaws: list[str] = field(default_factory=list)
    parameters: dict[str, float] = field(default_factory=dict)  # those that PX4 had in use
    defaults: dict[str, float] = field(default_factory=dict)
    commit: str = ""  # as the flown SITL tells it


def read_flown(run: RunVerdict, run_dir: Path, team: TeamFile | None = None) -> Flown:
    """Judges the run again from its flights' files, under today's expectations, and reads which
    parameters flew. The verdict is not trusted, since anyone can edit or copy it."""
    folder, flown, judged = RunFolder(run_dir), Flown(run), []
    wanted = [storage.FILE_NAME] if run.rig in REHEARSALS else [storage.FILE_NAME, LOG_FILE]
    absent: dict[str, list[str]] = defaultdict(list)
    held: dict[str, Counter[float]] = defaultdict(Counter)
    commits, filter_ = set(), registry.of_record(run.filter)
    for flight in run.flights:
        path = folder.flight(flight.name)
        if lacking := [name for name in wanted if not (path / name).is_file()]:
            absent[lacking[0]].append(flight.name)
            continue
        try:
            record = storage.load(path)
            # The sanitizer build is another binary, with a commit of its own.
            has_log = LOG_FILE in wanted and not record.header.is_sanitized
            log = open_log(path / LOG_FILE, [])[0] if has_log else None
        except InputError as error:
            flown.flaws.append(str(error))
            continue
        if flaw := next(_mismatches(run, flight, record.header), ""):
            flown.flaws.append(f"{path} holds the record of another flight: {flaw}")
            continue
        judged.append(again := judge(under(record, team), run.settings.limits))
        written, now = run.files.get(flight.name, {}), folder.digests(flight.name)
        if again.verdict != flight.verdict:
            flown.flaws.append(f"judged again from its record, {flight.name} is {again.verdict}")
        elif run.files and (other := [n for n in wanted if written.get(n) != now[n]]):
            flown.flaws.append(f"{path / other[0]} is not the file that this run wrote")
        elif (
            log and not of_px4({filter_.switch: 0}, filter_).keys() <= log.initial_parameters.keys()
        ):
            flown.flaws.append(f"{path / LOG_FILE} does not list the flight's parameters")
        elif log:
            commits.add(str(log.msg_info_dict.get("ver_sw", "")))
            flown.defaults |= log.initial_parameters | log.get_default_parameters(_SYSTEM_DEFAULTS)
            # The header's were set and read back before the take-off, perhaps after the log began.
            for name, value in (log.initial_parameters | record.header.parameters).items():
                held[name][value] += 1
    flown.flaws += [f"{run_dir} has no {file} of {_some(names)}" for file, names in absent.items()]
    if unjudged := set(folder.planned()) - {f.name for f in run.flights} - run.not_flown.keys():
        flown.flaws.append(f"the verdict leaves out {_some(sorted(unjudged))}")
    if len(commits) > 1:
        flown.flaws.append("the flights' logs are of more than one firmware")
    if flown.flaws:
        return Flown(run, flown.flaws)
    # A scenario may set a value of its own, as a filter-off flight switches the filter off.
    flown.parameters = {name: counts.most_common(1)[0][0] for name, counts in held.items()}
    flown.flaws += _contradictions(run.tuning, flown.parameters) if held else ()
    flown.parameters = of_px4(flown.parameters, filter_)
    flown.defaults = flown.parameters | flown.defaults
    flown.run, flown.commit = run.with_flights(judged, run.problems), max(commits, default="")
    return flown


def _mismatches(run: RunVerdict, flight: FlightResult, header: Header) -> Iterator[str]:
    expected = {
        "name": flight.name,
        "rig": flight.rig if flight.rig == WITHOUT_GAZEBO.get(run.rig) else run.rig,
        "filter": run.filter,
        "seed": run.seed,
        "expects": flight.expects,
        "wall_seconds": flight.wall_seconds,  # tells two runs of one command apart
    }
    for key, value in expected.items():
        if getattr(header, key) != value:
            yield f"its `{key}` is {getattr(header, key)}, and the verdict's is {value}"


def _contradictions(tuning: Mapping[str, float], held: Mapping[str, float]) -> Iterator[str]:
    for name, value in tuning.items():
        if not is_of_the_site(name) and not math.isclose(
            value, flew := held.get(name, math.nan), rel_tol=1e-6
        ):
            yield f"the verdict has {name}={value:g}, and the flights held {flew:g}"


def _some(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more flights" if more > 0 else "")
