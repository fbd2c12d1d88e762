"""The command line. Commands import what they need, so that --help and errors are quick."""

import os
import signal
import sys
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from cbfgate.errors import InputError, RigError

if TYPE_CHECKING:
    from cbfgate.report.verdict import RunVerdict

app = typer.Typer(
    help="Tells whether PX4 firmware with the CBF safety filter is safe to flash.\n\n"
    "Exit codes: 0 pass, 1 fail, 2 bad input or usage, 3 inconclusive.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class RigChoice(str, Enum):
    auto = "auto"
    model = "model"
    px4 = "px4"
    gazebo = "gazebo"


class FilterChoice(str, Enum):
    fork = "fork"
    hardened = "hardened"


class SuiteChoice(str, Enum):
    core = "core"
    stress = "stress"
    all = "all"


Rig = Annotated[
    RigChoice | None,
    Option(help="auto is the best that works here. [default: px4 with a build, else model]"),
]
Px4 = Annotated[Path | None, Option("--px4", metavar="BUILD_DIR", help="Or set CBFGATE_PX4.")]
Filter = Annotated[
    FilterChoice | None, Option("--filter", help="[default: the build's own, else fork]")
]
Params = Annotated[Path | None, Option(metavar="FILE", help="A parameter file, or a ULog.")]
Param = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="One PX4 parameter.")]
Seed = Annotated[int, Option(help="Of noise and faults.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="Settings, in place of cbfgate.toml.")]
Strict = Annotated[bool, Option("--strict", help="Remove every allowance from the limits.")]
Out = Annotated[Path, Option(metavar="DIR", help="Replaces the run that is there.")]
NewOut = Annotated[Path | None, Option(metavar="DIR", help="Write the verdict and report here.")]
Gui = Annotated[bool, Option("--gui", help="Open Gazebo's window, and fly at real time.")]
_RESULTS = Path("results")


@app.command()
def run(
    paths: Annotated[
        list[str] | None, Argument(help="Scenarios. [default: the shipped ones]")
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
    out: Out = _RESULTS,
    baseline: Annotated[
        Path | None, Option(metavar="FILE|RUN_DIR", help="Also fail on what got worse since.")
    ] = None,
    fail_fast: Annotated[bool, Option("-x", help="Stop at the first miss.")] = False,
) -> None:
    """Fly scenarios through pytest, and give a verdict."""
    from cbfgate import runner
    from cbfgate.launch import Request, launch

    choices = (rig and rig.value, px4, filter_name.value if filter_name else None)
    request = Request(*choices, params, param or (), seed, config, strict, gui, out, baseline)
    selection = runner.Selection(
        paths or (), suite and suite.value, keyword, shard, workers, fail_fast
    )
    flags = ["-k", keyword, "-n", workers, "--shard", shard, *["-x"] * fail_fast]
    code = launch(
        request,
        lambda chosen, console: runner.run_scenarios(chosen, selection, out, console),
        ["run", *selection.paths, *flags, *(["--suite", suite.value] if suite else [])],
        selection.files(),
    )
    raise typer.Exit(code)


@app.command()
def fly(
    world: Annotated[str, Option(metavar="NAME|FILE", help="A shipped world, or an SDF file.")],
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
    out: Out = _RESULTS,
) -> None:
    """Fly north at one speed from 2 m up, and judge the flight."""
    from cbfgate import runner
    from cbfgate.flight.straight import StraightFlight
    from cbfgate.launch import Request, launch

    choices = (rig and rig.value, px4, filter_name.value if filter_name else None)
    request = Request(*choices, params, param or (), seed, config, strict, gui, out)
    flight = StraightFlight(world, speed, heading, seconds)
    code = launch(
        request,
        lambda chosen, console: runner.fly_straight(chosen, flight, out, console),
        flight.arguments(),
        [Path(world)],
    )
    raise typer.Exit(code)


@app.command()
def check(
    path: Annotated[Path, Argument(metavar="RUN_DIR|LOG.ulg", help="Or one flight's folder.")],
    world: Annotated[
        str | None, Option(metavar="NAME|FILE", help="Where a log with ground truth was flown.")
    ] = None,
    config: Annotated[Path | None, Option(metavar="FILE", help="Use this file's limits.")] = None,
    strict: Strict = False,
    out: NewOut = None,
) -> None:
    """Judge stored flights or a PX4 log, without flying."""
    from cbfgate.rejudge import judge_log, rejudge
    from cbfgate.report.folder import RunFolder
    from cbfgate.settings import load_settings
    from cbfgate.ulog_file import is_log

    if is_log(path):
        _finish(judge_log(path, world, load_settings(config, strict), out), out)
    if world:
        raise InputError("a stored flight has its own world; --world is for a .ulg file")
    verdict = rejudge(path, load_settings(config).limits if config else None, strict)
    if out:
        RunFolder(out).adopt(verdict, [path])
    _finish(verdict, out)


@app.command()
def merge(
    shards: Annotated[list[Path], Argument(metavar="RUN_DIR...", help="One for each --shard.")],
    out: Out = _RESULTS,
) -> None:
    """Join the shards of a run into one verdict."""
    from cbfgate.report.folder import RunFolder
    from cbfgate.report.merge import merge_shards

    verdict = merge_shards(shards)
    RunFolder(out).adopt(verdict, shards, RunFolder(shards[0]).baseline())
    _finish(verdict, out)


@app.command()
def compare(
    base: Annotated[Path, Argument(help="A baseline file, or the folder of a run.")],
    new: Annotated[Path, Argument(help="The folder of a run.")],
    out: NewOut = None,
) -> None:
    """Fail on margins that shrank beyond noise, and on a slower filter."""
    from cbfgate.regression import accept
    from cbfgate.regression.compare import compare
    from cbfgate.report.folder import RunFolder
    from cbfgate.report.verdict import RunVerdict

    accepted = accept.read(base)
    verdict = compare(accepted, RunVerdict.load(new))
    if out:
        RunFolder(out).adopt(verdict, [new, *[base] * base.is_dir()], accepted)
    _finish(verdict, out)


@app.command()
def baseline(
    runs: Annotated[list[Path], Argument(metavar="RUN_DIR...", help="Several measure the noise.")],
    out: Annotated[Path, Option(metavar="FILE", help="The baseline to write or replace.")],
    known: Annotated[
        list[str] | None, Option(metavar="NAME=REASON", help="Accept that this flight fails.")
    ] = None,
) -> None:
    """Accept runs as the baseline. Nothing else ever writes one."""
    from cbfgate.regression import accept

    flights = accept.update(out, runs, known or ()).flights.values()
    print(f"{out}: {len(flights)} flights, {sum(bool(f.failing) for f in flights)} known to fail")


@app.command()
def verify(
    run_dir: Annotated[Path, Argument(help="The folder of a run.")],
    px4_dir: Annotated[Path, Argument(help="The checkout that is about to be flashed.")],
    params: Params = None,
    param: Param = None,
    config: Config = None,
) -> None:
    """Exit 0 only if the core suite passed on exactly this source and these parameters."""
    from cbfgate.options import wanted_parameters
    from cbfgate.report.verdict import RunVerdict
    from cbfgate.settings import load_settings
    from cbfgate.verify import objections

    wanted = wanted_parameters(load_settings(config), params, param or ()).values
    if found := objections(run_dir, px4_dir, wanted):
        print("REFUSED: do not flash.", *found, sep="\n  ")
        raise typer.Exit(1)
    run = RunVerdict.load(run_dir)
    print(f"VERIFIED: {px4_dir} passed the core suite on the {run.rig} rig.")
    print("The aircraft must have:", *(f"{name}={value:g}" for name, value in run.tuning.items()))


@app.command()
def patch(
    px4_dir: Annotated[Path, Argument(help="A checkout of either fork.")],
    filter_name: Annotated[
        FilterChoice | None, Option("--filter", help="[default: the one that is there]")
    ] = None,
    check: Annotated[bool, Option("--check", help="Change nothing; exit 1 if due.")] = False,
    revert: Annotated[bool, Option("--revert", help="Take the patch out.")] = False,
) -> None:
    """Add true filter timing to a checkout, and with --filter hardened our filter too."""
    from cbfgate.firmware import patch as patcher

    if revert and filter_name:
        raise InputError("--revert takes out everything, so it takes no --filter")
    wanted = (
        None if revert else filter_name.value if filter_name else patcher.applied(px4_dir) or "fork"
    )
    files = patcher.changes(px4_dir, wanted)
    if not check:
        patcher.write(px4_dir, files)
    for name, content in files.items():
        print("would change" if check else "removed" if content is None else "wrote", name)
    if check and files:
        raise typer.Exit(1)
    state = f"has the timing patch and the {wanted} filter" if wanted else "is not patched"
    print(f"{px4_dir} {state}." + " Rebuild it." * bool(files))


@app.command()
def image(
    filter_name: Filter = None,
    name: Annotated[bool, Option("--name", help="Print its tag, and build nothing.")] = False,
) -> None:
    """Build the gate's Docker image, from PX4_DIR, or from PX4_REPO at PX4_REF."""
    from cbfgate.container.gate import ensure_image
    from cbfgate.container.image import gate_recipe

    chosen = filter_name.value if filter_name else None
    print(gate_recipe(chosen).tag() if name else ensure_image(chosen))


@app.command()
def doctor(
    rig: Annotated[RigChoice, Option(help="Exit 3 unless this rig is ready.")] = RigChoice.model,
    px4: Px4 = None,
) -> None:
    """Say what each rig lacks, and how to get it."""
    from cbfgate.doctor import diagnose
    from cbfgate.options import named_build

    diagnoses = diagnose(named_build(px4))
    for diagnosis in diagnoses:
        print(f"{diagnosis.rig}: {'ready' if diagnosis.ready else 'not ready'}")
        print(*(f"  {line}" for line in diagnosis.lines), sep="\n")
    if not any(d.ready for d in diagnoses if rig.value in (d.rig, "auto")):
        raise typer.Exit(3)


def _finish(verdict: "RunVerdict", out: Path | None) -> NoReturn:
    from cbfgate.report import terminal
    from cbfgate.report.verdict import EXIT_CODES

    terminal.show_verdict(terminal.make_console(), verdict, out)
    raise typer.Exit(EXIT_CODES[verdict.verdict])


def main() -> None:
    # The arrays are small, so BLAS threads would only take a core from the other workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.pop("PYTEST_ADDOPTS", None)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app()
    except InputError as error:
        print(f"cbfgate: {error}", file=sys.stderr)
        sys.exit(2)
    except (RigError, OSError) as error:
        print(f"cbfgate: inconclusive: {error}", file=sys.stderr)
        sys.exit(3)
    except Exception:
        # Python's own exit code for a crash is 1, which would blame the firmware.
        sys.excepthook(*sys.exc_info())
        sys.exit(3)
