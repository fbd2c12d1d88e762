"""Builds the gate's image, unless one for exactly these inputs is already there."""

import hashlib
import io
import json
import os
import re
import tarfile
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from cbfgate.base import assets
from cbfgate.base.cache import Show, to_stderr
from cbfgate.base.errors import InputError, RigError
from cbfgate.config.options import FilterName
from cbfgate.config.settings import BuildSettings, load_settings
from cbfgate.firmware import patch, source
from cbfgate.firmware.origin import DEFAULT_PX4_REF as DEFAULT_PX4_REF
from cbfgate.firmware.origin import DEFAULT_PX4_REPO as DEFAULT_PX4_REPO
from cbfgate.firmware.origin import Origin, resolve, without_secrets
from cbfgate.firmware.staging import Files, Staged, listed_files, moving_pins, repairs_for, stage

REPOSITORY = "cbfgate"
_OR_WITHOUT = "\nIf the firmware is not at fault, --no-docker builds on this machine instead."
# What the image of the tools holds follows from these alone.
_DECIDES_THE_TOOLS = re.compile(
    r"""Dockerfile | cbfgate/pyproject\.toml | cbfgate/harness/cbfgate/( base/cache\.py
    | firmware/(conda|toolchain)\.\w+ | rigs/gazebo/(install\.py|stepper\.cpp) )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Recipe:
    files: Mapping[str, Path | bytes]  # the build context, by name
    arguments: Mapping[str, str]
    # Called only if the image must be built, since it may fetch. It replaces firmware/.
    firmware: Callable[[Show], Staged] | None = None
    tools: "Recipe | None" = None  # of the image that this one is built on

    def tag(self) -> str:
        return f"{REPOSITORY}:{_digest(self.files, self.arguments)}"


class _ToolsRecipe(Recipe):
    def tag(self) -> str:
        deciding = {k: v for k, v in self.files.items() if _DECIDES_THE_TOOLS.fullmatch(k)}
        return f"{REPOSITORY}-tools:{_digest(deciding, self.arguments)}"


def _digest(files: Mapping[str, Path | bytes], arguments: Mapping[str, str]) -> str:
    digest = hashlib.sha256(json.dumps(dict(arguments), sort_keys=True).encode())
    for name, content in sorted(files.items()):
        content = source.file_bytes(content) if isinstance(content, Path) else content
        digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
    return digest.hexdigest()[:16]


def _context(dockerfile: str) -> Files:
    files: Files = {f"cbfgate/{name}": path for name, path in assets.source_files().items()}
    version = _digest(files, {}).encode()
    return files | {"cbfgate/version": version, "Dockerfile": assets.DOCKER / dockerfile}


def tools_recipe() -> Recipe:
    """The recipe of the toolchain's image, which outlasts firmware and most cbfgate changes."""
    return _ToolsRecipe(_context("tools.Dockerfile"), {})


def gate_recipe(filter_name: FilterName | None, repairs: BuildSettings | None = None) -> Recipe:
    """The recipe of the gate's image, for the tree PX4_DIR, or else for PX4_REPO at PX4_REF."""
    files = _context("Dockerfile")
    arguments: dict[str, str] = {"FILTER": filter_name or ""}
    named, repairs = Origin.from_environment(), repairs or load_settings().build
    description = {}
    if tree := named.tree:
        wanted = patch.wanted(tree, filter_name)
        description = source.describe_tree(tree, wanted, must_take_patch=False)
        files |= {f"firmware/{name}": path for name, path in listed_files(tree).items()}
    else:
        named = replace(named, ref=resolve(named.repository, named.ref))
        arguments |= {"PX4_REPO": without_secrets(named.repository), "PX4_REF": named.ref}
    if named.is_named or repairs.submodules:  # a repair may name a branch, and a branch moves
        tree = named.checkout(to_stderr)
        repairs = repairs_for(tree, repairs)
        arguments |= moving_pins(tree, repairs, to_stderr)
    files |= {f"repairs/{i}": Path(name).resolve() for i, name in enumerate(repairs.patches)}
    files["repairs/submodules"] = repairs.model_dump_json(include={"submodules"}).encode()
    files["firmware.json"] = json.dumps(description).encode()
    return Recipe(files, arguments, partial(stage, named, filter_name, repairs), tools_recipe())


def build(client: Any, recipe: Recipe, show: Callable[[str], None]) -> str:
    """Builds the image unless it is already there, and returns its tag."""
    tag = recipe.tag()
    if client.images(tag, quiet=True):
        return tag
    if recipe.firmware:
        recipe = _with_firmware(recipe, recipe.firmware(show), tag)
    arguments = {}
    if recipe.tools:
        tools = build(client, recipe.tools, show)
        images = client.images(REPOSITORY)
        earlier = max(images, key=lambda image: image["Created"], default={"Id": tools})
        arguments = {"TOOLS_IMAGE": tools, "CACHE_IMAGE": earlier["Id"]}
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


def _with_firmware(recipe: Recipe, staged: Staged, tag: str) -> Recipe:
    described = recipe.files.get("firmware.json", b"{}")
    named = json.loads(described).get("source_sha256") if isinstance(described, bytes) else None
    if named not in (None, staged.description["source_sha256"]) or recipe.tag() != tag:
        raise InputError("the firmware changed while it was being read; build again")
    files = {k: v for k, v in recipe.files.items() if not k.startswith(("firmware/", "repairs/"))}
    files |= {f"firmware/{name}": content for name, content in staged.exported().items()}
    return Recipe(files, {}, tools=recipe.tools)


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
