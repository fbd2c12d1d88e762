"""Finds the entry that holds for a flight: the team's own, or else the shipped one."""

from functools import cache
from pathlib import Path

from cbfgate.config import _expectations
from cbfgate.config._expectations import Entry, Expectations, TeamFile
from cbfgate.config.options import REHEARSALS
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.base import Filter

FOLDER = Path(__file__).with_name("expectations")


@cache
def shipped(filter_: Filter) -> Expectations:
    """The expectations that cbfgate ships for a filter. A variant of the authors' filter has those
    of its nearest built-in parent, and any other filter of a team's has none."""
    kinds = type(filter_).__mro__ if isinstance(filter_, AuthorsFilter) else [type(filter_)]
    for kind in (kind for kind in kinds if kind.__module__.startswith(f"{__package__}.")):
        name = vars(kind).get("name", "")
        if (path := FOLDER / f"{name}.toml").is_file():
            return _expectations.read(path, name)
    return Expectations(filter=filter_.name)


def entry_for(
    filter_: Filter, team: TeamFile | None, rig: str, flight: str, is_shipped: bool
) -> Entry | None:
    files = [team.content] if team else []
    files += [shipped(filter_)] if is_shipped else []
    return next(filter(None, (file.entry(flight, rig in REHEARSALS) for file in files)), None)
