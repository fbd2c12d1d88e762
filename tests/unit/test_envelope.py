"""The envelope's cases, the order of flights, and the reference's solver."""

from itertools import combinations, product

import numpy as np
import pytest

from cbfgate import _native
from cbfgate.barrier.program import corrections_m_s2
from cbfgate.conducting.schedule import expected_seconds, longest_first
from cbfgate.scenario.envelope import cases, is_inside
from support import into_the_wall


@pytest.mark.parametrize("seed", range(3))
def test_every_pair_inside_the_envelope_is_flown_and_none_outside(seed):
    drawn = cases(seed)
    assert all(map(is_inside, drawn))
    assert drawn != cases(seed + 1)
    levels = {name: {case[name] for case in drawn} for name in drawn[0]}
    assert len(levels["mode"]) == 6
    for a, b in combinations(levels, 2):
        wanted = {(x, y) for x, y in product(levels[a], levels[b]) if is_inside({a: x, b: y})}
        assert {(case[a], case[b]) for case in drawn} == wanted


def test_the_longest_flights_go_to_different_workers():
    assert longest_first("abcde", [1, 50, 3, 40, 2], workers=2) == list("bedca")
    assert expected_seconds(into_the_wall) == 18


def test_the_references_solver_agrees_with_the_filters():
    rng = np.random.default_rng(0)
    rows, bounds, gains = (
        rng.normal(size=(300, 3, 3)),
        3 * rng.normal(size=(300, 3)),
        np.array([1, 2, 0.5]),
    )
    wanted = [
        _native.solve_qp((0, 0, 0), gains.tolist(), r.tolist(), b.tolist(), 8.0, (np.inf,) * 3)[1]
        for r, b in zip(rows, bounds, strict=True)
    ]  # that one does not halve the square, so it takes twice the cost
    assert corrections_m_s2(rows, bounds, gains, 4.0) == pytest.approx(np.array(wanted), abs=5e-3)
