"""The compiled QP solver against DAQP."""

from typing import NamedTuple

import daqp
import numpy as np
import pytest

from cbfgate import _native


class Problem(NamedTuple):
    nominal: np.ndarray
    weight: np.ndarray
    normals: np.ndarray  # the obstacle row, then the two field-of-view rows
    bounds: np.ndarray
    slack_cost: float
    limit: np.ndarray

    def cost(self, acceleration):
        slack = np.maximum(0, self.bounds[1:] - self.normals[1:] @ acceleration)
        return self.weight @ (acceleration - self.nominal) ** 2 + self.slack_cost * slack.sum()

    @property
    def reach(self):
        return np.abs(self.normals[0]) @ self.limit


def random_problem(seed):
    rng = np.random.default_rng(seed)
    normals = rng.normal(size=(3, 3)) * [[rng.uniform(0.1, 8)], [1], [1]]
    nominal, bounds = rng.normal(size=3) * 4, rng.normal(size=3) * 3
    limit = np.full(3, 1e4) if rng.random() < 0.2 else rng.uniform(1, 6, 3)
    kind = seed % 10
    if kind == 1:  # a repeated row
        normals[2], bounds[2] = normals[1], bounds[1]
    elif kind == 2:  # opposed rows
        normals[1] = -normals[0] * 0.5
    elif kind == 3:  # normals in one plane, as in level flight
        normals[:, 2] = 0
    elif kind == 4:  # a row parallel to a limit
        normals[0] *= np.eye(3)[rng.integers(3)]
    elif kind == 5:  # no obstacle
        normals[0], bounds[0] = 0, -abs(bounds[0])
    elif kind == 6:  # all rows meet at a corner of the limits
        limit = rng.uniform(1, 6, 3)
        bounds = normals @ (limit * np.sign(normals[0]) * [1, -1, 1])
    elif kind == 7:  # the nominal lies on every row
        bounds = normals @ nominal
    elif kind == 8:  # nearly parallel rows
        normals[1] = normals[0] + rng.normal(size=3) * 10 ** rng.uniform(-7, -2)
    values = (nominal, rng.uniform(0.2, 5, 3), normals, bounds, rng.choice([0, 1, 50, 100]), limit)
    return Problem(*(np.float32(value).astype(float) for value in values))


def by_daqp(p):
    """The unknowns are the acceleration and the two slacks."""
    hessian = np.diag([*2 * p.weight, 1e-5, 1e-5])  # DAQP needs it positive definite
    linear = np.array([*-2 * p.weight * p.nominal, p.slack_cost, p.slack_cost])
    rows = np.hstack([p.normals, [[0, 0], [1, 0], [0, 1]]])
    upper = np.array([*p.limit, *[1e30] * 5])
    lower = np.array([*-p.limit, 0, 0, *p.bounds])
    answer, _, flag, _ = daqp.solve(
        hessian, linear, rows, upper, lower, np.zeros(8, np.int32), primal_tol=1e-8
    )
    assert flag == 1
    return answer[:3]


def test_ten_thousand_problems():
    infeasible = 0
    for seed in range(10_000):
        problem = random_problem(seed)
        status, answer, slack = _native.solve_qp(*problem)
        assert (np.abs(answer) <= problem.limit).all(), seed
        wanted_slack = np.maximum(0, problem.bounds[1:] - problem.normals[1:] @ answer)
        assert slack == pytest.approx(wanted_slack, abs=1e-4), seed
        if problem.bounds[0] > problem.reach:
            infeasible += 1
            assert status == "infeasible", seed
            assert problem.normals[0] @ answer == pytest.approx(problem.reach, abs=1e-3), seed
            continue
        wanted = by_daqp(problem)
        assert status == "optimal", seed
        assert answer == pytest.approx(wanted, abs=2e-3), seed
        assert problem.cost(answer) == pytest.approx(problem.cost(wanted), rel=1e-4, abs=5e-3), seed
    assert 100 < infeasible < 3000


@pytest.mark.parametrize(
    "change",
    [
        {"nominal": np.array([np.nan, 0, 0])},
        {"weight": np.array([1.0, 0, 1])},
        {"bounds": np.array([np.inf, 0, 0])},
        {"limit": np.array([3.0, -3, 3])},
        {"slack_cost": -1.0},
    ],
)
def test_a_malformed_problem_is_reported(change):
    assert _native.solve_qp(*random_problem(0)._replace(**change))[:2] == ("invalid", (0, 0, 0))
