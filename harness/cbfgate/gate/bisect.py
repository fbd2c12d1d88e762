"""Runs as `git bisect run` needs it: only a verdict on this commit may count as good or bad."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from cbfgate.base.cache import to_stderr
from cbfgate.base.errors import InputError, RigError
from cbfgate.conducting import accept
from cbfgate.conducting.folder import RunFolder
from cbfgate.config.options import REHEARSALS, named_build
from cbfgate.config.parameters import PAPER_TUNING, controller_names
from cbfgate.config.settings import load_settings
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.source import git, pinned_submodules, require_checkout
from cbfgate.firmware.staging import stage
from cbfgate.gate.launch import Request
from cbfgate.verdict.compare import NONE_IN_COMMON, untested
from cbfgate.verdict.run import BAD_INPUT, INTERRUPTED, RunVerdict

_GOOD, _BAD = 0, 1


def bisect(request: Request, launch: Callable[[Request], int]) -> int:
    """Flies one commit, and returns 0 for good or 1 for bad. Raises `RigError` for a commit to
    skip, and `InputError` for a mistake that would spoil every commit."""
    _prepare(request)
    try:
        code = launch(replace(request, building=_skipping))
    except InputError as error:
        if _is_of_the_commit(str(error)):
            raise RigError(str(error)) from None
        raise
    run = RunVerdict.load(request.out)
    if code == BAD_INPUT:  # from a container, which has said why
        is_skipped = any(map(_is_of_the_commit, run.problems))
        raise (RigError if is_skipped else InputError)("the run was refused")
    if mistakes := {INTERRUPTED, NONE_IN_COMMON} & {*run.problems}:
        raise InputError(min(mistakes))
    if run.board and run.board.compile_error:
        raise RigError(f"this commit does not compile for {run.board.name}")
    # Flights that were chosen to show one fault need not take all of the code that is new.
    baseline = RunFolder(request.out).baseline()
    gaps = untested(baseline, run) if baseline else []
    verdict = run.with_flights(run.flights, [p for p in run.problems if p not in gaps]).verdict
    if verdict == "inconclusive":
        raise RigError("this commit could not be judged")
    return _GOOD if verdict == "pass" else _BAD


@contextmanager
def _skipping() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise RigError(f"this commit cannot be built: {error}") from None


def _prepare(request: Request) -> None:
    """Finds the mistakes that would look like a commit that cannot be built."""
    origin, settings = Origin.from_environment(), load_settings(request.config)
    if request.baseline:
        accept.read(request.baseline)
    if not origin.is_named and Path("src/modules").is_dir():  # git starts at the top of the tree
        os.environ["PX4_DIR"] = str(Path.cwd())
        origin = Origin.from_environment()
    if not origin.tree:
        if origin.is_named or not (request.rig in REHEARSALS or named_build(request.px4)):
            raise InputError("--bisect flies a checkout: start it in one, or set only PX4_DIR")
        return
    if request.elf or os.environ.get("CBFGATE_IMAGE"):
        raise InputError("--bisect builds each commit, so it takes no --elf or CBFGATE_IMAGE")
    require_checkout(origin.tree)
    for path in settings.build.patches:
        try:
            git("-C", "/", "apply", "--numstat", path)
        except InputError as error:
            raise InputError(f"{path} is not a patch: {error}") from None
    known = {name.lower() for name in pinned_submodules(origin.tree)}
    for name in settings.build.submodules:
        if name.strip("/").lower() not in known:
            raise InputError(f"build.submodules: {origin.tree} has no {name}")
    for name, commit in pinned_submodules(origin.tree).items():
        inner = origin.tree / name
        if (inner / ".git").exists() and git("-C", inner, "rev-parse", "HEAD").strip() != commit:
            to_stderr(f"cbfgate: {name} is not as this commit pins it; see `git submodule update`")
    if request.board or settings.board:  # whose errors are then the board's own
        with _skipping():
            stage(origin, request.filter_name, settings.build, to_stderr)


def _is_of_the_commit(refusal: str) -> bool:
    """Whether a refusal after the build is the commit's fault, and not that of the user's input."""
    lacked = re.search(r"this firmware has no parameter (\w+)", refusal)
    is_of_its_time = bool(lacked and lacked[1] in (*PAPER_TUNING, *controller_names()))
    return is_of_its_time or bool(re.match(r"PX4 .* while starting\.", refusal))
