"""Commands between flights and their logs."""

import re
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from cbfgate.base.errors import InputError
from cbfgate.commands.flags import Config, Filter, NoDocker, Out, Px4, Rig, Seed

if TYPE_CHECKING:
    from collections.abc import Mapping

    from cbfgate.gate._incident.log import FlightLog


def incident(
    log: Annotated[Path, Argument(metavar="LOG.ulg", help="Of the flight.")],
    world: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Its site. [default: the logged points]")
    ] = None,
    at: Annotated[
        float | None, Option(metavar="S", help="On the log's clock. [default: the nearest pass]")
    ] = None,
    struck: Annotated[
        bool, Option("--struck", help="The log ends because it hit something.")
    ] = False,
    name: Annotated[str | None, Option(help="Of the scenario. [default: the log's]")] = None,
    into: Annotated[Path, Option(metavar="DIR", help="For its files.")] = Path("incidents"),
    replace: Annotated[
        bool, Option("--replace", help="Overwrite a scenario and world of that name.")
    ] = False,
    tries: Annotated[
        int,
        Option(
            min=1,
            metavar="N",
            help="Fly at most this many versions of the scenario, and keep the closest.",
        ),
    ] = 6,
    rig: Rig = None,
    px4: Px4 = None,
    filter_name: Filter = None,
    seed: Seed = 0,
    config: Config = None,
    no_docker: NoDocker = False,
    out: Out = Path("results-incident"),
) -> None:
    """Turn a flight's log into a scenario, fly it, and say how well it was reproduced."""
    from cbfgate.conducting.folder import RunFolder
    from cbfgate.flight._aircraft import sized_settings, vehicle_of
    from cbfgate.gate._incident import files, scene
    from cbfgate.gate._incident.attempts import Attempts
    from cbfgate.gate._incident.log import FlightLog
    from cbfgate.gate.launch import Request, launch

    if not re.fullmatch(r"\w+", name := name or files.name_for(log), re.ASCII):
        raise InputError("--name takes letters, digits and underscores")
    if RunFolder(out).holds(log):
        raise InputError(f"--out {out} would overwrite the log that is being read")
    settings = sized_settings(config, False)
    vehicle = vehicle_of(settings)
    try:
        flight = FlightLog(log, vehicle.sensor.max_range_m, struck)
        if world:
            scenes = scene.in_a_site(flight, settings, vehicle, at, world)
        else:
            scenes = scene.from_points(flight, settings, vehicle, at)
        known = _known(flight, rig and rig.value, px4, filter_name)
        attempts = Attempts(flight, scenes, into / f"test_{name}.py", settings, known, replace)
    except KeyError as error:
        raise InputError(f"{log} has another layout than cbfgate reads: no field {error}") from None

    choices = (rig and rig.value, px4, filter_name, None, (), seed, config)
    code = launch(
        Request(*choices, False, False, out, None, not no_docker),
        partial(attempts.fly, out=out, most=tries),
        ["run", *attempts.selection.paths],
        [into, *([Path(world)] if world else [])],
    )
    print(f"Wrote {', '.join(map(str, attempts.kept.texts))}")
    for note in attempts.kept.notes:
        print(f"Note: {note}.")
    found = attempts.comparison(out)
    if found and not world and found.logged_least_m > settings.limits.clearance_m:
        print(
            "Note: the logged points show no breach of the clearance. If it passed something that "
            "the sensor never saw, name the site with --world."
        )
    print(found or "Not reproduced: the scenario's take-off did not end.")
    raise typer.Exit(code)


def _known(
    flight: "FlightLog", rig: str | None, px4: Path | None, filter_name: str | None
) -> "Mapping[str, float]":
    """The parameters of the autopilot that will fly. One that is yet to be built has the log's."""
    from cbfgate.config.options import REHEARSALS, named_build
    from cbfgate.filters import registry
    from cbfgate.firmware.build import Build
    from cbfgate.firmware.origin import Origin
    from cbfgate.rigs.model import defaults

    if rig not in REHEARSALS and (px4 := named_build(px4)):
        return Build.at(px4).parameters
    if rig not in REHEARSALS and Origin.from_environment().is_named:
        return dict(flight.log.initial_parameters)
    return defaults.parameters(registry.named(filter_name or registry.AUTHORS.name).name)


def log(
    run: Annotated[Path, Argument(metavar="RUN_DIR", help="Or one flight's folder.")],
    flight: Annotated[str | None, Argument(help="Its name, or a part of it.")] = None,
    px4: Annotated[Path | None, Option(metavar="BUILD_DIR", help="[default: the run's]")] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="[default: flight-full.ulg, in the flight's folder]"),
    ] = None,
) -> None:
    """Write the full ULog of one flight of a run, with the obstacle points."""
    from cbfgate.gate._full_log import flight_in, write_full_log

    print(write_full_log(flight_in(run, flight), out, px4))


def topics() -> None:
    """Print the logger_topics.txt with which PX4 logs all that `incident` needs."""
    from cbfgate.config._logged_topics import as_file, in_full

    print(as_file(in_full()), end="")
