"""Hands a `cbfgate run` or `fly` to the gate's image."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from cbfgate.base.errors import InputError, RigError
from cbfgate.config.options import FilterName, Options
from cbfgate.container import engine, image
from cbfgate.container.run import run
from cbfgate.gate.folder import RunFolder
from cbfgate.verdict.run import BAD_INPUT, EXIT_CODES, RunVerdict
from cbfgate.world.sdf_xml import RESOURCE_VARIABLES

# Mounting one of these would hide the image's own.
_SYSTEM_FOLDERS = {Path(name) for name in ("/", "/tmp", "/opt", "/usr", "/etc", "/var")}


def ensure_image(filter_name: FilterName | None) -> str:
    with engine.session() as client:
        return os.environ.get("CBFGATE_IMAGE") or image.build(
            client, image.gate_recipe(filter_name), lambda line: print(line, flush=True)
        )


def run_in_image(
    options: Options,
    filter_name: FilterName | None,
    arguments: Sequence[str],
    inputs: Iterable[Path],
    out: Path,
) -> int:
    """`inputs` are the files and folders that the arguments name."""
    if options.gui:
        raise InputError("--gui needs Gazebo on this machine, and a build named with --px4")
    folder = RunFolder(out)
    with folder.claimed(
        RunVerdict.unflown(options, None)
    ):  # no engine, or a failed build, leaves no old pass
        tag = ensure_image(filter_name)

    variables = {name: os.environ[name] for name in RESOURCE_VARIABLES if os.environ.get(name)}
    named = [Path(part) for value in variables.values() for part in value.split(os.pathsep) if part]
    named += [Path.cwd(), Path(options.settings.vehicle), *inputs]
    with engine.session() as client:
        code = run(
            client,
            tag,
            ["cbfgate", *arguments, *options.flags, "--out", str(out)],
            readable=_mountable(named),
            writable=out,
            environment=variables | {"PYTHONUNBUFFERED": "1"},
            write=lambda data: (sys.stdout.buffer.write(data), sys.stdout.buffer.flush()),
        )
    # The exit code alone could come from a crash, or from an image that never ran the gate.
    if code != BAD_INPUT and code != EXIT_CODES[RunVerdict.load(out).verdict]:
        raise RigError(f"the container ended with code {code} before it gave a verdict")
    return code


def _mountable(paths: Iterable[Path]) -> set[Path]:
    """A file comes with its folder, where the worlds and models that it names may lie."""
    found = set()
    for path in (path.resolve() for path in paths if path.exists()):
        folder = path if path.is_dir() else path.parent
        found.add(path if folder in _SYSTEM_FOLDERS else folder)
    return found - _SYSTEM_FOLDERS
