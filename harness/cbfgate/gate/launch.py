"""Decides where a command flies: on this machine, or in the gate's image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from cbfgate.config import options
from cbfgate.config.options import FilterName, Options
from cbfgate.config.settings import find_settings
from cbfgate.gate.gather import gather
from cbfgate.report import terminal
from cbfgate.verdict.run import EXIT_CODES, RunVerdict


@dataclass(frozen=True)
class Request:
    """The flags that `run` and `fly` share."""

    rig: str | None
    px4: Path | None
    filter_name: FilterName | None
    params_file: Path | None
    assignments: Sequence[str]
    seed: int
    config: Path | None
    strict: bool
    gui: bool
    out: Path
    baseline: Path | None = None


def launch(
    request: Request,
    fly_here: Callable[[Options, Console], RunVerdict],
    arguments: Sequence[str],
    inputs: Sequence[Path],
) -> int:
    """Returns the exit code. `arguments` are the command's own, and `inputs` the files in them."""
    console = terminal.make_console()
    rig = _best_rig(request, console) if request.rig == "auto" else request.rig
    shared = {name: value for name, value in vars(request).items() if name != "out"}
    shared["rig"] = rig
    chosen = gather(**shared)
    if chosen.rig != "model" and chosen.px4 is None:
        from cbfgate.gate.in_image import run_in_image

        config = request.config or find_settings()
        files = [path for path in (config, request.params_file, request.baseline) if path]
        flags = ["--config", str(config)] if config and not request.config else []
        return run_in_image(
            chosen, request.filter_name, [*arguments, *flags], [*inputs, *files], request.out
        )

    verdict = fly_here(chosen, console)
    terminal.show_verdict(console, verdict, request.out)
    return EXIT_CODES[verdict.verdict]


def _best_rig(request: Request, console: Console) -> str:
    from cbfgate.container import engine
    from cbfgate.firmware.build import Build
    from cbfgate.rigs.gazebo.install import missing_parts

    if px4 := options.named_build(request.px4):
        return "px4" if missing_parts(Build.at(px4)) else "gazebo"
    if problem := engine.problem():
        terminal.say(console, f"cbfgate: {problem}. Rehearsing on the model rig instead.", "yellow")
        return "model"
    return "gazebo"
