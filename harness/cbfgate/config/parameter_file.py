"""Parameter files as people have them: QGroundControl's, lists, start-up scripts and ULogs."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import is_log, open_log
from cbfgate.config._bson import is_bson, read_bson
from cbfgate.config.parameter_text import Entry, read_entries
from cbfgate.config.parameters import (
    HARDENED_DEFAULTS,
    PAPER_TUNING,
    STOPPING_DEFAULTS,
    controller_names,
    is_applied,
    parse_assignment,
)


@dataclass
class Choice:
    """The parameters that a user asked for."""

    values: dict[str, float] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # file and line, for error messages
    left_out: list[str] = field(default_factory=list)
    # The values of the autopilot's parameters among those. NaN where the file leaves one unclear.
    unapplied: dict[str, float] = field(default_factory=dict)


def read_parameter_file(path: Path) -> Choice:
    """Reads a parameter file of any format. The filter's and the controllers' parameters are the
    `values`, and the rest are `unapplied`."""
    read = _from_log if is_log(path) else read_bson if is_bson(path) else read_entries
    entries = read(path)
    if not any(entry.value[-1:].isdigit() or is_applied(entry.name.upper()) for entry in entries):
        raise InputError(f"{path} holds no parameters")
    # An export also lists CAN nodes and cameras, whose names are their own affair.
    owners = {entry.component for entry in entries if is_applied(entry.name.upper())}
    autopilot = min(owners, key=lambda component: (component != 1, component), default=1)
    flown = [*PAPER_TUNING, *HARDENED_DEFAULTS, *STOPPING_DEFAULTS, *controller_names()]
    choice, left_out, ranks = Choice(), set(), dict[str, int]()
    for entry in entries:
        name = entry.name.upper()
        if entry.component != autopilot:
            left_out.add(f"{entry.component}:{entry.name}")
        elif not is_applied(name):
            if name not in flown and (meant := _misspelt(name, flown)):
                raise InputError(f"{entry.origin}: there is no {name}. Did you mean {meant}?")
            left_out.add(entry.name if ":" in name else name)
            if ":" not in name:
                value = _number(entry)
                is_settled = choice.unapplied.get(name, value) == value
                choice.unapplied[name] = value if is_settled else math.nan
        elif entry.rank >= ranks.get(name, 0) or not entry.rank:
            value = parse_assignment(f"{name}={entry.value}", entry.origin)[1]
            if not entry.rank and (earlier := choice.values.get(name, value)) != value:
                raise InputError(f"{entry.origin}: {name} was already set to {earlier:g}")
            choice.values[name], choice.origins[name], ranks[name] = value, entry.origin, entry.rank
    choice.left_out = sorted(left_out)
    return choice


def _number(entry: Entry) -> float:
    try:
        return parse_assignment(f"N={entry.value}", entry.origin)[1]
    except InputError:
        return math.nan


def _misspelt(name: str, flown: list[str]) -> str | None:
    """The flown parameter of which `name` seems a misspelling, such as CBF_ALPHA for CFB_ALPHA. A
    slip in the prefix would otherwise pass for a hardware parameter."""
    prefix, _, rest = name.partition("_")
    for known in flown:
        known_prefix, _, known_rest = known.partition("_")
        if name.replace("-", "_").replace(".", "_") == known:
            return known
        if known_rest != rest and name not in (known_rest, known_prefix + known_rest):
            continue
        likeness = difflib.SequenceMatcher(None, prefix, known_prefix).ratio()
        is_near = sorted(prefix) == sorted(known_prefix) or likeness > 0.6
        if is_near or rest != known_rest:
            return known
    return None


def _from_log(path: Path) -> list[Entry]:
    """The parameters of a ULog, as they were at its end."""
    log, _ = open_log(path, [])
    values = log.initial_parameters | {name: value for _, name, value in log.changed_parameters}
    return [Entry(name, repr(value), str(path)) for name, value in values.items()]


def to_qgroundcontrol(parameters: Mapping[str, float]) -> str:
    """The text of a QGroundControl file. Its last column is the type: 6 for int, 9 for float."""
    rows = [f"1\t1\t{k}\t{v:.9g}\t{6 if isinstance(v, int) else 9}" for k, v in parameters.items()]
    return "\n".join(["# Vehicle-Id Component-Id Name Value Type", *rows]) + "\n"
