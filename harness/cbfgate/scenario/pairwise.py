"""Few cases that together hold every pair of two conditions' levels."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product

import numpy as np

Levels = dict[str, str]
_TRIES = 8


def pairs_in(case: Mapping[str, str]) -> set[tuple[tuple[str, str], tuple[str, str]]]:
    return set(combinations(case.items(), 2))


def cover(
    conditions: Mapping[str, Sequence[str]],
    is_allowed: Callable[[Mapping[str, str]], bool],
    rng: np.random.Generator,
) -> list[Levels]:
    """Few cases that together hold every allowed pair of levels.

    Each case is the best of several that are grown greedily around a pair that is still missing.
    `is_allowed` is asked about parts of a case too.
    """
    missing = {
        ((a, x), (b, y))
        for a, b in combinations(conditions, 2)
        for x, y in product(conditions[a], conditions[b])
        if is_allowed({a: x, b: y})
    }

    def grown(case: Levels) -> Levels:
        for name in rng.permutation([name for name in conditions if name not in case]).tolist():
            levels = rng.permutation(conditions[name]).tolist()
            allowed = [level for level in levels if is_allowed(case | {name: level})]
            case[name] = max(allowed, key=lambda level: gain(case, (name, level)))
        return {name: case[name] for name in conditions}

    def gain(case: Levels, new: tuple[str, str]) -> int:
        return sum((old, new) in missing or (new, old) in missing for old in case.items())

    cases = []
    while missing:
        tries = [grown(dict(min(missing))) for _ in range(_TRIES)]
        cases.append(max(tries, key=lambda case: len(pairs_in(case) & missing)))
        missing -= pairs_in(cases[-1])
    return cases
