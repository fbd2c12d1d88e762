"""Commands that judge what has been flown."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from cbfgate.base.errors import InputError
from cbfgate.commands.flags import (
    RESULTS,
    Config,
    Filter,
    NewOut,
    Out,
    Param,
    Params,
    Strict,
    Verbose,
)

if TYPE_CHECKING:
    from cbfgate.verdict.run import RunVerdict


def check(
    path: Annotated[
        list[Path],
        Argument(metavar="RUN_DIR|LOG.ulg...", help="Or one flight's folder, or a folder of logs."),
    ],
    world: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Where a log with ground truth was flown.")
    ] = None,
    config: Annotated[Path | None, Option(metavar="FILE", help="Use this file's limits.")] = None,
    strict: Strict = False,
    out: NewOut = None,
    filter_name: Filter = None,
    verbose: Verbose = False,
) -> None:
    """Judge stored flights or PX4 logs, without flying."""
    from cbfgate.conducting.folder import RunFolder
    from cbfgate.conducting.gather import chosen_filter
    from cbfgate.config.settings import load_settings
    from cbfgate.flight._aircraft import sized_settings
    from cbfgate.gate.rejudge import judge_logs, logs_in, rejudge

    chosen_filter(filter_name, load_settings(config))  # makes a team's own object known
    paths = path if isinstance(path, list) else [path]
    found = [logs_in(each) for each in paths]
    if all(found):
        logs = list({log.resolve(): log for each in found for log in each}.values())
        settings = (sized_settings if world else load_settings)(config, strict)
        _finish(judge_logs(logs, world, settings, out, filter_name), out, verbose)
    if len(paths) > 1:
        raise InputError(f"{paths[found.index([])]} is no log; a run is checked by itself")
    if world:
        raise InputError("a stored flight has its own world; --world is for a .ulg file")
    verdict = rejudge(paths[0], load_settings(config).limits if config else None, strict, config)
    if out:
        RunFolder(out).adopt(verdict, paths)
    _finish(verdict, out, verbose)


def merge(
    shards: Annotated[
        list[Path], Argument(metavar="RUN_DIR...", help="One for each --shard, or their folder.")
    ],
    out: Out = RESULTS,
    verbose: Verbose = False,
) -> None:
    """Join the shards of a run into one verdict."""
    from cbfgate.conducting.folder import RunFolder
    from cbfgate.verdict.merge import find_shards, merge_shards

    shards = find_shards(shards)
    verdict = merge_shards(shards)
    baselines = (RunFolder(shard).baseline() for shard in shards)
    RunFolder(out).adopt(verdict, shards, next(filter(None, baselines), None))
    _finish(verdict, out, verbose)


def compare(
    base: Annotated[Path, Argument(help="A baseline file, or the folder of a run.")],
    new: Annotated[Path, Argument(help="The folder of a run.")],
    out: NewOut = None,
    verbose: Verbose = False,
) -> None:
    """Say where flights first differ. Fail on margins that shrank, and on a slower filter."""
    from cbfgate.conducting.accept import read
    from cbfgate.conducting.folder import RunFolder
    from cbfgate.verdict.compare import compare
    from cbfgate.verdict.run import RunVerdict

    accepted = read(base)
    verdict = compare(accepted, RunVerdict.load(new))
    RunFolder(new).pinpoint(verdict, base)
    if out:
        RunFolder(out).adopt(verdict, [new, base] if base.is_dir() else [new], accepted)
    _finish(verdict, out, verbose)


def baseline(
    runs: Annotated[list[Path], Argument(metavar="RUN_DIR...", help="Several measure the noise.")],
    out: Annotated[Path, Option(metavar="FILE", help="The baseline to write or replace.")],
    known: Annotated[
        list[str] | None, Option(metavar="NAME=REASON", help="Accept that this flight fails.")
    ] = None,
) -> None:
    """Accept runs as the baseline. Nothing else ever writes one."""
    from cbfgate.conducting.accept import update

    flights = update(out, runs, known or ()).flights.values()
    print(f"{out}: {len(flights)} flights, {sum(bool(f.failing) for f in flights)} known to fail")


def accept(
    runs: Annotated[
        list[Path], Argument(metavar="RUN_DIR...", help="More seeds give surer bounds.")
    ],
    reason: Annotated[str, Option(metavar="TEXT", help="Why the new failures are accepted.")] = "",
    tighten: Annotated[
        bool, Option("--tighten", help="Also stop accepting what these runs survived.")
    ] = False,
    require: Annotated[
        list[str] | None, Option(metavar="FLIGHT", help="This flight must pass from now on.")
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the changes, and write nothing.")
    ] = False,
    config: Config = None,
    filter_name: Filter = None,
) -> None:
    """Write what the runs failed into your expectations file, and show what that newly accepts."""
    from cbfgate.conducting import _team_file
    from cbfgate.conducting.gather import chosen_filter
    from cbfgate.config.settings import load_settings

    chosen_filter(filter_name, load_settings(config))  # makes a team's own object known
    found = _team_file.update(runs, config, reason.strip(), tighten, require or (), dry_run)
    for line in (*found.changes, *(f"NOT ACCEPTED {refusal}" for refusal in found.refusals)):
        print(line)
    if not found.changes:
        print(f"Nothing to change in {found.path}.")
    elif dry_run:
        print(f"{found.path} was left as it is.")
    else:
        print(f"Wrote {found.path}. Review it and its reasons, and commit it.")
    if found.refusals:
        raise typer.Exit(1)


def verify(
    run_dir: Annotated[Path, Argument(help="The folder of a run.")],
    px4_dir: Annotated[Path, Argument(help="The checkout that is about to be flashed.")],
    params: Params = None,
    param: Param = None,
    config: Config = None,
    aircraft: Annotated[
        str | None,
        Option(metavar="URL", help="Read a connected autopilot: udpin://, tcpout://, serial://."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="For the cleared parameters. [default: RUN_DIR/cleared.params]"
        ),
    ] = None,
    system: Annotated[
        int | None, Option(metavar="ID", min=1, max=255, help="Of several aircraft on the link.")
    ] = None,
    firmware: Annotated[
        Path | None,
        Option(metavar="FILE.px4", help="Flash this, from `cbfgate build --board`, not the tree."),
    ] = None,
    accept: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A repair or parameter that a refusal offers to accept."),
    ] = None,
    filter_name: Filter = None,
    verbose: Verbose = False,
) -> None:
    """Exit 0 only if the core suite passed on exactly this source and these parameters."""
    from cbfgate.flashing.verify import verify_run
    from cbfgate.report import _verified, terminal
    from cbfgate.verdict.run import RunVerdict

    outcome = verify_run(
        run_dir,
        px4_dir,
        params,
        param or (),
        config,
        aircraft,
        out,
        system,
        firmware,
        accept or (),
        filter_name,
    )
    screen = terminal.make_console(verbose=verbose)
    if outcome.objections:
        _verified.show_refusal(screen, "fly" if aircraft else "flash", outcome.objections)
        _verified.show_remarks(screen, outcome.remarks)
        raise typer.Exit(1)
    _verified.show_remarks(screen, outcome.remarks, RunVerdict.load(run_dir))


def _finish(verdict: "RunVerdict", out: Path | None, verbose: bool) -> NoReturn:
    from cbfgate.report import terminal
    from cbfgate.verdict.run import EXIT_CODES

    terminal.show_verdict(terminal.make_console(verbose=verbose), verdict, out)
    raise typer.Exit(EXIT_CODES[verdict.verdict])
