"""The compiled barrier against the numpy reference, and both against finite differences."""

import numpy as np
import pytest

from cbfgate import _native
from cbfgate.barrier.equations import Barrier, class_k, closed_form


def random_case(seed):
    rng = np.random.default_rng(seed)
    parameters = {
        "CBF_EPSILON": rng.uniform(0.2, 1.0),
        "CBF_KAPPA": rng.choice([10, 70, 100, rng.uniform(1, 100)]),
        "CBF_GAMMA": rng.uniform(10, 100),
        "CBF_POLE0": rng.uniform(-3, -0.5),
    }
    directions = rng.normal(size=(rng.integers(1, 201), 3))
    ranges = rng.uniform(rng.uniform(0.1, 4), 6, (len(directions), 1))
    points = directions / np.linalg.norm(directions, axis=1, keepdims=True) * ranges
    return parameters, points, rng.normal(size=3) * rng.uniform(0, 4)


def test_compiled_barrier_matches_the_reference():
    for seed in range(2000):
        parameters, points, velocity = random_case(seed)
        reference = Barrier.from_parameters(parameters)
        h, lf, lg = _native.composite_barrier(points, velocity, parameters)
        wanted_lf, wanted_lg = reference.lie_derivatives(points, velocity)
        assert h == pytest.approx(reference.h(points, velocity), abs=2e-4), seed
        assert lf == pytest.approx(wanted_lf, rel=1e-3, abs=2e-3), seed
        assert lg == pytest.approx(wanted_lg, rel=1e-3, abs=1e-3), seed


def test_derivatives_match_finite_differences():
    step = 1e-6
    for seed in range(500):
        parameters, points, velocity = random_case(seed)
        barrier = Barrier.from_parameters(parameters)
        lf, lg = barrier.lie_derivatives(points, velocity)
        ahead, behind = (barrier.h(points - s * velocity, velocity) for s in (step, -step))
        assert lf == pytest.approx((ahead - behind) / (2 * step), rel=1e-4, abs=1e-5), seed
        for axis, push in enumerate(step * np.eye(3)):
            slope = (barrier.h(points, velocity + push) - barrier.h(points, velocity - push)) / 2
            assert lg[axis] == pytest.approx(slope / step, rel=1e-4, abs=1e-5), seed


def test_one_point_worked_by_hand():
    # nu = -2 * 1 * 2 + 2.5 * (4 - 0.49) = 4.775
    parameters = {"CBF_EPSILON": 0.7, "CBF_KAPPA": 70, "CBF_GAMMA": 40, "CBF_POLE0": -2.5}
    h, _, lg = _native.composite_barrier([(2, 0, 0)], (1, 0, 0), parameters)
    assert h == pytest.approx(40 * np.tanh(4.775 / 40), abs=1e-4)
    assert lg == pytest.approx((-4 / np.cosh(4.775 / 40) ** 2, 0, 0), abs=1e-4)


@pytest.mark.parametrize("speed", [-40.0, 40.0])
def test_saturated_barrier_does_not_overflow_at_kappa_100(speed):
    parameters = {"CBF_EPSILON": 0.7, "CBF_KAPPA": 100, "CBF_GAMMA": 10, "CBF_POLE0": -2.5}
    points, velocity = np.tile([3.0, 0, 0], (200, 1)), np.array([speed, 0, 0])
    h, lf, lg = _native.composite_barrier(points, velocity, parameters)
    assert h == pytest.approx(Barrier.from_parameters(parameters).h(points, velocity), abs=1e-4)
    assert np.isfinite([lf, *lg]).all()


def test_class_k_is_linear_above_zero_and_bounded_below():
    for h in np.linspace(-50, 50, 101):
        assert _native.class_k(h, 2.0) == pytest.approx(class_k(h, 2.0), rel=1e-6)
    assert _native.class_k(3.0, 2.0) == 6.0
    assert _native.class_k(-0.5, 2.0) == -0.5
    assert -1 < _native.class_k(-1e4, 2.0) < -0.999


def test_closed_form_matches_the_reference_and_the_qp():
    rng = np.random.default_rng(0)
    for _ in range(500):
        nominal, normal, bound = rng.normal(size=3), rng.normal(size=3), rng.normal()
        wanted = closed_form(nominal, normal, bound)
        _, by_qp, _ = _native.solve_qp(
            nominal, (1, 1, 1), [normal] * 3, (bound, 0, 0), 0, (np.inf,) * 3
        )
        assert _native.solve_closed_form(nominal, normal, bound) == pytest.approx(wanted, abs=1e-4)
        assert by_qp == pytest.approx(wanted, abs=1e-4)
    assert _native.solve_closed_form((1, 2, 3), (0, 0, 0), 5) == (1, 2, 3)
