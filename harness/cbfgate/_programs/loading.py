"""Finds a team's program: its Python names, and its files."""

import os
import runpy
import shutil
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError

_SYSTEM = ("/usr/bin/", "/bin/")  # an interpreter, which differs from machine to machine


def names_in(where: str) -> dict[str, Any]:
    """What FILE.py or MODULE defines. A file can import its neighbours, as a script can."""
    if not where.endswith(".py"):
        return vars(import_module(where))
    if (folder := str(Path(where).resolve().parent)) not in sys.path:
        sys.path.append(folder)
    return runpy.run_path(where)


def named_files(program: str | Sequence[str], files: Sequence[str], folder: Path) -> list[Path]:
    """The team's files that a program's own words and its `files` name. A folder stands for all
    that it holds."""
    if isinstance(program, str) and not (where := program.rpartition(":")[0]).endswith(".py"):
        spec = find_spec(where)
        program = [spec.origin] if spec and spec.origin else []
    words = [program.rpartition(":")[0]] if isinstance(program, str) else program
    paths = [folder / part for word in words for part in {word, word.partition("=")[2]}]
    found = [p for p in paths if os.path.isfile(p) and not str(p.resolve()).startswith(_SYSTEM)]  # noqa: PTH113
    for path in (folder / name for name in files):
        found += [p for p in (path, *path.rglob("*")) if p.is_file() and p.suffix != ".pyc"]
    return found


def require_files(
    title: str, program: str | Sequence[str], files: Sequence[str], folder: Path
) -> None:
    """Refuses a program that could not be started, before anything is built or flown."""
    for name in files:
        if not (folder / name).exists():
            raise InputError(f"`files` of {title} names {name}, which is not in {folder}")
    if not isinstance(program, str):
        if not shutil.which(folder / program[0] if "/" in program[0] else program[0]):
            raise InputError(f"{title} is {program[0]}, and in {folder} that cannot be run")
        return
    where, _, name = program.rpartition(":")
    if not where:
        raise InputError(f'{title} is FILE.py:CLASS, or a command such as ["{program}"]')
    try:
        kind = names_in(str(folder / where) if where.endswith(".py") else where).get(name)
    except (Exception, SystemExit) as error:  # the user's code must not choose our exit code
        raise InputError(f"cannot load {title} from {where}: {error!r}") from None
    if not callable(getattr(kind, "step", None)):
        raise InputError(f"{where} has no class {name} with a `step` method")
