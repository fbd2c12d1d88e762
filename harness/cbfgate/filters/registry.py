"""Finds the filter object for a name, a build or a log.

A team's own comes from a file that the user names, or from the entry points `cbfgate.filters`. A
stored run holds only the name, so reading one never runs code.
"""

import inspect
import re
import sys
from collections.abc import Collection, Mapping
from importlib import metadata
from numbers import Real
from pathlib import Path
from typing import Any

from cbfgate._programs.loading import names_in, require_files
from cbfgate.base.errors import InputError, suggestion
from cbfgate.config import parameters as parameter_names
from cbfgate.config.options import Options
from cbfgate.config.parameters import HARDENED_DEFAULTS
from cbfgate.config.settings import load_settings
from cbfgate.filters._companion import CompanionFilter, require_sound
from cbfgate.filters.authors import AuthorsFilter, ClosedForm
from cbfgate.filters.base import EVERY_MODE, Filter, Source
from cbfgate.filters.collision_prevention import CollisionPrevention
from cbfgate.filters.comparison import describe_error
from cbfgate.filters.hardened import SYMBOL, HardenedFilter
from cbfgate.link.debug_message import DebugMessage

ENTRY_POINTS = "cbfgate.filters"
AUTHORS, HARDENED, STOCK = AuthorsFilter(), HardenedFilter(), CollisionPrevention()
BUILT_IN: dict[str, Filter] = {f.name: f for f in (AUTHORS, ClosedForm(), HARDENED, STOCK)}
_MOST_POINTS = 255 * 20  # a chunk's number is one byte
_known = dict(BUILT_IN)
_loaded: dict[str, Filter] = {}  # by what named it
_files: dict[Filter, tuple[Path, str]] = {}
_specs: dict[Filter, str] = {}
_KINDS: dict[str, tuple[Any, str]] = {
    "tuning": (Mapping, "a dict"),
    "retuning": (Mapping, "a dict"),
    "extreme_retuning": (Mapping, "a dict"),
    "feed": (Mapping, "a dict"),
    "switch": (str, "a parameter's name"),
    "modes": (tuple | list | set | frozenset, 'a tuple, such as ("position",)'),
    "most_points": (int, "a whole number"),
    "debug": (DebugMessage | None, "a cbfgate.DebugMessage"),
    "source": (Source | None, "a cbfgate.Source"),
}


def in_words(name: str) -> str:
    """A filter's name as it stands before "filter" in a message: "authors'" for `fork`, which a
    newcomer would take for any repository."""
    return "authors'" if name == AUTHORS.name else name


def named(name: str) -> Filter:
    """The filter for a name of its own, for FILE.py:CLASS or for MODULE:CLASS."""
    if name in _known:
        return _known[name]
    if name not in _loaded:
        _loaded[name] = _load(name)
    filter_ = _loaded[name]
    _known[filter_.name] = filter_  # of two with one name, the one named last
    return filter_


def of(options: Options) -> Filter:
    if options.filter not in _known and options.settings.filter:
        _known[options.filter] = named(options.settings.filter)
    return named(options.filter)


def of_record(name: str) -> Filter:
    """The filter that a stored flight or verdict names. That name is never taken for a path."""
    if name not in _known and (setting := load_settings().filter):
        named(setting)
    causes = ""
    for entry in () if name in _known else metadata.entry_points(group=ENTRY_POINTS):
        try:
            named(entry.name)
        except InputError as error:  # it may be another team's
            causes += f". Also, {error}"
    if name not in _known:
        raise InputError(
            f"this was flown with the filter {name!r}, which is not built in. Name its object with "
            f"--filter FILE.py:CLASS, or as `filter` in the settings{causes}"
        )
    return named(name)


def known() -> list[Filter]:
    return list(_known.values())


def in_build(parameters: Collection[str], binary: Path) -> Filter | None:
    """The CBF filter that a build holds, if any. Collision Prevention is in every build, so it is
    flown only when it is asked for."""
    return next((f for f in (HARDENED, AUTHORS) if f.is_in_build(parameters, binary)), None)


def in_log(parameters: Collection[str]) -> Filter:
    """The built-in filter that a log's parameters point to."""
    return HARDENED if HARDENED_DEFAULTS.keys() <= {*parameters} else AUTHORS


def in_board_firmware(finds_symbol: Any) -> Filter:
    return HARDENED if finds_symbol(f"_ZN{SYMBOL}.*") else AUTHORS


def modelled(filter_: Filter) -> AuthorsFilter:
    """The filter, if the model autopilot has it."""
    if filter_ not in (AUTHORS, HARDENED):
        raise InputError(
            f"the model autopilot has no {filter_.name} filter. Name firmware that has it, with "
            "PX4_DIR or --px4"
        )
    return HARDENED if filter_.is_ours else AUTHORS


def beside(filter_: Filter, parameters: Mapping[str, float]) -> list[Filter]:
    """The other filters that fly beside this one: PX4's own, where the parameters switch it on."""
    return (
        [STOCK] if not isinstance(filter_, CollisionPrevention) and STOCK.is_on(parameters) else []
    )


def file_of(filter_: Filter) -> tuple[Path, str] | None:
    """The file and the class of a team's own filter."""
    return _files.get(filter_)


def spec_of(filter_: Filter) -> str:
    """The text that names a team's own filter in another process or folder. Empty for one that is
    built in."""
    return _specs.get(filter_, "")


def _load(name: str) -> Filter:
    where, _, attribute = name.rpartition(":")
    offered = {} if where else {e.name: e for e in metadata.entry_points(group=ENTRY_POINTS)}
    if not (where or name in offered):
        names = [*_known, *offered]
        raise InputError(
            f"there is no filter {name!r}.{suggestion(name, names)} Name one of "
            f"{', '.join(names)}, or your own as FILE.py:CLASS"
        )
    where, attribute = (where, attribute) if where else (offered[name].module, offered[name].attr)
    is_file = where.endswith(".py")
    try:
        if is_file and not Path(where).is_file():
            raise InputError("there is no such file")
        found = names_in(where)
        kind = found.get(attribute)
        if not (inspect.isclass(kind) and issubclass(kind, Filter)):
            hint = "" if attribute in found else suggestion(attribute or "", found)
            raise InputError(f"it has no subclass of cbfgate.Filter called {attribute}.{hint}")
        if "name" not in vars(kind):
            kind.name = attribute
        filter_ = kind()
        _require_sound(filter_)
    except (Exception, SystemExit) as error:  # the user's code must not choose our exit code
        cause = error if isinstance(error, InputError) else describe_error(error)
        raise InputError(f"cannot load the filter from {where}: {cause}") from None
    file = Path(found["__file__"]).resolve()
    if isinstance(filter_, CompanionFilter):
        require_files(
            filter_.title, filter_.command or [sys.executable], filter_.files, file.parent
        )
    _files[filter_] = file, attribute
    # A package's module is imported again by name, since its file alone has no relative imports.
    _specs[filter_] = f"{file if is_file else where}:{attribute}"
    parameter_names.adopt([*filter_.tuning, filter_.switch])
    return filter_


def _require_sound(filter_: Filter) -> None:
    if filter_.name in BUILT_IN or not re.fullmatch(r"\w[\w.-]*", str(filter_.name)):
        raise InputError(f"{filter_.name!r} is taken, or is not a plain name")
    stated = {name for kind in type(filter_).__mro__[:1] for name in vars(kind)}
    usual = [name for kind in type(filter_).__mro__[1:] for name in vars(kind)]
    for name in sorted(stated - {*usual}):
        if not name.startswith("_") and (hint := suggestion(name, usual)):
            raise InputError(f"a filter has no {name}.{hint} Start a name of your own with _")
    for name, (kinds, wanted) in _KINDS.items():
        if not isinstance(getattr(filter_, name), kinds):
            raise InputError(f"`{name}` must be {wanted}")
    for name, value in filter_.tuning.items():
        if not isinstance(value, Real):
            raise InputError(f"`tuning` must give {name} a number, and not {value!r}")
    if not filter_.switch or filter_.tuning.get(filter_.switch, 0) <= 0:
        raise InputError("`switch` must name the parameter that turns it on, and `tuning` set it")
    if unknown := sorted({*filter_.modes} - {*EVERY_MODE}):
        raise InputError(f"there is no mode {unknown[0]!r}; there are {', '.join(EVERY_MODE)}")
    if not {*filter_.modes} & {"offboard", "position"}:
        raise InputError("its `modes` must hold offboard or position, or no flight could test it")
    if not (isinstance(filter_.point_life_s, Real) and filter_.point_life_s > 0):
        raise InputError("`point_life_s` must be a number of seconds above 0")
    if not 1 <= filter_.most_points <= _MOST_POINTS:
        raise InputError(f"`most_points` runs from 1 to {_MOST_POINTS}")
    if isinstance(filter_, CompanionFilter):
        require_sound(filter_)
    elif type(filter_).equations not in (None, Filter.equations) and not filter_.debug:
        raise InputError("its equations need a `debug` message to be compared with")
