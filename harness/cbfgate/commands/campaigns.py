"""Commands that fly many generated cases."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from cbfgate.base.errors import InputError
from cbfgate.commands.flags import (
    Config,
    Filter,
    Param,
    Params,
    Px4,
    RigChoice,
    Seed,
    SuiteChoice,
    name_of,
)

if TYPE_CHECKING:
    from cbfgate.config.options import Options

Flights = Annotated[int | None, Option(metavar="N", help="Stop after this many.")]
Minutes = Annotated[float | None, Option(metavar="M", help="Stop after this long.")]
Workers = Annotated[int | None, Option("--workers", "-n", help="[default: every core]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Of a Dask cluster to fly on.")]
Folder = Annotated[Path, Option(metavar="DIR", help="A campaign that is there is resumed.")]
Confirm = Annotated[RigChoice, Option(help="The rig that flies the build of --px4.")]


def search(
    envelope: Annotated[
        Path | None,
        Option("--space", "--envelope", metavar="FILE", help="The search space, in TOML."),
    ] = None,
    rig: Annotated[RigChoice, Option(help="The rig to search on.")] = RigChoice.model,
    px4: Px4 = None,
    confirm: Confirm = RigChoice.px4,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    flights: Flights = None,
    minutes: Minutes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Folder = Path("results-search"),
) -> None:
    """Search for flights that come too near, and write each kind out as a scenario."""
    from cbfgate.report.terminal import make_console
    from cbfgate.search.campaign import Resources
    from cbfgate.search.falsify import search
    from cbfgate.search.space import Envelope

    resources = Resources(out, flights, minutes, workers, scheduler)
    quick, real = _options(rig, confirm, px4, filter_name, params, param, seed, config)
    found = search(quick, real, Envelope.load(envelope), resources, make_console())
    raise typer.Exit(1 if found else 0)


def seeds(
    paths: Annotated[
        list[str] | None, typer.Argument(help="Scenarios. [default: the shipped ones]")
    ] = None,
    count: Annotated[int, Option(min=1, metavar="N", help="How many seeds to fly.")] = 10,
    seed: Annotated[int, Option(help="The first of them.")] = 0,
    suite: Annotated[SuiteChoice | None, Option(help="[default: core, or all in PATHS]")] = None,
    keyword: Annotated[str, Option("-k", metavar="EXPR", help="Select as pytest does.")] = "",
    rig: Annotated[RigChoice | None, Option(help="[default: px4 with a build, else model]")] = None,
    px4: Px4 = None,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    config: Config = None,
    minutes: Minutes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Folder = Path("results-seeds"),
) -> None:
    """Fly a suite under many seeds, and keep the runs that do not pass."""
    from cbfgate.conducting.runner import Selection
    from cbfgate.report.terminal import make_console
    from cbfgate.search.campaign import Resources
    from cbfgate.search.seeds import fly_seeds
    from cbfgate.verdict.run import EXIT_CODES

    options = _of_a_build("seeds", rig, px4, filter_name, params, param, seed, config)
    selection = Selection(paths or (), suite and suite.value, keyword)
    resources = Resources(out, None, minutes, workers, scheduler)
    raise typer.Exit(EXIT_CODES[fly_seeds(options, selection, count, resources, make_console())])


def sorties(
    count: Annotated[int, Option(min=1, metavar="N", help="How many sorties to fly.")] = 90,
    seed: Annotated[int, Option("--seed", "--first-seed", help="Of the first of them.")] = 0,
    rig: Annotated[RigChoice | None, Option(help="[default: px4 with a build, else model]")] = None,
    px4: Px4 = None,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    config: Config = None,
    minutes: Minutes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Folder = Path("results-sorties"),
    world: Annotated[
        str, Option(metavar="NAME|FILE", help="Your own site. [default: yards, rooms and woods]")
    ] = "",
) -> None:
    """Fly ordinary flights through drawn sites or your own, and count the hits."""
    from cbfgate.report.terminal import make_console
    from cbfgate.search.campaign import Resources
    from cbfgate.search.sorties import fly_sorties
    from cbfgate.verdict.run import EXIT_CODES

    options = _of_a_build("sorties", rig, px4, filter_name, params, param, seed, config)
    resources = Resources(out, None, minutes, workers, scheduler)
    raise typer.Exit(EXIT_CODES[fly_sorties(options, count, resources, make_console(), world)])


def tune(
    px4: Px4 = None,
    confirm: Confirm = RigChoice.px4,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    flights: Flights = None,
    minutes: Minutes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    out: Folder = Path("results-tune"),
) -> None:
    """Find the CBF_* parameters with the best tracking that keep every margin."""
    from cbfgate.report.terminal import make_console
    from cbfgate.search.campaign import Resources
    from cbfgate.search.tuning import tune

    resources = Resources(out, flights, minutes, workers, scheduler)
    quick, real = _options(RigChoice.model, confirm, px4, filter_name, params, param, seed, config)
    raise typer.Exit(tune(quick, real, resources, make_console()))


def _of_a_build(
    command: str,
    rig: RigChoice | None,
    px4: Path | None,
    filter_name: str | None,
    params: Path | None,
    param: list[str] | None,
    seed: int,
    config: Path | None,
) -> "Options":
    from cbfgate.conducting.gather import gather
    from cbfgate.firmware.origin import Origin

    if (origin := Origin.from_environment()).is_named:
        raise InputError(
            f"`{command}` flies a finished build, but {origin} is named. Run `cbfgate build`, pass "
            "its folder as --px4, and unset PX4_DIR, PX4_REPO and PX4_REF"
        )
    return gather(
        rig=rig and ("gazebo" if rig == RigChoice.auto else rig.value),
        px4=px4,
        filter_name=name_of(filter_name),
        params_file=params,
        assignments=param or (),
        seed=seed,
        config=config,
    )


def _options(
    rig: RigChoice,
    confirm: RigChoice,
    px4: Path | None,
    filter_name: str | None,
    params: Path | None,
    param: list[str] | None,
    seed: int,
    config: Path | None,
) -> tuple["Options", "Options | None"]:
    """The options for the campaign's own flights, and for confirming them if a build is named."""
    from cbfgate.conducting.gather import gather
    from cbfgate.config.options import named_build

    if rig in (RigChoice.auto, RigChoice.model_gazebo) or confirm not in (
        RigChoice.px4,
        RigChoice.gazebo,
    ):
        raise InputError("--rig takes model, px4 or gazebo here, and --confirm px4 or gazebo")
    shared = partial(gather, params_file=params, assignments=param or (), seed=seed, config=config)
    name, real = name_of(filter_name), None
    if px4 := named_build(px4):
        real = shared(rig=confirm.value, px4=px4, filter_name=name)
    own_px4 = None if rig == RigChoice.model else px4
    return shared(rig=rig.value, px4=own_px4, filter_name=real.filter if real else name), real
