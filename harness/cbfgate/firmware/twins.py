"""The two builds that a gate run flies: the plain one, and its sanitized twin."""

from pathlib import Path

from cbfgate.base.cache import Show
from cbfgate.firmware.compiler import CompileError, compile_sanitized
from cbfgate.firmware.probes import compile_with_probes
from cbfgate.firmware.staging import Staged


def compile_for_the_gate(staged: Staged, name: str, show: Show, sanitized: bool = True) -> Path:
    """Returns the plain build. Without a twin, a run lists the flights that need it as unflown."""
    plain = compile_with_probes(staged, name, show)
    if sanitized:
        add_twin(staged, plain, name, show)
    return plain


def add_twin(staged: Staged, plain: Path, name: str, show: Show) -> None:
    """To the build `plain`, which was made from `staged`."""
    try:
        compile_sanitized(staged, plain, name, show)
    except CompileError as error:
        show(f"no memory error will be seen, since with the sanitizers {error}")
