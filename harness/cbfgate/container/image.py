"""Builds the gate's image, unless one for exactly these inputs is already there."""

import hashlib
import io
import json
import os
import re
import tarfile
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cbfgate.base import assets
from cbfgate.base.errors import InputError, RigError
from cbfgate.config.options import FilterName
from cbfgate.firmware import patch, source

REPOSITORY = "cbfgate"
DEFAULT_PX4_REPO = "https://github.com/ntnu-arl/PX4-Autopilot.git"
DEFAULT_PX4_REF = "338fb51f60f0c9952b65415fb0b5033047ba2ca1"
_PROJECT = ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE", "harness/native")
_DATA = ("docker", "models", "worlds", "px4_fork_patch", "tests/scenarios")


@dataclass(frozen=True)
class Recipe:
    files: Mapping[str, Path | bytes]  # the build context, by name
    arguments: Mapping[str, str]

    def tag(self) -> str:
        digest = hashlib.sha256(json.dumps(dict(self.arguments), sort_keys=True).encode())
        for name, content in sorted(self.files.items()):
            content = source.file_bytes(content) if isinstance(content, Path) else content
            digest.update(os.fsencode(name) + b"\0" + hashlib.sha256(content).digest())
        return f"{REPOSITORY}:{digest.hexdigest()[:16]}"


def gate_recipe(filter_name: FilterName | None) -> Recipe:
    """For the working tree PX4_DIR, or else for PX4_REPO at PX4_REF."""
    files: dict[str, Path | bytes] = {"Dockerfile": assets.DOCKER / "Dockerfile"}
    origins = {name: assets.ROOT / name for name in (*_PROJECT, *_DATA)}
    for name, origin in (origins | {"harness/cbfgate": assets.PACKAGE}).items():
        for path in origin.rglob("*") if origin.is_dir() else [origin]:
            inner = path.relative_to(origin)
            is_built = path.suffix in (".pyc", ".so") or inner.parts[:1] == ("data",)
            if path.is_file() and not is_built:
                files[str(Path("cbfgate", name, inner))] = path

    arguments: dict[str, str] = {"FILTER": filter_name or ""}
    description = {}
    if os.environ.get("PX4_DIR"):
        tree = Path(os.environ["PX4_DIR"]).expanduser()
        description = source.describe_tree(tree, filter_name or patch.applied(tree) or "fork")
        files |= {f"firmware/{path.relative_to(tree)}": path for path in source.working_files(tree)}
    else:
        repository = os.environ.get("PX4_REPO") or DEFAULT_PX4_REPO
        commit = _resolve(repository, os.environ.get("PX4_REF") or DEFAULT_PX4_REF)
        arguments |= {"PX4_REPO": repository, "PX4_REF": commit}
    return Recipe(files | {"firmware.json": json.dumps(description).encode()}, arguments)


def _resolve(repository: str, ref: str) -> str:
    """A branch moves, so an image cached under its name would hold yesterday's firmware."""
    if re.fullmatch(r"[0-9a-f]{40}", ref):
        return ref
    names = (f"refs/tags/{ref}^{{}}", f"refs/tags/{ref}", f"refs/heads/{ref}", ref)
    listed = source.git("ls-remote", "--", repository, *names)
    commits = {name: commit for commit, name in map(str.split, listed.splitlines())}
    for name in names:
        if name in commits:
            return commits[name]
    raise InputError(f"{repository} has no branch or tag {ref}; a commit needs all 40 digits")


def build(client: Any, recipe: Recipe, show: Callable[[str], None]) -> str:
    """Returns the image's tag."""
    tag = recipe.tag()
    if client.images(tag, quiet=True):
        return tag
    earlier = max(client.images(REPOSITORY), key=lambda image: image["Created"], default=None)
    arguments = {**recipe.arguments, **({"CACHE_IMAGE": earlier["Id"]} if earlier else {})}
    with tempfile.TemporaryFile() as context:
        _pack(recipe, context)
        events = client.build(
            fileobj=context,
            custom_context=True,
            tag=tag,
            buildargs=arguments,
            network_mode=os.environ.get("CBFGATE_BUILD_NETWORK"),
            rm=True,
            forcerm=True,
            decode=True,
        )
        for event in events:
            if "error" in event:
                raise RigError(f"the image could not be built: {event['error'].strip()}")
            if text := event.get("stream", "").rstrip():
                show(text)
    return tag


def _pack(recipe: Recipe, file: IO[bytes]) -> None:
    def as_root(entry: tarfile.TarInfo) -> tarfile.TarInfo:
        entry.uid = entry.gid = 0
        return entry

    with tarfile.open(fileobj=file, mode="w") as archive:
        folder = tarfile.TarInfo("firmware")  # there even when it is to be cloned into
        folder.type, folder.mode = tarfile.DIRTYPE, 0o755
        archive.addfile(folder)
        for name, content in sorted(recipe.files.items()):
            if isinstance(content, Path):
                archive.add(content, name, filter=as_root)
            else:
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
    file.seek(0)
