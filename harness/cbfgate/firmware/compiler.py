"""Compiles staged firmware in the cache. A copy of the source stays there, so that a build which
was killed resumes and the next one compiles only what has changed."""

import hashlib
import json
import os
import re
import shutil
from dataclasses import dataclass, field
from pathlib import Path

from cbfgate.base import cache
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.base.files import last_lines, write_atomically
from cbfgate.base.processes import run_logged
from cbfgate.firmware import cross, source
from cbfgate.firmware.build import Build
from cbfgate.firmware.history import bare_environment, give_history
from cbfgate.firmware.staging import DESCRIPTION_FILE, Staged
from cbfgate.firmware.toolchain import Toolchain

_TARGET = "px4_sitl_default"
_CMAKE_FLAGS = (
    f"-DCONFIG={_TARGET}",
    "-DFETCHCONTENT_FULLY_DISCONNECTED=ON",
    # Other simulators that are installed would be built for.
    *(f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("gazebo", "Java")),
    # Without the toolchain's libraries the binary runs anywhere, and starts faster.
    "-DCMAKE_EXE_LINKER_FLAGS=-static-libstdc++ -static-libgcc",
)
# They come last, so they overrule PX4's -Werror and -g. Debug data is a third of the time.
_LAST_FLAGS = "-w -g0"
# CMake finds these by pattern, and does not notice when one comes or goes.
_FOUND_BY_PATTERN = re.compile(r"(params\w*\.c|\.msg|\.yaml|\.px4board|Kconfig|\.cmake)$|^ROMFS/")
_ERROR = re.compile(r"\berror\b:|undefined reference|CMake Error|^Error:|^\w+Error: |overflowed by")
_GIB_PER_JOB = 1.0
_FORMAT = 2


class CompileError(InputError):
    """The source is at fault, and not the tools."""


@dataclass(frozen=True)
class _Recipe:
    cmake_flags: tuple[str, ...] = _CMAKE_FLAGS
    launcher: str = f'exec ccache "$@" {_LAST_FLAGS}'  # shell lines that run a compiler
    path: tuple[str, ...] = ()
    env: dict[str, str] = field(default_factory=dict)


def compile_firmware(staged: Staged, name: str, show: Show) -> Path:
    """Returns a folder that never changes again. Builds of one `name` share their work."""
    toolchain = Toolchain.named("compiler")
    how: tuple[object, ...] = (toolchain.conda, _CMAKE_FLAGS, _LAST_FLAGS)
    recipe, publish = _Recipe(), _publish_sitl
    if board := staged.description.get("board"):
        compiler, version = cross.find_compiler()
        flags = (f"-DCONFIG={board['name']}",)
        recipe = _Recipe(flags, cross.LAUNCHER, (str(compiler.parent),), cross.environment())
        how, publish = (toolchain.conda, flags, cross.LAUNCHER, compiler, version), cross.publish
    digests = {path: hashlib.sha256(staged.read(path) or b"").hexdigest() for path in staged.files}
    finished = cache.entry("builds", digests, staged.description, how, _FORMAT)
    with cache.working_on(finished, show):
        if not finished.exists():
            work = cache.entry("work", name, staged.description["patch"], how)
            with cache.working_on(work, show):
                _mirror(staged, digests, work)
                content = hashlib.sha256(json.dumps(digests, sort_keys=True).encode()).hexdigest()
                commit = give_history(work / "source", staged.description["version"], content)
                _compile(work, toolchain.ensure(show), recipe, show)
                draft = finished.with_suffix(".draft")
                shutil.rmtree(draft, ignore_errors=True)
                publish(work / "build", draft)
                description = staged.description | {
                    "built_commit": commit,
                    "compiler": version if board else source.compiler_of(draft / "bin" / "px4"),
                    "toolchain": toolchain.digest,
                }
                (draft / DESCRIPTION_FILE).write_text(json.dumps(description, indent=1))
                draft.rename(finished)
    return finished


def _mirror(staged: Staged, digests: dict[str, str], work: Path) -> None:
    """Only a file whose content differs is written, since Ninja goes by modification times."""
    tree, listing = work / "source", work / "files.json"
    before = set(json.loads(listing.read_text())) if listing.exists() else set()
    if any(map(_FOUND_BY_PATTERN.search, before ^ digests.keys())):
        shutil.rmtree(work / "build", ignore_errors=True)
    tree.mkdir(parents=True, exist_ok=True)
    write_atomically(listing, json.dumps(sorted(before | digests.keys())))
    for name in before - digests.keys():
        (tree / name).unlink(missing_ok=True)
    for name, origin in staged.files.items():
        path = tree / name
        is_there = path.is_symlink() or path.is_file()
        if is_there and hashlib.sha256(source.file_bytes(path)).hexdigest() == digests[name]:
            continue
        content = staged.read(name) or b""
        if hashlib.sha256(content).hexdigest() != digests[name]:
            raise InputError(f"{origin!s} changed while it was being copied; build again")
        if is_there and name.endswith(".px4board"):
            shutil.rmtree(work / "build", ignore_errors=True)
        shutil.rmtree(path, ignore_errors=True)
        path.unlink(missing_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(origin, Path) and origin.is_symlink():
            path.symlink_to(os.fsdecode(content))
        else:
            path.write_bytes(content)
            path.chmod(0o755 if content.startswith(b"#!") else 0o644)
    write_atomically(listing, json.dumps(sorted(digests)))


def _compile(work: Path, prefix: Path, recipe: _Recipe, show: Show) -> None:
    tree, build, log, tools = work / "source", work / "build", work / "build.log", prefix / "bin"
    launcher = work / "compile"
    launcher.write_text(f"#!/bin/sh\n{recipe.launcher}\n")
    launcher.chmod(0o755)
    env = bare_environment() | recipe.env
    env |= {
        "PATH": os.pathsep.join([str(tools), *recipe.path, env["PATH"]]),
        "HOME": str(work),
        "CC": str(tools / "gcc"),
        "CXX": str(tools / "g++"),
        "CCACHE_DIR": str(cache.root() / "ccache"),
        "CCACHE_BASEDIR": str(work),
        "CCACHE_MAXSIZE": "1G",
        "CCACHE_COMPILERCHECK": "content",
        "CCACHE_DEPEND": "1",
        "GIT_SUBMODULES_ARE_EVIL": "1",  # or the build would update them, or stop to ask
    }
    tenth = -1

    def on_line(line: str) -> None:
        nonlocal tenth
        if (step := re.match(r"\[(\d+)/(\d+)\]", line)) and 10 * int(step[1]) // int(
            step[2]
        ) > tenth:
            tenth = 10 * int(step[1]) // int(step[2])
            show(f"  {step[1]} of {step[2]} steps")

    show(f"compiling; the log is {log}")
    log.unlink(missing_ok=True)
    configured = build / "cbfgate-configured"
    configure = [str(tools / "cmake"), "-S", str(tree), "-B", str(build), "-GNinja"]
    configure += [*recipe.cmake_flags, f"-DPYTHON_EXECUTABLE={tools}/python", "-DCCACHE=OFF"]
    configure += [f"-DCMAKE_{language}_COMPILER_LAUNCHER={launcher}" for language in ("C", "CXX")]
    if not configured.exists():
        shutil.rmtree(build, ignore_errors=True)
        if run_logged(configure, log, on_line, work, env):
            raise _failure(log, tree)
        configured.touch()
    if run_logged([tools / "ninja", "-C", build, f"-j{_jobs()}"], log, on_line, work, env):
        raise _failure(log, tree)


def _jobs() -> int:
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return max(1, min(len(os.sched_getaffinity(0)), int(memory_gib / _GIB_PER_JOB)))


def _failure(log: Path, tree: Path) -> CompileError:
    text = re.sub(r"\x1b\[[0-9;]*[mK]", "", log.read_text(errors="replace"))
    lines = re.sub(rf"({re.escape(str(tree))}|\.\./source)/", "", text).splitlines()
    first = next((i for i, line in enumerate(lines) if _ERROR.search(line)), None)
    quoted = (
        last_lines(log) if first is None else "\n".join(f"  | {x[:300]}" for x in lines[first:][:3])
    )
    return CompileError(f"the firmware does not compile:\n{quoted}\nThe whole log is {log}")


def _publish_sitl(build: Path, draft: Path) -> None:
    shutil.copytree(build / "bin", draft / "bin", symlinks=True)
    shutil.copytree(build / "etc", draft / "etc")
    shutil.copy(build / "parameters.json", draft)
    Build.at(draft)
