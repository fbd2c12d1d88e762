"""The files of a team's sender and companion filter, for `verify` and for a container."""

from collections.abc import Iterator
from pathlib import Path

from cbfgate._programs.loading import named_files
from cbfgate.conducting._scenario_files import digest_of, with_imports
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.filters._companion import CompanionFilter


def digests(settings: Settings) -> dict[str, str]:
    """For each program, a text that changes with its command and with any of its files."""
    return {name: f"{words} {digest_of(files)}" for name, words, files in _programs(settings)}


def files_of(settings: Settings) -> list[Path]:
    return [file for *_, files in _programs(settings) for file in files]


def _programs(settings: Settings) -> Iterator[tuple[str, object, set[Path]]]:
    if sender := settings.sender:
        named = named_files(sender.program, sender.files, Path(sender.folder))
        yield "sender", (sender.program, sender.budget_s), with_imports(named)
    filter_ = registry.named(settings.filter) if settings.filter else None
    if isinstance(filter_, CompanionFilter) and (own := registry.file_of(filter_)):
        named = [own[0], *named_files(filter_.command, filter_.files, own[0].parent)]
        yield "companion filter's program", filter_.command, with_imports(named)
