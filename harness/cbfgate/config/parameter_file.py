"""Parameter files as people have them: QGroundControl's, lists, start-up scripts and ULogs."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cbfgate.base.errors import InputError
from cbfgate.base.files import read_text
from cbfgate.base.ulog_file import is_log, open_log
from cbfgate.config.parameters import (
    HARDENED_DEFAULTS,
    PAPER_TUNING,
    controller_names,
    parse_assignment,
)

_APPLIED = ("CBF_", "MPC_", "MC_")
# These describe the real airframe or its take-off, and the simulated one needs its own.
_OF_THE_AIRFRAME = ("MPC_THR_HOVER", "MPC_TKO_RAMP_T", "MC_AT_EN")
_NO_PARAMETER = re.compile(
    r"""\"?(name|param\w*)\"?\s*[,;\t]\s*\"?value\"?[\s,;]* | sep=. | [\s,;]*   # a table's heading
    | (\.|source|set)\s+\S.* | param\s+save   # a start-up script's other lines""",
    re.IGNORECASE | re.VERBOSE,
)


@dataclass
class Choice:
    """The parameters that a user asked for."""

    values: dict[str, float] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # file and line, for error messages
    left_out: list[str] = field(default_factory=list)


def read_parameter_file(path: Path) -> Choice:
    """The filter's and the controllers' parameters are applied, and the rest listed."""
    choice = _from_log(path) if is_log(path) else _from_text(path)
    if not choice.values:
        raise InputError(f"{path} holds no parameters")
    flown = [*PAPER_TUNING, *HARDENED_DEFAULTS, *controller_names()]
    for name in sorted(choice.values):
        if name.startswith(_APPLIED) and name not in _OF_THE_AIRFRAME:
            continue
        if name not in flown and (meant := _misspelt(name, flown)):
            raise InputError(f"{choice.origins[name]}: there is no {name}. Did you mean {meant}?")
        choice.left_out.append(name)
        del choice.values[name]
    return choice


def _misspelt(name: str, flown: list[str]) -> str | None:
    """A slip in the prefix would otherwise pass for a hardware parameter."""
    prefix, _, rest = name.partition("_")
    for known in flown:
        known_prefix, _, known_rest = known.partition("_")
        likeness = difflib.SequenceMatcher(None, prefix, known_prefix).ratio()
        is_near = sorted(prefix) == sorted(known_prefix) or likeness > 0.6
        if (rest == known_rest and is_near) or name in (known_rest, known_prefix + known_rest):
            return known
    return None


def _from_text(path: Path) -> Choice:
    choice = Choice()
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        content, origin = re.split(r"#|//", line)[0].strip(), f"{path}:{number}"
        if _NO_PARAMETER.fullmatch(content):
            continue
        name, value = parse_assignment(content, origin)
        if choice.values.setdefault(name, value) != value:
            raise InputError(f"{origin}: {name} was already set to {choice.values[name]:g}")
        choice.origins[name] = origin
    return choice


def _from_log(path: Path) -> Choice:
    """As they were at the end of the log."""
    log, _ = open_log(path, [])
    values = log.initial_parameters | {name: value for _, name, value in log.changed_parameters}
    return Choice(values, dict.fromkeys(values, str(path)))


def to_qgroundcontrol(parameters: Mapping[str, float]) -> str:
    """The last column is MAVLink's type: 6 for an integer and 9 for a float."""
    rows = [f"1\t1\t{k}\t{v:.9g}\t{6 if isinstance(v, int) else 9}" for k, v in parameters.items()]
    return "\n".join(["# Vehicle-Id Component-Id Name Value Type", *rows]) + "\n"
