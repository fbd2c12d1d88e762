"""Hands a `cbfgate run` or `fly` to the gate's image."""

import json
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cbfgate.base.errors import InputError, RigError
from cbfgate.conducting._scenario_files import files_read
from cbfgate.conducting.folder import IN_IMAGE, RunFolder
from cbfgate.config.options import FilterName, Options
from cbfgate.config.settings import BuildSettings
from cbfgate.container import engine, image
from cbfgate.container.run import run
from cbfgate.firmware.origin import Origin, require_source
from cbfgate.rigs.gazebo.install import OUR_PYTHON, PYTHON_VARIABLE
from cbfgate.verdict.run import BAD_INPUT, EXIT_CODES, RunVerdict
from cbfgate.world.sdf_xml import RESOURCE_VARIABLES, fuel_cache

# Mounting one of these would hide the image's own.
_SYSTEM_FOLDERS = {Path(name) for name in ("/", "/tmp", "/opt", "/usr", "/etc", "/var")}


def ensure_image(filter_name: FilterName | None, repairs: BuildSettings | None = None) -> str:
    with engine.session() as client:
        return os.environ.get("CBFGATE_IMAGE") or image.build(
            client, image.gate_recipe(filter_name, repairs), lambda line: print(line, flush=True)
        )


def run_in_image(
    options: Options,
    filter_name: FilterName | None,
    arguments: Sequence[str],
    inputs: Iterable[Path],
    out: Path,
) -> int:
    """Runs the command in the gate's image, and returns its exit code. `inputs` are the files and
    folders that the arguments name."""
    if options.gui:
        raise InputError("--gui needs Gazebo on this machine: add --no-docker")
    with RunFolder(out).withdrawn(RunVerdict.unflown(options, None), options.baseline):
        bindings = _bindings(options)
        inputs = list(inputs)
        inputs += files_read(options.settings.vehicle, inputs)
        tag, origin = ensure_image(filter_name, options.settings.build), Origin.from_environment()
        if origin.is_named and os.environ.get("CBFGATE_IMAGE"):
            require_source(_firmware_of(tag, out), origin, f"the image {tag}")

    variables = {
        name: os.pathsep.join(str(Path(part).resolve()) for part in value.split(os.pathsep) if part)
        for name in RESOURCE_VARIABLES
        if (value := os.environ.get(name))
    }
    variables["GZ_FUEL_CACHE_PATH"] = str(fuel_cache().resolve())
    named = [Path(part) for value in variables.values() for part in value.split(os.pathsep)]
    named += [Path.cwd(), *inputs]
    with engine.session() as client:
        code = run(
            client,
            tag,
            ["cbfgate", *arguments, *options.flags, "--out", str(out)],
            readable=_mountable(named),
            writable=out,
            environment=variables | bindings | {"PYTHONUNBUFFERED": "1", IN_IMAGE: "1"},
            write=lambda data: (sys.stdout.buffer.write(data), sys.stdout.buffer.flush()),
        )
    # The exit code alone could come from a crash, or from an image that never ran the gate.
    if code != BAD_INPUT and code != EXIT_CODES[RunVerdict.load(out).verdict]:
        raise RigError(f"the container ended with code {code} before it gave a verdict")
    return code


def _bindings(options: Options) -> dict[str, str]:
    if not (python := os.environ.get(PYTHON_VARIABLE)) or options.rig != "gazebo":
        return {}
    if python != OUR_PYTHON:
        raise InputError(
            f"{PYTHON_VARIABLE} names {python}, which the image does not hold: add --no-docker, "
            f"or set it to `{OUR_PYTHON}`"
        )
    return {PYTHON_VARIABLE: python}


def _firmware_of(tag: str, out: Path) -> dict[str, Any]:
    output: list[bytes] = []
    with engine.session() as client:
        command = ["cat", "/opt/px4-build/firmware.json"]
        code = run(
            client, tag, command, readable=[], writable=out, environment={}, write=output.append
        )
    described = {} if code else dict(json.loads(b"".join(output)))
    if described and "built_commit" not in described:
        return {"source_unknown": "it is from an earlier cbfgate; build it again"}
    return described


def _mountable(paths: Iterable[Path]) -> set[Path]:
    """What to mount so that the container can read those paths. A file comes with its folder, where
    the worlds and models that it names may lie."""
    found = set()
    for path in (Path(os.path.abspath(path)) for path in paths if path.exists()):  # noqa: PTH100
        for spelling in (path, path.resolve()):  # a link is of no use without its target
            folder = spelling if spelling.is_dir() else spelling.parent
            found.add(spelling if folder in _SYSTEM_FOLDERS else folder)
    return found - _SYSTEM_FOLDERS
