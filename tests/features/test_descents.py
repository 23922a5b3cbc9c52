import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import Status
from psajax.functions import rastrigin
from psajax.runtime.engines import devices

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def search(fun, n=6, **keywords):
    return psajax.minimize(fun, np.full(n, 3.0), 2.0, gradients=True, **keywords)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_descents_solve_a_smooth_function_and_the_run_ends_and_resumes():
    result = search(rosenbrock)
    assert result.success
    assert result.fun < 1e-20
    assert result.nfev / 2 < result.njev < 3000
    early = search(rosenbrock, max_generations=20)
    assert (early.nfev, early.njev, early.success) == (20, 20, False)
    chex.assert_trees_all_equal(*(search(rosenbrock, max_evals=900, resume=each)._state for each in (early, None)))
    assert search(lambda x: -rosenbrock(x), maximize=True, target=-1e-8).nfev < 150


@pytest.mark.parametrize(
    "fun",
    [
        rastrigin,
        lambda x: jnp.sum(jnp.round(x) ** 2),
        lambda x: jnp.max(jnp.abs(x)),
        lambda x: jnp.where(jnp.sin(50 * jnp.sum(x)) < -0.3, jnp.nan, x @ x),
        lambda x: x[1:] @ x[1:] + jax.lax.stop_gradient(x[0]) ** 2,
        lambda x: jnp.where(x[0] > 2.5, jnp.nan, x @ x),
    ],
    ids=["rugged", "flat", "kinked", "holed", "wrong gradient", "undefined at the start"],
)
def test_where_descents_fail_the_searches_find_the_minimum(fun):
    result = search(fun, target=1e-8, max_evals=60_000)
    assert result.success
    assert result.njev < 900 + 0.05 * result.nfev


def test_neither_a_saddle_nor_a_kink_nor_an_endless_slope_is_a_success():
    saddle = search(lambda x: jnp.sum((x[1:] - 1) ** 2) + ((x[0] - 3) ** 2 - 1) ** 2)
    kinked = search(lambda x: jnp.sum(jnp.abs(x[1:] - x[:-1])) + 0.1 * jnp.abs(x[0]), max_evals=40_000)
    assert saddle.success
    assert saddle.fun < 1e-12
    assert kinked.success
    assert kinked.fun < 1e-6
    slope = search(jnp.sum)
    assert (slope.status, slope.success) == (Status.DIVERGED, False)


def test_the_leading_descent_follows_a_long_curved_valley_to_its_end():
    def valley(x):
        return x[0] + 1e6 * (x @ x - 1) ** 2

    result = psajax.minimize(valley, np.array([1.1, 0.1]), 0.5, gradients=True, target=-1)
    assert result.success
    assert 400 < result.njev == result.nfev < 2000


def test_a_batch_whose_objective_loops_descends_in_narrow_blocks(monkeypatch):
    def residuals(x, wanted):
        halved = jax.lax.while_loop(lambda y: y @ y > 100, lambda y: y / 2, x)
        return jnp.sinh(halved) - jnp.sinh(wanted)

    shapes, blocks, wanted = [], devices.Blocks, np.random.default_rng(0).uniform(1, 2, (37, 3))
    monkeypatch.setattr(devices, "Blocks", lambda slots, *rest: shapes.append(slots.shape) or blocks(slots, *rest))
    result = psajax.least_squares(residuals, np.zeros(3), 1.0, runs=37, run_args=(wanted,), lower=-4, upper=4)
    assert shapes == [(10, 4)]
    assert result.success.all()
    np.testing.assert_allclose(result.x, wanted, rtol=1e-7)


def test_thousands_of_dimensions_take_few_gradients():
    result = search(lambda x: jnp.sum(jnp.linspace(1, 100, 3000) * (x - 1) ** 2), 3000, target=1e-8, lower=0)
    assert result.success
    assert result.nfev < 300


def test_hops_find_the_lowest_cluster_of_twelve_atoms_as_cheaply_as_basin_hopping(script):
    clusters = [script("studies.problems.descents").load("clusters", "12", seed) for seed in range(200, 248)]
    starts, target = psajax.per_run(np.array([each.start for each in clusters])), clusters[0].target
    result = psajax.minimize(clusters[0].function, starts, 0.5, runs=48, gradients=True, target=target)
    assert result.success.all()
    assert np.mean(result.nfev + 3 * result.njev) < 3500  # SciPy's takes about 3,000
