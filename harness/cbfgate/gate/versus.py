"""Flies several filters on the same flights."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rich.console import Console

from cbfgate.base.errors import InputError
from cbfgate.base.files import locked_folder, write_atomically
from cbfgate.conducting import runner
from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.gather import chosen_filter, gather
from cbfgate.config.options import REHEARSALS, Options, named_build
from cbfgate.config.settings import load_settings
from cbfgate.filters import registry
from cbfgate.firmware.origin import Origin
from cbfgate.gate.launch import Request, launch
from cbfgate.report import side_by_side, terminal
from cbfgate.verdict.run import BAD_INPUT, EXIT_CODES, FILE_NAME, RunVerdict


def fly_versus(entries: Sequence[str], request: Request, selection: runner.Selection) -> int:
    """Flies and compares the entries, each FILTER or FILTER=BUILD_DIR. The exit code is 0 once
    every flight has a verdict: a filter that fails is a result of the comparison, and no fault."""
    chosen_filter(None, load_settings(request.config))
    requests = {}
    for entry in entries:
        spec, _, build = entry.partition("=")
        if (name := registry.named(spec).name) in requests:
            raise InputError(f"the {registry.in_words(name)} filter is named twice")
        px4 = Path(build) if build else request.px4
        requests[name] = replace(request, filter_name=spec, px4=px4, out=request.out / name)
    if len(requests) < 2:
        raise InputError("name two filters or more")
    for own in requests.values():
        _refuse_early(own)
    is_by_stick = any("offboard" not in registry.named(name).modes for name in requests)
    if is_by_stick and not (selection.suite or selection.keyword):
        selection = replace(selection, suite="all", keyword="test_sticks.py")
    arguments = ["run", "-k", selection.keyword, "-n", selection.workers]
    arguments += ["--suite", selection.suite] if selection.suite else []

    runs = {}
    with locked_folder(request.out):
        _clear(request.out)
        for name, own in requests.items():

            def fly(options: Options, console: Console, out: Path = own.out) -> RunVerdict:
                return runner.run_scenarios(options, selection, out, console)

            if launch(own, fly, arguments, []) == BAD_INPUT:
                return BAD_INPUT
            runs[name] = RunVerdict.load(own.out)
            if runs[name].problems:
                return EXIT_CODES["inconclusive"]
        page = side_by_side.to_html(
            runs, lambda n, flight: RunFolder(requests[n].out).record(flight)
        )
        write_atomically(request.out / side_by_side.PAGE, page)
        write_atomically(request.out / side_by_side.SUMMARY, side_by_side.to_markdown(runs))
    side_by_side.show(console := terminal.make_console(), runs)
    terminal.say(console, f"Results: {request.out} (open {side_by_side.PAGE})")
    is_unsure = any(f.verdict == "inconclusive" for run in runs.values() for f in run.flights)
    return EXIT_CODES["inconclusive" if is_unsure else "pass"]


def _refuse_early(request: Request) -> None:
    """Refuses a filter's bad input now, and not after the flights of the other filters. What has
    yet to be built cannot be looked at."""
    px4 = named_build(request.px4)
    if Origin.from_environment().is_named or not (px4 or request.rig in (None, *REHEARSALS)):
        return
    options = gather(
        rig="gazebo" if request.rig == "auto" else request.rig,
        px4=request.px4,
        filter_name=request.filter_name,
        params_file=request.params_file,
        assignments=request.assignments,
        config=request.config,
    )
    runner.unflown_verdict(options)


def _clear(out: Path) -> None:
    """Deletes an earlier comparison's files. Refuses if they are a run's or the user's."""
    taken = [out / name for name in (side_by_side.PAGE, side_by_side.SUMMARY)]
    is_ours = all(side_by_side.is_ours(path) for path in taken if path.exists())
    if not is_ours or (out / FILE_NAME).exists():
        raise InputError(f"{out} holds a report that is not a comparison's; pass another --out")
    for path in taken:
        path.unlink(missing_ok=True)
