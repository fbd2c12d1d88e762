"""A point selector of the user's own: a function from a cloud to the points that are sent."""

import importlib
import runpy
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError, suggestion

# As the authors' own senders choose: this share of a bin's readings is nearer, and the point goes
# on the bin's centre ray. None is for the bin's last reading.
ON_THE_CENTRE_RAY = {"centre-last": None, "centre-10": 0.1, "centre-20": 0.2, "centre-50": 0.5}
BUILT_IN = ("nearest", "percentile", *ON_THE_CENTRE_RAY)
Selector = Callable[[Floats, int], Floats]


def source_of(name: str) -> Path | None:
    """The file that holds a selector of the user's."""
    where = name.rpartition(":")[0]
    if not where or where.endswith(".py"):
        return Path(where) if where else None
    try:
        return Path(importlib.import_module(where).__file__ or "")
    except Exception as error:  # it is the user's code
        raise InputError(f"feed.selector: cannot import {where}: {error!r}") from None


def load_selector(name: str) -> Selector | None:
    """The user's selector, or None for a built-in one. Its file is run afresh, so no flight
    inherits another's state."""
    if name in BUILT_IN:
        return None
    where, _, function = name.rpartition(":")
    if not (source := source_of(name)):
        forms = f"{', '.join(BUILT_IN)}, FILE.py:FUNCTION or MODULE:FUNCTION"
        raise InputError(f"feed.selector is {forms}, not {name!r}.{suggestion(name, BUILT_IN)}")
    try:
        is_file = where.endswith(".py")
        names = runpy.run_path(str(source)) if is_file else vars(importlib.import_module(where))
    except Exception as error:
        raise InputError(f"feed.selector: cannot load {source}: {error!r}") from None
    if not callable(select := names.get(function)):
        raise InputError(f"feed.selector: {source} has no function {function}")

    def checked(cloud_frd_m: Floats, most: int) -> Floats:
        try:
            points = np.asarray(select(cloud_frd_m, most), dtype=float)
        except Exception as error:
            raise InputError(f"the selector {name} raised {error!r}") from None
        if points.shape == (0,):
            return np.empty((0, 3))
        if points.ndim != 2 or points.shape[1] != 3 or len(points) > most:
            raise InputError(
                f"the selector {name} must return at most {most} rows of 3, not {points.shape}"
            )
        return points

    return checked
