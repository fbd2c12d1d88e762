"""Runs scenarios through pytest, or one straight flight, into a run folder."""

import asyncio
import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pytest
from rich.console import Console

from cbfgate import assets
from cbfgate.errors import InputError
from cbfgate.files import last_lines, read_text
from cbfgate.flight.conductor import conduct
from cbfgate.flight.drone import Drone
from cbfgate.flight.missions import velocity
from cbfgate.flight.plan import make_plan
from cbfgate.flight.session import MAX_FLIGHT_S
from cbfgate.options import Options
from cbfgate.processes import Child
from cbfgate.report import terminal
from cbfgate.report.folder import RunFolder
from cbfgate.report.verdict import RunVerdict

_SUITES = {"core": "not stress", "stress": "stress", "all": ""}
_STOP_GRACE_S = 3.0
_STANDOFF_M = 3.0  # a stop farther than this from the obstacle is a frozen vehicle


@dataclass(frozen=True)
class Selection:
    paths: Sequence[str] = ()
    suite: str | None = None  # unset: the core suite, or all that `paths` name
    keyword: str = ""
    shard: str = "1/1"


def parse_shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"a shard is written I/N, such as 1/2, and not {text!r}")
    return int(match[1]), int(match[2])


def unflown_verdict(options: Options) -> RunVerdict:
    """Also refuses bad options, before anything is started or overwritten."""
    make_plan(options, "settings", Path(), "empty")
    return RunVerdict.unflown(options, None)


def run_scenarios(
    options: Options, selection: Selection, workers: int, out: Path, console: Console
) -> RunVerdict:
    parse_shard(selection.shard)
    for path in selection.paths:
        if not Path(path.partition("::")[0]).exists():
            raise InputError(f"there is no scenario file or folder {path}")
    folder = RunFolder(out)
    command = _pytest_command(selection, workers, out)

    def fly() -> list[str]:
        child = Child(command, folder.pytest_log)
        try:
            return _pytest_problems(child.wait(), folder)
        finally:
            child.stop(_STOP_GRACE_S)

    return _into_folder(options, folder, console, fly)


def fly_straight(
    options: Options, world: str, speed: float, heading: float, seconds: float, out: Path, console: Console
) -> RunVerdict:
    """North at `speed` from 2 m up, with the nose at `heading`."""
    if not (abs(speed) <= 50 and math.isfinite(heading) and 0 < seconds <= MAX_FLIGHT_S - 100):
        raise InputError(
            f"--speed is at most 50, --heading a number, and --seconds from 0 to {MAX_FLIGHT_S - 100:.0f}"
        )
    folder, name = RunFolder(out), f"{Path(world).stem}-{speed:g}ms"
    flags = {"world": world, "speed": speed, "heading": heading, "seconds": seconds}
    repeat = options.command("fly", *(f"--{flag}={value}" for flag, value in flags.items()))
    drone = Drone(make_plan(options, name, folder.flight(name), world, repeat=repeat))

    async def scenario() -> None:
        await drone.take_off(height=2.0, heading=heading)
        room_m = drone.room_m() - _STANDOFF_M
        flight = await drone.fly(velocity(north=speed), seconds)
        expected_m = max(0.0, min(abs(speed) * (seconds - 1) / 4, room_m))
        flight.require("distance flown", flight.distance_flown_m, at_least=expected_m, unit="m")

    def fly() -> list[str]:
        folder.set_plan([name], [name])
        asyncio.run(conduct(drone, scenario))
        return []

    return _into_folder(options, folder, console, fly)


def _into_folder(
    options: Options, folder: RunFolder, console: Console, fly: Callable[[], list[str]]
) -> RunVerdict:
    unflown = unflown_verdict(options)
    with folder.claimed(unflown, options):
        terminal.show_banner(console, options)
        try:
            with terminal.showing_progress(console, folder):
                problems = fly()
        except KeyboardInterrupt:
            problems = ["the run was interrupted"]
        except InputError as error:
            folder.conclude(unflown, [str(error)])
            raise
        return folder.conclude(unflown, problems)


def _pytest_command(selection: Selection, workers: int, out: Path) -> list[str]:
    suite = selection.suite or ("all" if selection.paths else "core")
    return [
        *(sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--tb=short"),
        # The surrounding project's pytest settings must not select, skip or retry flights.
        *("-c", str(assets.SCENARIOS / "pytest.ini"), "--rootdir", str(Path.cwd())),
        *("-m", _SUITES[suite], f"-k={selection.keyword}" if selection.keyword else "-v"),
        *(("-n", str(workers), "--maxschedchunk", "1") if workers > 1 else ()),
        *("--cbfgate-managed", f"--cbfgate-out={out}", f"--cbfgate-shard={selection.shard}"),
        *(str(Path(path).absolute()) for path in selection.paths or [str(assets.SCENARIOS)]),
    ]


def _pytest_problems(code: int, folder: RunFolder) -> list[str]:
    if refusal := folder.refusal():
        raise InputError(refusal)
    log = folder.pytest_log
    text = read_text(log)
    if code == pytest.ExitCode.USAGE_ERROR or "ERROR collecting" in text:
        causes = dict.fromkeys(re.findall(r"^(?:E  |ERROR: |_+ ERROR )(.*?)[ _]*$", text, re.M))
        raise InputError("cannot load the scenarios:\n" + "\n".join(causes) + f"\nSee {log}")
    if not folder.planned("selected") and code in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
        raise InputError("no scenario was selected; a scenario is an async test that takes `drone`")
    if code in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED):
        return []
    results = [folder.result(name) for name in folder.planned()]
    if code == pytest.ExitCode.TESTS_FAILED and all(results) and any(r and r.verdict != "pass" for r in results):
        return []
    return [f"pytest ended with code {code}. {log} ends:\n{last_lines(log)}"]
