"""Which parameters a real aircraft may hold at its own values. Any that is not listed may not."""

import fnmatch
import re
from functools import cache
from pathlib import Path

from cbfgate.config.parameters import is_applied
from cbfgate.config.settings import read_toml


def is_hardware(name: str) -> bool:
    return bool(_listed("hardware").match(name))


def is_setup(name: str) -> bool:
    return bool(_listed("setup").match(name))


def is_compared(name: str) -> bool:
    return is_applied(name) or not (is_hardware(name) or is_setup(name))


@cache
def _listed(table: str) -> re.Pattern[str]:
    groups = read_toml(Path(__file__).with_suffix(".toml"))[table].values()
    return re.compile("|".join(map(fnmatch.translate, " ".join(groups).split())))
