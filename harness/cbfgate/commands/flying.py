"""Commands that fly."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from cbfgate.commands.flags import (
    RESULTS,
    Bisect,
    Board,
    BoardLog,
    Config,
    ElfFile,
    Filter,
    Gui,
    NoDocker,
    Out,
    Param,
    Params,
    Px4,
    Rig,
    Seed,
    Strict,
    SuiteChoice,
    Verbose,
    name_of,
)

if TYPE_CHECKING:
    from cbfgate.gate.launch import Request


def run(
    paths: Annotated[
        list[str] | None,
        Argument(help="Scenarios, and any flags for pytest. [default: the shipped ones]"),
    ] = None,
    suite: Annotated[SuiteChoice | None, Option(help="[default: core, or all in PATHS]")] = None,
    keyword: Annotated[str, Option("-k", metavar="EXPR", help="Select as pytest does.")] = "",
    workers: Annotated[str, Option("-n", metavar="N|auto", help="Flights at a time.")] = "1",
    shard: Annotated[str, Option(metavar="I/N", help="Fly one part; see `merge`.")] = "1/1",
    rig: Rig = None,
    px4: Px4 = None,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    strict: Strict = False,
    gui: Gui = False,
    out: Out = RESULTS,
    baseline: Annotated[
        Path | None, Option(metavar="FILE|RUN_DIR", help="Also fail on what got worse since.")
    ] = None,
    fail_fast: Annotated[bool, Option("-x", help="Stop at the first miss.")] = False,
    no_docker: NoDocker = False,
    board: Board = None,
    elf: ElfFile = None,
    board_log: BoardLog = None,
    bisect: Bisect = False,
    all_in_gazebo: Annotated[
        bool, Option("--all-in-gazebo", help="Also the flights that the px4 rig flies faster.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Fly scenarios through pytest, and give a verdict."""
    from cbfgate.conducting import _pytest_flags, runner
    from cbfgate.gate.launch import Request, launch

    paths, for_pytest = _pytest_flags.split(paths or ())
    no_docker |= bool({"--pdb", "--trace"} & {*for_pytest})  # the container has no terminal
    choices = (rig and rig.value, px4, name_of(filter_name))
    request = Request(
        *choices, params, param or (), seed, config, strict, gui, out, baseline, not no_docker
    )
    request = replace(request, board=board, elf=elf, board_log=board_log, verbose=verbose)
    selection = runner.Selection(
        paths, suite and suite.value, keyword, shard, workers, fail_fast, all_in_gazebo
    )
    selection = replace(selection, pytest_flags=for_pytest)
    flags = ["-k", keyword, "-n", workers, "--shard", shard, *(["-x"] if fail_fast else [])]
    flags += ["--all-in-gazebo"] if all_in_gazebo else []
    flags += for_pytest
    start = partial(
        launch,
        fly_here=lambda chosen, console: runner.run_scenarios(chosen, selection, out, console),
        arguments=["run", *selection.paths, *flags, *(["--suite", suite.value] if suite else [])],
        inputs=selection.files(),
    )
    _finish(request, start, bisect)


def fly(
    world: Annotated[str, Option(metavar="NAME|FILE", help="A shipped world, or your own site.")],
    speed: Annotated[float, Option(metavar="M_S", help="Northward.")],
    heading: Annotated[float, Option(metavar="DEG", help="Of the nose, from north.")] = 0.0,
    seconds: Annotated[float, Option(metavar="S", help="Simulated, after the take-off.")] = 12.0,
    rig: Rig = None,
    px4: Px4 = None,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    strict: Strict = False,
    gui: Gui = False,
    out: Out = RESULTS,
    no_docker: NoDocker = False,
    board: Board = None,
    elf: ElfFile = None,
    board_log: BoardLog = None,
    bisect: Bisect = False,
    verbose: Verbose = False,
) -> None:
    """Fly north at one speed from 2 m up, and judge the flight."""
    from cbfgate.conducting import runner
    from cbfgate.gate.launch import Request, launch
    from cbfgate.scenario.straight import StraightFlight

    choices = (rig and rig.value, px4, name_of(filter_name))
    request = Request(
        *choices, params, param or (), seed, config, strict, gui, out, None, not no_docker
    )
    request = replace(request, board=board, elf=elf, board_log=board_log, verbose=verbose)
    flight = StraightFlight(world, speed, heading, seconds)
    start = partial(
        launch,
        fly_here=lambda chosen, console: runner.fly_straight(chosen, flight, out, console),
        arguments=flight.arguments(),
        inputs=[Path(world)],
    )
    _finish(request, start, bisect)


def versus(
    filters: Annotated[
        list[str],
        Argument(
            metavar="FILTER[=BUILD_DIR]...",
            help="Each as for --filter, and where it has a build of its own, that.",
        ),
    ],
    suite: Annotated[SuiteChoice | None, Option(help="[default: what all of them guard]")] = None,
    keyword: Annotated[str, Option("-k", metavar="EXPR", help="Select as pytest does.")] = "",
    workers: Annotated[str, Option("-n", metavar="N|auto", help="Flights at a time.")] = "auto",
    rig: Rig = None,
    px4: Px4 = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    no_docker: NoDocker = False,
    out: Out = Path("results-versus"),
) -> None:
    """Fly several filters on the same flights, into one table and one report."""
    from cbfgate.conducting.runner import Selection
    from cbfgate.gate.launch import Request
    from cbfgate.gate.versus import fly_versus

    request = Request(
        rig and rig.value,
        px4,
        None,
        params,
        param or (),
        seed,
        config,
        False,
        False,
        out,
        None,
        not no_docker,
    )
    selection = Selection((), suite and suite.value, keyword, "1/1", workers)
    raise typer.Exit(fly_versus(filters, request, selection))


def _finish(request: "Request", start: Callable[["Request"], int], is_bisecting: bool) -> NoReturn:
    if not is_bisecting:
        raise typer.Exit(start(request))
    from cbfgate.gate.bisect import bisect

    raise typer.Exit(bisect(request, start))
