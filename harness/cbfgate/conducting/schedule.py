"""The order in which workers take flights: the longest first, so that none is left to fly alone."""

import ast
import inspect
import textwrap
from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")
_START_S, _UNKNOWN_S = 10.0, 12.0


def expected_seconds(scenario: Any) -> float:
    """The simulated seconds that a scenario should take, from each `seconds=` in its source. Every
    worker must get the same answer."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(scenario)))
    except (OSError, TypeError, SyntaxError):
        return _START_S + _UNKNOWN_S
    given = [k.value for k in ast.walk(tree) if isinstance(k, ast.keyword) and k.arg == "seconds"]
    values = [getattr(node, "value", None) for node in given] or [None]
    return _START_S + sum(v if isinstance(v, int | float) else _UNKNOWN_S for v in values)


def longest_first(items: Sequence[T], seconds: Sequence[float], workers: int) -> list[T]:
    """The items, longest first. xdist starts each worker with two neighbours, so the very longest
    are set two apart."""
    order = sorted(range(len(items)), key=lambda index: -seconds[index])
    if len(order) >= 2 * workers:
        first, second = order[:workers], reversed(order[workers : 2 * workers])
        order[: 2 * workers] = [index for pair in zip(first, second, strict=True) for index in pair]
    return [items[index] for index in order]
