"""The paper's quadratic program, solved exactly for many calls at once.

minimise  x' diag(gains) x / 2 + slack_cost (s1 + s2)
such that rows[0] . x >= bounds[0],  rows[i] . x + s_i >= bounds[i],  s_i >= 0

Its dual has three multipliers, each at 0, at its ceiling or free, so every case can be tried.
"""

from itertools import product

import numpy as np

from cbfgate.base.arrays import Floats


def corrections_m_s2(rows: Floats, bounds: Floats, gains: Floats, slack_cost: float) -> Floats:
    return np.asarray(pushes_m_s2(rows, bounds, gains, slack_cost).sum(axis=1))


def pushes_m_s2(rows: Floats, bounds: Floats, gains: Floats, slack_cost: float) -> Floats:
    """Each constraint's part of the solution x. `rows` are (n, 3, 3) and `bounds` (n, 3); a bound
    of -inf leaves its constraint out."""
    steps = rows / gains
    gram = steps @ rows.transpose(0, 2, 1) + 1e-12 * np.eye(3)
    bounds = np.maximum(bounds, -1e9)
    ceilings = np.array([np.inf, slack_cost, slack_cost])
    best, best_value = np.zeros_like(bounds), np.zeros(len(bounds))
    open_rows = np.arange(len(bounds))
    for states in product((0, 1), (0, 1, 2), (0, 1, 2)):
        free, at_ceiling = np.equal(states, 1), np.equal(states, 2)
        g, b = gram[open_rows], bounds[open_rows]
        multipliers = np.tile(slack_cost * at_ceiling.astype(float), (len(b), 1))
        if free.any():
            rest = (b - np.einsum("nij,nj->ni", g, multipliers))[:, free]
            multipliers[:, free] = np.linalg.solve(g[:, free][:, :, free], rest[..., None])[..., 0]
        multipliers = multipliers.clip(0, ceilings)
        slopes = b - np.einsum("nij,nj->ni", g, multipliers)
        value = np.einsum("ni,ni->n", multipliers, b + slopes) / 2
        better = value > best_value[open_rows]
        best[open_rows[better]], best_value[open_rows[better]] = multipliers[better], value[better]
        can_rise, can_fall = multipliers < ceilings, multipliers > 0
        open_rows = open_rows[
            (((slopes > 1e-7) & can_rise) | ((slopes < -1e-7) & can_fall)).any(axis=1)
        ]
        if not len(open_rows):
            break
    return np.asarray(best[..., None] * steps)
