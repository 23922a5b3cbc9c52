"""Inputs on which a search ends in the wrong place, and must not claim success."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import CheckpointError, minimize

GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(10, 3),
        lambda: GENERATOR.normal(size=5).astype(np.float32),
        lambda: random.choice([0.0, 0.0, 1.0]),
        lambda: np.random.permutation(30)[:3],
    ],
)
def test_noise_that_tracing_would_freeze_is_refused(draw):
    with pytest.raises(TypeError, match=r"jit=False.*noisy=True"):
        minimize(lambda x: jnp.sum((x[0] - draw()) ** 2), [0.0], 5.0)


def test_a_function_that_seeds_its_own_draws_is_accepted():
    def fun(x):
        np.random.seed(0)
        return jnp.sum((x - np.random.normal(size=2)) ** 2)

    assert minimize(fun, [0.0, 0.0], 1.0, "cma", target=1e-6).success


@pytest.mark.parametrize(("jit", "method"), [(True, "cma"), (False, "auto")])
def test_a_checkpoint_is_refused_once_a_change_of_fun_has_moved_the_minimum(tmp_path, jit, method):
    def search(limit):
        def fun(x):
            return ((x - 3) ** 2).sum() + 100 * (x[0] - limit).clip(0)

        return minimize(fun, [0.0, 0.0], 1.0, method, jit=jit, surrogate=False, checkpoint=tmp_path / "search.npz")

    first = search(1)
    assert first.success
    np.testing.assert_array_equal(search(1.0).x, first.x)
    with pytest.raises(CheckpointError, match="its fun differs"):
        search(5)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", ["paired", True])
def test_a_noisy_target_is_met_by_the_mean_and_not_by_luck(noisy):
    def wins(x, key):
        return jax.random.bernoulli(key, jax.nn.sigmoid(x.sum() - 2))

    found = minimize(wins, np.zeros(3), 1.0, runs=50, noisy=noisy, maximize=True, target=0.95, max_evals=20_000)
    assert found.success.mean() > 0.5
    assert (jax.nn.sigmoid(found.mean.sum(axis=1) - 2)[found.success] >= 0.95).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "cma"])
def test_a_search_that_collapses_under_noise_is_no_success(method):
    def fun(x, key):
        return x @ x + 10 * jax.random.normal(key)

    found = minimize(fun, [10.0, 10.0], 0.1, method, runs=100, noisy=True, max_evals=20_000)
    assert not found.success.any()
    assert any("values at x are noisy" in message for message in found.message)


def test_nor_is_one_whose_python_function_has_noise_of_its_own():
    noise = np.random.default_rng(1)
    found = minimize(lambda x: x @ x + 10 * noise.normal(), [10.0, 10.0], 0.1, "cma", runs=8, jit=False)
    assert (found.status == psajax.Status.XTOL).any()
    assert not found.success.any()


def test_noise_that_vanishes_at_the_minimum_is_no_obstacle():
    def fun(x, key):
        return jnp.sum((x - 3) ** 2) * jnp.exp(0.1 * jax.random.normal(key))

    found = minimize(fun, [0.0, 0.0], 1.0, "cma", noisy=True)
    assert found.success
    np.testing.assert_allclose(found.x, 3, atol=1e-4)


@pytest.mark.slow
def test_a_noisy_constraint_must_hold_on_average():
    def circle(x, key):
        return x @ x - 1 + 0.2 * jax.random.normal(key)

    found = minimize(lambda x, key: x.sum(), [0.0, 0.0], 0.5, runs=20, noisy=True, constraints=circle, max_evals=3000)
    excess = np.sum(found.x**2, axis=1) - 1
    assert (excess[found.feasible] <= 0).all()
    np.testing.assert_allclose(found.violation[~found.feasible], excess[~found.feasible], atol=0.15)
    assert "feasible only by luck" in found.message[np.argmax(excess)]


@pytest.mark.parametrize("jit", [True, False])
def test_a_coordinate_that_the_search_never_felt_is_named(jit):
    def fun(x):
        return (x[0] / 1e5 - 2) ** 2 + (x[1] / 0.01 - 2) ** 2

    grid = {"method": ["reformulated", "cma"][: 1 + jit]}
    found = psajax.sweep(fun, [1e5, 0.01], 1.0, grid, runs=200 if jit else 5, jit=jit, dtype="float32")
    is_wrong = found.fun > 1e-3
    assert is_wrong.mean() > 0.5
    assert not found.success[is_wrong].any()
    assert found.success[~is_wrong].all()
    has_converged = np.isin(found.status, (psajax.Status.XTOL, psajax.Status.FTOL))
    assert all("falls along x[0]" in message for message in found.message[is_wrong & has_converged])


def test_one_search_without_a_full_covariance_proves_no_minimum():
    found = minimize(lambda x: 1 + np.sum(x**2), np.ones(4), 1.0, "cma", factorization="diagonal", jit=False)
    assert (found.status, found.success) == (psajax.Status.FTOL, False)
    assert "restarts=True" in found.message


def told(search, fun):
    """Return the result of the usual loop, and how many values it took."""
    calls = 0
    while not search.done:
        x = search.ask()
        search.tell(x, list(map(fun, x)))
        calls += len(x)
    return search.result, calls


@pytest.mark.parametrize("kind", ["yes or no", "a real number"])
def test_a_target_that_undeclared_noise_meets_by_luck_is_no_success(kind):
    random = np.random.default_rng(0)

    def fun(x):
        return -float(random.random() < 0.6) if kind == "yes or no" else x @ x + random.normal()

    for seed in range(8):
        for result in (
            psajax.minimize(fun, [0.0, 0.0], 1.0, "cma", seed=seed, jit=False, target=-0.95),
            told(psajax.AskTell([0.0, 0.0], 1.0, "cma", seed=seed, target=-0.95), fun)[0],
        ):
            assert result.status == psajax.Status.TARGET
            assert not result.success
            assert "by luck" in result.message


@pytest.mark.parametrize(("target", "most"), [(1e-8, 0), (1.0, 1)])
def test_a_target_without_noise_takes_at_most_one_more_value(target, most):
    result, calls = told(psajax.AskTell([3.0, 4.0], 1.0, "cma", target=target), lambda x: x @ x)
    assert result.success
    assert calls - result.nfev == most


def test_ask_and_tell_asks_for_the_points_of_the_review_within_its_budget():
    def unfelt(x):
        return (x[0] / 1e15 - 2) ** 2 + x[1] ** 2

    result, calls = told(psajax.AskTell([0.0, 1.0], 1.0, "cma"), unfelt)
    assert not result.success
    assert calls > result.nfev
    assert result.message == psajax.minimize(unfelt, [0.0, 1.0], 1.0, "cma", jit=False).message
    short, calls = told(psajax.AskTell([0.0, 1.0], 1.0, "cma", max_evals=result.nfev), unfelt)
    assert (short.success, calls) == (False, result.nfev)
    assert "too few evaluations to check" in short.message
    assert told(psajax.AskTell([1.0, 1.0], 1.0, "cma"), lambda x: 1 + x[0] ** 2 + 1e4 * x[1] ** 2)[0].success
