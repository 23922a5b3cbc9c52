"""The method "auto" on coordinates of very different scales, with one sigma0."""

import numpy as np
import pytest

import psajax

pytestmark = pytest.mark.slow


def solve(fun, x0, sigma0, seed, **more):
    return psajax.minimize(fun, x0, sigma0, seed=seed, jit=False, vectorized=True, surrogate=False, **more)


def test_scales_are_learnt_several_times_faster_than_a_matrix():
    def scaled(points):
        return np.sum((points * np.logspace(0, 4, 30)) ** 2, axis=1)

    auto = solve(scaled, np.ones(30), 1, 0, target=1e-8)
    matrix = solve(scaled, np.ones(30), 1, 0, target=1e-8, method="cma", active=True)
    assert auto.success
    assert auto.nfev < matrix.nfev / 3


@pytest.mark.parametrize("unit", [1e12, 1e16, 1e20])
def test_a_coordinate_whose_sigma0_is_far_too_small_is_found(unit):
    def far(points):
        return 1 + np.sum((points / [1, 1, unit] - 1) ** 2, axis=1)

    for seed in range(3):
        result = solve(far, np.zeros(3), 1, seed)
        assert result.success
        np.testing.assert_allclose(result.x, [1, 1, unit], rtol=1e-4)


def test_there_is_no_success_before_each_coordinate_is_tested():
    def far(points):
        return 1 + np.sum((points / [1, 1, 1e16] - 1) ** 2, axis=1)

    result, successes = None, []
    for budget in range(200, 5000, 100):
        result = solve(far, np.zeros(3), 1, 0, max_evals=budget, resume=result)
        successes += [result.fun] * bool(result.success)
    assert successes
    assert max(successes) < 1 + 1e-6


def test_a_coordinate_that_does_nothing_is_no_obstacle():
    result = solve(lambda points: np.sum((points[:, :2] - 1) ** 2, axis=1), np.zeros(3), 1, 0)
    assert result.success
    assert result.fun < 1e-12
    assert np.isfinite(result.x).all()
