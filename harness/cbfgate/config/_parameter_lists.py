"""The lists of aircraft_parameters.toml, as patterns."""

import fnmatch
import re
from functools import cache
from pathlib import Path

from cbfgate.config.settings import read_toml


@cache
def listed(table: str) -> re.Pattern[str]:
    groups = read_toml(Path(__file__).with_name("aircraft_parameters.toml"))[table].values()
    return re.compile("|".join(map(fnmatch.translate, " ".join(groups).split())))
