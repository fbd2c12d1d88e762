"""Makes the two builds that a gate run flies: the plain one, and the sanitizer build."""

import threading
from concurrent.futures import Future, wait
from pathlib import Path

from cbfgate.base.cache import Show
from cbfgate.base.errors import InputError
from cbfgate.firmware import compiler
from cbfgate.firmware.compiler import CompileError
from cbfgate.firmware.probes import compile_with_probes
from cbfgate.firmware.staging import Staged
from cbfgate.firmware.toolchain import Toolchain

_NONE_SEEN = "no memory error will be seen, since with the sanitizers"


def compile_for_the_gate(staged: Staged, name: str, show: Show, sanitized: bool = True) -> Path:
    """Returns the plain build, which holds the sanitizer build. The two compile side by side,
    since after a small edit each keeps only one core busy."""
    if not (sanitized and compiler.has_memory_for_two_builds()):
        plain = compile_with_probes(staged, name, show)
        if sanitized:
            add_twin(staged, plain, name, show)
        return plain
    Toolchain.named("compiler").ensure(show)
    other = _start_sanitizer_build(
        staged, name, lambda line: show(f"sanitizer build: {line.strip()}")
    )
    try:
        plain = compile_with_probes(staged, name, show)
    except InputError:
        wait([other])  # it stops at the same error, and leaves its folder fit for the next build
        raise
    try:
        compiler.attach_sanitized(other.result(), plain, show)
    except CompileError as error:
        show(f"{_NONE_SEEN} {error}")
    return plain


def add_twin(staged: Staged, plain: Path, name: str, show: Show) -> None:
    """Adds the sanitizer build to the build `plain`, which was made from `staged`. Without one, a
    run lists the flights that need it as not flown."""
    try:
        compiler.compile_sanitized(staged, plain, name, show)
    except CompileError as error:
        show(f"{_NONE_SEEN} {error}")


def _start_sanitizer_build(staged: Staged, name: str, show: Show) -> Future[Path]:
    """In a daemon thread: an executor's would make Ctrl-C wait for the compiler."""
    future = Future[Path]()

    def build() -> None:
        try:
            future.set_result(compiler.compile_with_sanitizers(staged, name, show))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=build, daemon=True).start()
    return future
