"""Decides where a command flies: on this machine, or in the gate's image."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from rich.console import Console

from cbfgate.base.cache import to_stderr
from cbfgate.base.errors import InputError, RigError
from cbfgate.conducting import _own_programs
from cbfgate.conducting._scenario_files import may_fly_sanitized
from cbfgate.conducting.folder import IN_IMAGE, RunFolder
from cbfgate.conducting.gather import filter_in_settings, gather
from cbfgate.config.options import REHEARSALS, FilterName, Options, named_build
from cbfgate.config.settings import find_settings, load_settings
from cbfgate.filters import registry
from cbfgate.firmware.build import Build
from cbfgate.firmware.origin import Origin, require_source
from cbfgate.firmware.source import describe_build
from cbfgate.firmware.staging import stage
from cbfgate.firmware.twins import compile_for_the_gate
from cbfgate.report import terminal
from cbfgate.verdict.run import BAD_INPUT, EXIT_CODES, RunVerdict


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
    may_use_docker: bool = True
    board: str | None = None
    elf: Path | None = None
    board_log: Path | None = None
    building: Callable[[], AbstractContextManager[object]] = nullcontext  # around the build
    verbose: bool = False


def launch(
    request: Request,
    fly_here: Callable[[Options, Console], RunVerdict],
    arguments: Sequence[str],
    inputs: Sequence[Path],
) -> int:
    """Gets the firmware, flies here or in Docker, shows the verdict, and returns the exit code.
    `arguments` are the command's own, and `inputs` the files in them."""
    console = terminal.make_console(verbose=request.verbose)
    origin, px4 = Origin.from_environment(), named_build(request.px4)
    if not request.filter_name:
        request = replace(
            request, filter_name=filter_in_settings(load_settings(request.config), origin.tree)
        )
    rig, why_rehearsed = _choose_rig(request, origin, px4)
    own = ("out", "may_use_docker", "elf", "board_log", "building", "verbose")
    shared = {k: v for k, v in vars(request).items() if k not in own}
    shared["rig"] = rig
    chosen = gather(**shared).model_copy(update={"why_rehearsed": why_rehearsed})
    judge_board = _prepare_board(request, chosen, origin)

    if chosen.rig not in REHEARSALS and not (px4 and not origin.is_named):
        # Whatever stops the build, no earlier pass is left standing.
        with RunFolder(request.out).withdrawn(RunVerdict.unflown(chosen, None), request.baseline):
            if px4:
                require_source(describe_build(Build.at(px4)), origin, f"the build {px4}")
            elif cause := _lack_of_firmware(origin):
                raise RigError(f"there is no firmware to fly, because {cause}")
            elif not _goes_to_docker(request):
                with request.building():
                    to_stderr(f"reading {origin}")
                    staged = stage(origin, request.filter_name, chosen.settings.build, to_stderr)
                    sanitized = "run" in arguments[:1] and (not inputs or may_fly_sanitized(inputs))
                    px4 = compile_for_the_gate(staged, origin.lineage, to_stderr, sanitized)
                shared["px4"] = px4
                chosen = gather(**shared)
        if not px4:
            from cbfgate.gate.in_image import run_in_image  # Docker's library is slow to load

            config = request.config or find_settings()
            params_file = chosen.settings.parameter_file(request.params_file)
            files = [path for path in (config, params_file, request.baseline) if path]
            files += _own_programs.files_of(chosen.settings)
            if team := chosen.expectations:
                files += [team.path, *team.scenarios]
            flags = ["--config", str(config)] if config and not request.config else []
            if theirs := registry.file_of(registry.of(chosen)):  # the image has no entry points
                files.append(theirs[0])
                words = list(chosen.flags)
                words[words.index("--filter") + 1] = f"{theirs[0]}:{theirs[1]}"
                chosen = chosen.model_copy(update={"flags": tuple(words)})
            flags += [] if request.board is None else [f"--board={request.board}"]
            flags += ["--verbose"] if request.verbose else []
            with request.building():
                code = run_in_image(
                    chosen,
                    request.filter_name,
                    [*arguments, *flags],
                    [*inputs, *files],
                    request.out,
                )
            if not judge_board or code == BAD_INPUT:
                return code
            return _shown(console, judge_board(), request.out, chosen)
    verdict = fly_here(chosen, console)
    return _shown(console, judge_board() if judge_board else verdict, request.out, chosen)


def _shown(console: Console, verdict: RunVerdict, out: Path, options: Options) -> int:
    terminal.show_verdict(console, verdict, out, options.flags)
    return EXIT_CODES[verdict.verdict]


def _prepare_board(
    request: Request, chosen: Options, origin: Origin
) -> Callable[[], RunVerdict] | None:
    """Prepares the board check, if there is one, and returns the call that ends it after flying."""
    if os.environ.get(IN_IMAGE) or not (chosen.settings.board or request.elf or request.board_log):
        return None
    from cbfgate.gate import board_run  # the emulator is slow to load

    with RunFolder(request.out).withdrawn(RunVerdict.unflown(chosen, None), request.baseline):
        named_filter = (
            chosen.filter if chosen.px4 or chosen.rig in REHEARSALS else request.filter_name
        )
        prepared = board_run.prepare(chosen, named_filter, request.elf, request.board_log, origin)
    return lambda: board_run.conclude(prepared, request.out)


def _choose_rig(request: Request, origin: Origin, px4: Path | None) -> tuple[str | None, str]:
    """The rig, and why it only rehearses. Firmware that is named is always flown."""
    if origin.is_named and request.rig in REHEARSALS:
        raise InputError(
            f"the {request.rig} rig flies no firmware, but {origin} is named. Choose another rig, "
            "or unset PX4_DIR, PX4_REPO and PX4_REF"
        )
    if request.rig != "auto":
        return request.rig or ("gazebo" if origin.is_named and not px4 else None), ""
    cause = "" if px4 else _lack_of_firmware(origin)
    return "model" if cause else "gazebo", cause


def _lack_of_firmware(origin: Origin) -> str:
    if origin.is_named or os.environ.get("CBFGATE_IMAGE") or not (why := origin.why_unreachable()):
        return ""
    return f"none is named and {origin.repository} cannot be reached: {why}"


def _goes_to_docker(request: Request) -> bool:
    from cbfgate.container import engine

    if request.gui or not request.may_use_docker:
        return False
    if os.environ.get("CBFGATE_IMAGE"):
        return True
    if problem := engine.problem():
        to_stderr(
            f"cbfgate: building and flying on this machine, since {problem.partition(';')[0]}"
        )
    return not problem
