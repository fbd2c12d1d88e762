"""Runs scenarios through pytest, or one straight flight, into a run folder.

pytest and MAVSDK are imported where they are used: while a child flies, this process needs neither.
"""

import asyncio
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console

from cbfgate.base import assets
from cbfgate.base.errors import InputError, RigError
from cbfgate.base.files import last_lines, read_text
from cbfgate.base.processes import Child
from cbfgate.conducting import _pytest_flags, accept, equipment
from cbfgate.conducting import _scenario_files as scenario_files
from cbfgate.conducting._repeat import repeating
from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.progress import showing_progress
from cbfgate.config.aircraft_parameters import is_compared
from cbfgate.config.options import IN_GAZEBO, REHEARSALS, Options
from cbfgate.filters import registry
from cbfgate.filters._disabling import disabling
from cbfgate.firmware.build import Build
from cbfgate.firmware.source import describe_build
from cbfgate.flight._assumed import assumed_of_the_sensors
from cbfgate.flight.plan import make_plan
from cbfgate.report import terminal
from cbfgate.rigs._sensors import position_sources
from cbfgate.rigs.gazebo import install
from cbfgate.verdict.board import BoardResult
from cbfgate.verdict.compare import check_rig
from cbfgate.verdict.coverage import Coverage
from cbfgate.verdict.run import INTERRUPTED, RunVerdict, Scope

if TYPE_CHECKING:
    from cbfgate.scenario.straight import StraightFlight

_SUITES = {
    "core": "hazard or required or not stress",
    "hazards": "hazard",
    "stress": "stress",
    "all": "",
}
_MAX_AUTO_WORKERS = 8
_STOP_GRACE_S = 3.0


@dataclass(frozen=True)
class Selection:
    paths: Sequence[str] = ()
    suite: str | None = None  # unset: the core suite, or all that `paths` name
    keyword: str = ""
    shard: str = "1/1"
    workers: str = "1"
    fail_fast: bool = False
    all_in_gazebo: bool = False
    pytest_flags: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not re.fullmatch(r"auto|[1-9]\d?", self.workers):
            raise InputError(f"-n takes auto or a number from 1 to 99, not {self.workers!r}")
        parse_shard(self.shard)
        for path in self.files():
            if not path.exists():
                raise InputError(f"there is no scenario file or folder {path}")

    def scope(self) -> Scope:
        return Scope(
            suite=self.suite or ("all" if self.paths else "core"),
            keyword=self.keyword,
            paths=list(self.paths),
            pytest_flags=_pytest_flags.beyond_reporting(self.pytest_flags),
            shipped_sha256=assets.scenarios_sha256(),
        )

    def worker_count(self, rig: str) -> int:
        if self.workers != "auto":
            return int(self.workers)
        return max(1, min(_MAX_AUTO_WORKERS, len(os.sched_getaffinity(0))))

    def files(self) -> list[Path]:
        return [Path(path.partition("::")[0]) for path in self.paths]


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"a shard is written I/N, such as 1/2, and not {text!r}")
    return int(match[1]), int(match[2])


def unflown_verdict(options: Options) -> RunVerdict:
    """The verdict of a run before any flight. Also refuses bad options, before anything is started
    or overwritten."""
    setup = make_plan(options, "settings", Path(), "empty").setup
    tuning, filter_ = setup.parameters, registry.of(options)
    build = None if options.rig in REHEARSALS else Build.at(options.px4)
    unflown = RunVerdict.unflown(options, describe_build(build) if build else None)
    flown = {"equipment": equipment.digests(options.settings)}
    left_out = sorted({*options.left_out, *options.params} - tuning.keys())
    coverage = Coverage.of(build) if build and registry.of(options).source else None
    found = {"tuning": tuning, "left_out": left_out, "coverage": coverage}
    if filter_.is_on(tuning):
        unflown.warnings = filter_.warnings(tuning, setup.vehicle.sensor, setup.settings.feed)
    unflown.warnings += [
        f"{why}." for why in disabling(filter_, tuning, build.release if build else None)
    ]
    unflown.sensors, unflown.sensor_noise = (
        assumed_of_the_sensors(setup),
        options.settings.sensors.noise,
    )
    unflown.position_sources = list(position_sources(setup))
    unflown.expectations = options.expectations.content if options.expectations else None
    unflown.defaults = (
        {k: v for k, v in build.parameters.items() if is_compared(k)} if build else {}
    )
    return unflown.model_copy(update=found | flown)


def run_scenarios(
    options: Options, selection: Selection, out: Path, console: Console
) -> RunVerdict:
    if selection.all_in_gazebo and options.rig not in IN_GAZEBO:
        raise InputError("--all-in-gazebo needs --rig gazebo")
    folder = RunFolder(out)
    scope, team = selection.scope(), options.expectations
    own = team.scenarios if team and not selection.paths and scope.suite in ("core", "all") else []
    scope.required_sha256 = scenario_files.digest(own) if own else ""
    command = _pytest_command(selection, selection.worker_count(options.rig), out) + [
        str(path) for path in own
    ]

    def fly() -> list[str]:
        if selection.pytest_flags:
            code = _pytest_flags.run_at_the_terminal(command, folder.pytest_log)
            return _pytest_problems(code, folder)
        child = Child(command, folder.pytest_log)
        try:
            return _pytest_problems(child.wait(), folder)
        finally:
            child.stop(_STOP_GRACE_S)

    return _into_folder(options, folder, console, fly, scope, not selection.pytest_flags)


def fly_straight(
    options: Options, flight: "StraightFlight", out: Path, console: Console
) -> RunVerdict:
    from cbfgate.conducting.conductor import conduct
    from cbfgate.scenario.drone import Drone

    folder, name = RunFolder(out), flight.name
    repeat = repeating(options, out, *flight.arguments())
    drone = Drone(make_plan(options, name, folder.flight(name), flight.world, repeat=repeat))
    drone.has_stock_streams = False

    def fly() -> list[str]:
        folder.set_plan([name], [name])
        asyncio.run(conduct(drone, lambda: flight.fly(drone)))
        return []

    return _into_folder(options, folder, console, fly)


def _into_folder(
    options: Options,
    folder: RunFolder,
    console: Console,
    fly: Callable[[], list[str]],
    scope: Scope | None = None,
    shows_progress: bool = True,
) -> RunVerdict:
    unflown = unflown_verdict(options).model_copy(update={"scope": scope})
    unflown.board = BoardResult.awaited(options.settings)
    if options.baseline and folder.holds(options.baseline):
        raise InputError(f"--out {folder.path} would overwrite the baseline")
    baseline = accept.read(options.baseline) if options.baseline else None
    if baseline:
        check_rig(baseline, options.rig)
    with folder.claimed(unflown, options, baseline):
        terminal.show_banner(console, options, unflown.left_out, unflown.warnings)
        try:
            if options.rig in IN_GAZEBO:
                unflown.gazebo = install.ensure().version
            with showing_progress(console, folder) if shows_progress else nullcontext():
                problems = fly()
        except KeyboardInterrupt:
            problems = [INTERRUPTED]
        except (InputError, RigError) as error:
            folder.conclude(unflown, [str(error)])
            raise
        return folder.conclude(unflown, problems)


def _pytest_command(selection: Selection, workers: int, out: Path) -> list[str]:
    suite = selection.scope().suite
    return [
        *(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--tb=short"),
        *(*_pytest_flags.OWN_SETTINGS, "--rootdir", str(Path.cwd())),
        *("-m", _SUITES[suite], f"-k={selection.keyword}" if selection.keyword else "-v"),
        *(("-n", str(workers), "--maxschedchunk", "1") if workers > 1 else ()),
        *(["-x"] if selection.fail_fast else []),
        *(["--cbfgate-all-in-gazebo"] if selection.all_in_gazebo else []),
        *selection.pytest_flags,
        *("--cbfgate-managed", f"--cbfgate-out={out}", f"--cbfgate-shard={selection.shard}"),
        *(str(Path(path).absolute()) for path in selection.paths or [str(assets.SCENARIOS)]),
    ]


def _pytest_problems(code: int, folder: RunFolder) -> list[str]:
    import pytest

    if refusal := folder.refusal():
        raise InputError(refusal)
    log = folder.pytest_log
    text = read_text(log)
    if code == pytest.ExitCode.USAGE_ERROR or "ERROR collecting" in text:
        causes = dict.fromkeys(re.findall(r"^(?:E  |ERROR: |_+ ERROR )(.*?)[ _]*$", text, re.M))
        raise InputError("cannot load the scenarios:\n" + "\n".join(causes) + f"\nSee {log}")
    if not folder.planned("selected") and code in (
        pytest.ExitCode.OK,
        pytest.ExitCode.NO_TESTS_COLLECTED,
    ):
        raise InputError("no scenario was selected; a scenario is an async test that takes `drone`")
    if code in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
        return []
    results = list(map(folder.result, folder.planned()))
    has_a_miss = any(r and r.counts_as != "pass" and not r.not_flown for r in results)
    if has_a_miss and not folder.other_failures() and "crashed while running" not in text:
        return []  # the flights' own results tell
    return [f"pytest ended with code {code}. {log} ends:\n{last_lines(log)}"]
