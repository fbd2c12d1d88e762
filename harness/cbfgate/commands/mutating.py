"""The command that proves the gate on the user's own fork."""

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
    since: Annotated[
        str | None,
        Option(metavar="COMMIT", help="Where the fork left PX4. [default: before the filter came]"),
    ] = None,
    sanitized: Annotated[bool, Option(help="Also fly the mutants on the sanitizer build.")] = True,
) -> None:
    """Plant faults in all that a fork changed, fly each on the px4 rig, and list the survivors."""
    from cbfgate.base.cache import to_stderr
    from cbfgate.base.errors import InputError
    from cbfgate.conducting.gather import filter_in_settings, gather
    from cbfgate.config.settings import load_settings
    from cbfgate.filters import registry
    from cbfgate.firmware.fork_changes import changes_of_the_fork
    from cbfgate.firmware.mutable_code import PARTS
    from cbfgate.firmware.mutants import compile_mutants, may_be_mutated, with_mutants
    from cbfgate.firmware.origin import Origin
    from cbfgate.firmware.staging import stage
    from cbfgate.search.mutation import TARGET, Mutation, tally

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
    if not (source := (filter_ := registry.of(chosen)).source):
        raise InputError(f"{filter_.title} has no source of its own to plant faults in")
    staged = stage(origin, named, chosen.settings.build, to_stderr)
    changes = changes_of_the_fork(px4_dir, source.header, may_be_mutated, since)
    to_stderr(
        f"mutating the filter, and the changes to {len(changes.before)} files since "
        f"{changes.base[:12]}"
        if changes
        else "the history starts with the filter in it, so only code that names it is mutated"
    )
    flown = {name: type(v)(chosen.params.get(name, v)) for name, v in filter_.tuning.items()}
    if only_list:
        print(*with_mutants(staged, (), changes, flown)[1], sep="\n")
        return
    build, mutants = compile_mutants(staged, origin.lineage, to_stderr, changes, flown, sanitized)
    flags = [*chosen.flags, "--rig", "px4", "--px4", str(build)]
    mutation = Mutation(flags, workers or min(8, len(os.sched_getaffinity(0))), to_stderr)
    fates = mutation.run(mutants, most, seed, out, scheduler)

    survivors = sorted(
        (f for f in fates if not f.caught_by), key=lambda f: (f.mutant.file, f.mutant.line)
    )
    print(*survivors, f"Results: {out / 'mutants.json'}", sep="\n")
    for part in PARTS:
        if own := [fate for fate in fates if fate.mutant.part == part]:
            print("{}: caught {} of the {} that change a value".format(part, *tally(own)))
    caught, effective = tally(fates)
    idle = len(fates) - effective
    sample = "" if most is None else f", in a sample with seed {seed}"
    print(f"{caught} of {len(fates)} mutants were caught{sample}; {idle} survivors change no value")
    if traceless := sum(fate.leaves_no_trace for fate in fates):
        print(f"{traceless} other survivors leave every record exactly as it is without them")
    raise typer.Exit(0 if effective and caught >= TARGET * effective else 1)
