"""The command that proves the gate on the user's own filter."""

import os
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cbfgate.commands.campaigns import Scheduler
from cbfgate.commands.flags import Config, Filter, Param, Params, Seed, name_of


def mutate(
    px4_dir: Annotated[Path, Argument(help="A checkout whose filter passes. It is only read.")],
    most: Annotated[
        int | None, Option(min=1, metavar="N", help="Fly a sample of this many.")
    ] = None,
    only_list: Annotated[
        bool, Option("--list", help="Name the mutants, and build nothing.")
    ] = False,
    workers: Annotated[
        int | None, Option("-n", min=1, max=99, help="[default: every core]")
    ] = None,
    filter_name: Filter = None,
    params: Params = None,
    param: Param = None,
    seed: Seed = 0,
    config: Config = None,
    out: Annotated[Path, Option(metavar="DIR")] = Path("results-mutate"),
    scheduler: Scheduler = None,
) -> None:
    """Plant faults in the filter by rule, fly each on the px4 rig, and list the survivors."""
    from cbfgate.base.cache import to_stderr
    from cbfgate.base.errors import InputError
    from cbfgate.conducting.gather import filter_in_settings, gather
    from cbfgate.config.settings import load_settings
    from cbfgate.filters import registry
    from cbfgate.firmware.mutants import compile_mutants, with_mutants
    from cbfgate.firmware.origin import Origin
    from cbfgate.firmware.staging import stage
    from cbfgate.search.mutation import TARGET, Mutation

    origin, settings = Origin.from_environment(px4_dir), load_settings(config)
    named = name_of(filter_name) or filter_in_settings(settings, origin.tree)
    chosen = gather(
        rig="model",
        filter_name=named,
        params_file=params,
        assignments=param or (),
        seed=seed,
        config=config,
    )
    if not registry.of(chosen).source:
        raise InputError(f"{registry.of(chosen).title} has no source of its own to plant faults in")
    staged = stage(origin, named, chosen.settings.build, to_stderr)
    if only_list:
        print(*with_mutants(staged)[1], sep="\n")
        return
    build, mutants = compile_mutants(staged, origin.lineage, to_stderr)
    flags = [*chosen.flags, "--rig", "px4", "--px4", str(build)]
    mutation = Mutation(flags, workers or min(8, len(os.sched_getaffinity(0))), to_stderr)
    fates = mutation.run(mutants, most, seed, out, scheduler)

    survivors = sorted(
        (f for f in fates if not f.caught_by), key=lambda f: (f.mutant.file, f.mutant.line)
    )
    caught, idle = len(fates) - len(survivors), sum(not fate.has_effect for fate in survivors)
    print(*survivors, f"Results: {out / 'mutants.json'}", sep="\n")
    print(f"{caught} of {len(fates)} mutants were caught; {idle} survivors change no value")
    raise typer.Exit(0 if fates and caught >= TARGET * (len(fates) - idle) else 1)
