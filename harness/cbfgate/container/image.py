"""Builds the gate's image, unless one for exactly these inputs is already there."""

import hashlib
import io
import json
import os
import tarfile
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from cbfgate.base import assets
from cbfgate.base.cache import Show
from cbfgate.base.errors import RigError
from cbfgate.base.files import read_bytes
from cbfgate.config.options import FilterName
from cbfgate.config.settings import BuildSettings, load_settings
from cbfgate.firmware import patch, source
from cbfgate.firmware.origin import DEFAULT_PX4_REF as DEFAULT_PX4_REF
from cbfgate.firmware.origin import DEFAULT_PX4_REPO as DEFAULT_PX4_REPO
from cbfgate.firmware.origin import Origin, resolve, without_secrets
from cbfgate.firmware.staging import Files, Staged, listed_files, repairs_for, stage

REPOSITORY = "cbfgate"
_OR_WITHOUT = "\nIf the firmware is not at fault, --no-docker builds on this machine instead."
_PROJECT = ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE", "harness/native")
_DATA = ("docker", "models", "worlds", "px4_fork_patch", "tests/scenarios")


@dataclass(frozen=True)
class Recipe:
    files: Mapping[str, Path | bytes]  # the build context, by name
    arguments: Mapping[str, str]
    # Called only if the image must be built, since it may fetch. It replaces firmware/.
    firmware: Callable[[Show], Staged] | None = None

    def tag(self) -> str:
        digest = hashlib.sha256(json.dumps(dict(self.arguments), sort_keys=True).encode())
        for name, content in sorted(self.files.items()):
            content = source.file_bytes(content) if isinstance(content, Path) else content
            digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
        return f"{REPOSITORY}:{digest.hexdigest()[:16]}"


def gate_recipe(filter_name: FilterName | None, repairs: BuildSettings | None = None) -> Recipe:
    """For the working tree PX4_DIR, or else for PX4_REPO at PX4_REF."""
    files: Files = {"Dockerfile": assets.DOCKER / "Dockerfile"}
    origins = {name: assets.ROOT / name for name in (*_PROJECT, *_DATA)}
    for name, origin in (origins | {"harness/cbfgate": assets.PACKAGE}).items():
        for path in origin.rglob("*") if origin.is_dir() else [origin]:
            inner = path.relative_to(origin)
            is_built = (
                path.suffix in (".pyc", ".so")
                or path.name == "px4-command"
                or inner.parts[:1] == ("data",)
            )
            if path.is_file() and not is_built:
                files[str(Path("cbfgate", name, inner))] = path

    arguments: dict[str, str] = {"FILTER": filter_name or ""}
    named, repairs = Origin.from_environment(), repairs or load_settings().build
    description = {}
    if tree := named.tree:
        wanted = filter_name or patch.applied(tree) or "fork"
        description = source.describe_tree(tree, wanted, must_take_patch=False)
        files |= {f"firmware/{name}": path for name, path in listed_files(tree).items()}
        repairs = repairs_for(tree, repairs)
    else:
        named = replace(named, ref=resolve(named.repository, named.ref))
        arguments |= {"PX4_REPO": without_secrets(named.repository), "PX4_REF": named.ref}
    files |= {f"repairs/{i}": read_bytes(Path(name)) for i, name in enumerate(repairs.patches)}
    files["repairs/submodules"] = repairs.model_dump_json(include={"submodules"}).encode()
    files["firmware.json"] = json.dumps(description).encode()
    return Recipe(files, arguments, partial(stage, named, filter_name, repairs))


def build(client: Any, recipe: Recipe, show: Callable[[str], None]) -> str:
    """Returns the image's tag."""
    tag = recipe.tag()
    if client.images(tag, quiet=True):
        return tag
    earlier = max(client.images(REPOSITORY), key=lambda image: image["Created"], default=None)
    arguments = {"CACHE_IMAGE": earlier["Id"]} if earlier else {}
    if recipe.firmware:
        files = {k: v for k, v in recipe.files.items() if not k.startswith("firmware/")}
        files |= {f"firmware/{k}": v for k, v in recipe.firmware(show).exported().items()}
        recipe = Recipe(files, {})
    with tempfile.TemporaryFile() as context:
        _pack(recipe, context)
        events = client.build(
            fileobj=context,
            custom_context=True,
            tag=tag,
            buildargs={**recipe.arguments, **arguments},
            network_mode=os.environ.get("CBFGATE_BUILD_NETWORK"),
            rm=True,
            forcerm=True,
            decode=True,
        )
        for event in events:
            if "error" in event:
                raise RigError(
                    f"the image could not be built: {event['error'].strip()}" + _OR_WITHOUT
                )
            if text := event.get("stream", "").rstrip():
                show(text)
    return tag


def _pack(recipe: Recipe, file: IO[bytes]) -> None:
    def as_root(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.uid = entry.gid = 0
        return entry

    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in sorted(recipe.files.items()):
            if isinstance(content, Path):
                archive.add(content, name, filter=as_root)
            else:
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
    file.seek(0)
