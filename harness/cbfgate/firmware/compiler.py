"""Compiles staged firmware in the cache, so that the result is that of a first build."""

import hashlib
import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cbfgate.base import cache
from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.base.files import last_lines
from cbfgate.base.processes import run_logged
from cbfgate.firmware import cross, sanitizers, seal, source
from cbfgate.firmware.build import TWIN_FOLDER, TWIN_KEY, Build, described
from cbfgate.firmware.history import bare_environment, give_history
from cbfgate.firmware.object_cache import ObjectCache
from cbfgate.firmware.staging import DESCRIPTION_FILE, Staged
from cbfgate.firmware.toolchain import Toolchain
from cbfgate.firmware.workspace import Workspace

_TARGET = "px4_sitl_default"
# Without the toolchain's libraries the binary runs anywhere, and starts faster.
_LINKER_FLAGS = "-DCMAKE_EXE_LINKER_FLAGS=-static-libstdc++ -static-libgcc"
_CMAKE_FLAGS = (
    f"-DCONFIG={_TARGET}",
    "-DFETCHCONTENT_FULLY_DISCONNECTED=ON",
    # Other simulators that are installed would be built for.
    *(f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("gazebo", "Java")),
    _LINKER_FLAGS,
)
# They come last, so they overrule PX4's -Werror and -g. Debug data is a third of the time.
_LAST_FLAGS = "-w -g0"
_ERROR = re.compile(r"\berror\b:|undefined reference|CMake Error|^Error:|^\w+Error: |overflowed by")
_GIB_PER_JOB = 1.0
_FORMAT = 3  # raise it when a build that was made before can no longer be trusted


class CompileError(InputError):
    """The source is at fault, and not the tools."""

    output = ""  # all that the compiler said


@dataclass(frozen=True)
class _Recipe:
    cmake_flags: tuple[str, ...] = _CMAKE_FLAGS
    launcher: str = f'exec ccache "$@" {_LAST_FLAGS}'  # shell lines that run a compiler
    path: tuple[str, ...] = ()
    env: dict[str, str] = field(default_factory=dict)
    cross_compiler: str = ""  # its version

    def identity(self, show: Show) -> tuple[object, ...]:
        (tools := Toolchain.named("compiler")).ensure(show)  # without a lock, its digest needs that
        how = self.cmake_flags, self.launcher, self.path, self.cross_compiler
        return _FORMAT, tools.digest, *how


def compile_firmware(staged: Staged, name: str, show: Show) -> Path:
    """Returns a folder whose files never change again. Builds of one `name` share their work."""
    recipe = _Recipe()
    if board := staged.description.get("board"):
        program, compiler = cross.find_compiler()
        flags, path = (f"-DCONFIG={board['name']}",), (str(program.parent),)
        recipe = _Recipe(flags, cross.LAUNCHER, path, cross.environment(), compiler)
    digests = _digests(staged)
    finished = cache.entry("builds", digests, staged.description, recipe.identity(show))
    with cache.working_on(finished, show):
        if not seal.is_intact(finished):
            _compile_into(finished, staged, digests, recipe, name, show)
    return finished


def compile_sanitized(staged: Staged, plain: Path, name: str, show: Show) -> Path:
    """The sanitizer build of `staged`, in a folder within its plain build `plain`."""
    return attach_sanitized(compile_with_sanitizers(staged, name, show), plain, show)


def compile_with_sanitizers(staged: Staged, name: str, show: Show) -> Path:
    """A sanitizer build that belongs to no plain build yet, so that both can be made at once."""
    linker_flags = f"{_LINKER_FLAGS} {sanitizers.LINKER_FLAGS}"
    recipe = _Recipe(
        tuple(linker_flags if flag == _LINKER_FLAGS else flag for flag in _CMAKE_FLAGS),
        f'exec ccache "$@" -w {sanitizers.COMPILER_FLAGS}',
    )
    files = sanitizers.with_exact_bounds(staged)
    digests = _digests(Staged(files))
    description = {key: staged.description[key] for key in ("patch", "version")} | {
        "source_unknown": "the build is sanitized, and so is not the one to judge",
        TWIN_KEY: "",
    }
    finished = cache.entry("builds", digests, description, recipe.identity(show))
    with cache.working_on(finished, show):
        if not seal.is_intact(finished):
            _compile_into(finished, Staged(files, description), digests, recipe, name, show)
    return finished


def attach_sanitized(sanitized: Path, plain: Path, show: Show) -> Path:
    """Links a sanitizer build into the folder of the plain build of the same source."""
    finished, plain_sha256 = plain / TWIN_FOLDER, source.describe_binary(plain / "bin" / "px4")
    description = described(sanitized) | {TWIN_KEY: plain_sha256["binary_sha256"]}
    with cache.working_on(plain, show):
        if described(finished) != description or not seal.is_intact(finished):
            shutil.rmtree(finished, ignore_errors=True)
            own = shutil.ignore_patterns(DESCRIPTION_FILE, seal.FILE)
            shutil.copytree(sanitized, finished, symlinks=True, ignore=own, copy_function=_link)
            (finished / DESCRIPTION_FILE).write_text(json.dumps(description, indent=1))
            seal.seal(finished)
    return finished


def _link(origin: str, place: str) -> None:
    try:
        os.link(origin, place)
    except OSError:  # the file system has no hard links
        shutil.copy2(origin, place)


def _digests(staged: Staged) -> dict[str, str]:
    return {path: hashlib.sha256(staged.read(path) or b"").hexdigest() for path in staged.files}


def _compile_into(
    finished: Path, staged: Staged, digests: dict[str, str], recipe: _Recipe, name: str, show: Show
) -> None:
    toolchain, how = Toolchain.named("compiler"), recipe.identity(show)
    board, compiler = staged.description.get("board"), recipe.cross_compiler
    tools = toolchain.ensure(show) / "bin"
    release = staged.description["version"].split(".")[:2]
    objects, bench = (cache.entry(kind, release, how) for kind in ("ccache", "work"))
    own = cache.entry("work", name, staged.description["patch"], release, how)
    with (
        cache.working_on(objects, show),
        cache.working_on(bench, show),
        cache.working_on(own, show),
        Workspace.moved(own, bench) as work,
    ):
        run = _Run(work, tools, recipe, ObjectCache(objects, digests), show)
        commit = _build(staged, digests, run)
        draft = finished.with_suffix(".draft")
        shutil.rmtree(draft, ignore_errors=True)
        (cross.publish if board else _publish_sitl)(work.build, draft)
        made: dict[str, object] = {"built_commit": commit, "compiler": compiler}
        made["toolchain"] = toolchain.digest
        if coverage := staged.description.get("coverage"):
            made["coverage"] = _of_what_was_compiled(coverage, work.used())
        if not board:
            made |= source.describe_binary(draft / "bin" / "px4")
        (draft / DESCRIPTION_FILE).write_text(json.dumps(staged.description | made, indent=1))
        seal.seal(draft)
        shutil.rmtree(finished, ignore_errors=True)
        draft.rename(finished)


def _of_what_was_compiled(coverage: dict[str, Any], used: set[str]) -> dict[str, Any]:
    """No flight can run a board's driver, say, so it has no probes, and is only named."""
    return coverage | {
        "probes": [probe for probe in coverage["probes"] if probe["file"] in used],
        "sources": {file: lines for file, lines in coverage["sources"].items() if file in used},
        "not_simulated": sorted(coverage["sources"].keys() - used),
    }


@dataclass(frozen=True)
class _Run:
    work: Workspace
    tools: Path
    recipe: _Recipe
    objects: ObjectCache
    show: Show


def _build(staged: Staged, digests: dict[str, str], run: _Run) -> str:
    """Returns the commit that the firmware reports."""
    work, content = run.work, hashlib.sha256(json.dumps(digests, sort_keys=True).encode())
    work.mirror(staged, digests)
    commit = give_history(work.tree, staged.description["version"], content.hexdigest())
    failure = _compile(run)
    used = _files_used(run)
    if run.objects.may_have_misled(work.tree, used):
        run.show("a new file may be included in place of another, so all is compiled anew")
        work.forget_build()
        run.objects.empty()
        return _build(staged, digests, run)
    if work.configured.exists():
        work.note_used(used)
    if failure:
        raise failure
    return commit


def _environment(run: _Run) -> dict[str, str]:
    env = bare_environment() | run.recipe.env
    return env | {
        "PATH": os.pathsep.join([str(run.tools), *run.recipe.path, env["PATH"]]),
        "HOME": str(run.work.folder),
        "CC": str(run.tools / "gcc"),
        "CXX": str(run.tools / "g++"),
        "CCACHE_DIR": str(run.objects.folder),
        "CCACHE_BASEDIR": str(run.work.folder),
        "CCACHE_MAXSIZE": "1G",
        "CCACHE_COMPILERCHECK": "content",
        "CCACHE_DEPEND": "1",
        "GIT_SUBMODULES_ARE_EVIL": "1",  # or the build would update them, or stop to ask
        # Or MAVLink's generated headers, and the date that `ver` shows, would differ every time.
        "PYTHONHASHSEED": "0",
        "SOURCE_DATE_EPOCH": "0",
    }


def _compile(run: _Run) -> CompileError | None:
    work, tools, env = run.work, run.tools, _environment(run)
    launcher, log = work.folder / "compile", work.log
    launcher.write_text(f"#!/bin/sh\n{run.recipe.launcher}\n")
    launcher.chmod(0o755)
    tenth = -1

    def on_line(line: str) -> None:
        nonlocal tenth
        step = re.match(r"\[(\d+)/(\d+)\]", line)
        if step and (reached := 10 * int(step[1]) // int(step[2])) > tenth:
            tenth = reached
            run.show(f"  {step[1]} of {step[2]} steps")

    run.show(f"compiling; the log is {log}")
    log.unlink(missing_ok=True)
    configure = [str(tools / "cmake"), "-S", str(work.tree), "-B", str(work.build), "-GNinja"]
    configure += [*run.recipe.cmake_flags, f"-DPYTHON_EXECUTABLE={tools}/python", "-DCCACHE=OFF"]
    configure += [f"-DCMAKE_{language}_COMPILER_LAUNCHER={launcher}" for language in ("C", "CXX")]
    if not work.configured.exists():
        if run_logged(configure, log, on_line, work.folder, env):
            return _failure(log, work.tree)
        work.configured.touch()
    ninja = [str(tools / "ninja"), "-C", str(work.build), f"-j{_jobs()}"]
    return _failure(log, work.tree) if run_logged(ninja, log, on_line, work.folder, env) else None


def _files_used(run: _Run) -> set[Path]:
    """By the compiler, as Ninja has recorded them."""
    if not run.work.configured.exists():
        return set()
    listed = subprocess.check_output([run.tools / "ninja", "-t", "deps"], cwd=run.work.build)
    lines = {line[4:] for line in set(listed.splitlines()) if line.startswith(b"    ")}
    return {Path(os.path.normpath(run.work.build / os.fsdecode(line))) for line in lines}


def has_memory_for_two_builds() -> bool:
    return _jobs_in_memory() >= 2 * len(os.sched_getaffinity(0))


def _jobs() -> int:
    return max(1, min(len(os.sched_getaffinity(0)), _jobs_in_memory()))


def _jobs_in_memory() -> int:
    return int(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30 / _GIB_PER_JOB)


def _failure(log: Path, tree: Path) -> CompileError:
    text = re.sub(r"\x1b\[[0-9;]*[mK]", "", log.read_text(errors="replace"))
    lines = re.sub(rf"({re.escape(str(tree))}|\.\./source)/", "", text).splitlines()
    first = next((i for i, line in enumerate(lines) if _ERROR.search(line)), None)
    quoted = (
        last_lines(log) if first is None else "\n".join(f"  | {x[:300]}" for x in lines[first:][:3])
    )
    error = CompileError(f"the firmware does not compile:\n{quoted}\nThe whole log is {log}")
    error.output = "\n".join(lines)
    return error


def _publish_sitl(build: Path, draft: Path) -> None:
    shutil.copytree(build / "bin", draft / "bin", symlinks=True)
    shutil.copytree(build / "etc", draft / "etc")
    shutil.copy(build / "parameters.json", draft)
    Build.at(draft)
