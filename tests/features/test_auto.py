"""Kinds of problem that a restart policy can get wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import Status

pytestmark = pytest.mark.usefixtures("x64")

RUNS = 15


@pytest.mark.slow
def test_a_search_that_gains_slowly_along_a_valley_is_kept():
    """NIST's Lanczos3."""
    t, x0 = np.arange(24) * 0.05, np.array([1.2, 0.3, 5.6, 5.5, 6.5, 7.6])
    y = np.round(np.exp(-np.outer(t, [1, 3, 5])) @ [0.0951, 0.8607, 1.5576], 4)

    def misfit(b):
        return jnp.sum((jnp.exp(-t[:, None] * b[1::2]) @ b[::2] - y) ** 2)

    assert psajax.minimize(misfit, x0, x0 / 2, runs=RUNS, target=1.6118e-8, max_evals=50_000).success.all()


@pytest.mark.slow
def test_one_lucky_value_does_not_make_later_searches_look_hopeless():
    def sphere(x, key):
        rare, size = jax.random.split(key)
        return x @ x + (jax.random.uniform(rare) < 0.05) * jax.random.cauchy(size)

    result = psajax.minimize(sphere, np.full(5, 3.0), 2, runs=RUNS, noisy=True, max_evals=20_000)
    assert np.sum(result.mean**2, axis=1).max() < 1e-20
    assert not result.success.any()


@pytest.mark.slow
def test_psa_gets_most_evaluations_while_it_leads_and_few_while_it_only_spreads():
    def local_share(fun, **options):
        result = psajax.minimize(fun, np.full(5, 3.3), 2, runs=RUNS, max_evals=30_000, **options)
        return np.median(result._state["local_evaluations"] / result.nfev)

    assert local_share(lambda x, key: x @ x + jax.random.normal(key), noisy=True) < 0.35
    assert local_share(lambda x: jnp.sum(jnp.sin(np.pi * x) ** 2)) > 0.6


@pytest.mark.slow
def test_later_psa_searches_keep_a_population_that_grows_with_their_cost():
    result = psajax.minimize(psajax.functions.rastrigin, [3, 4], 2, runs=RUNS, max_evals=8000)
    state = result._state
    adapting = (state["current.role"] == 0) & (state["current.age"] > 0)
    assert (state["current.popsize"] >= state["current.least_popsize"])[adapting].all()
    assert state["current.least_popsize"][adapting].max() > 60


def rings(x, is_salomon):
    r = jnp.linalg.norm(x) * jnp.where(is_salomon, 100, 5.12)
    return jnp.where(is_salomon, 1 - jnp.cos(2 * np.pi * r) + r / 10, 1 - (1 + jnp.cos(12 * r)) / (r**2 / 2 + 2))


@pytest.mark.parametrize(("is_salomon", "share"), [(False, 0.8), (True, 0.55)])
@pytest.mark.slow
def test_a_narrow_basin_inside_rings_is_found(is_salomon, share):
    limits = {"bounds": (-1, 1), "target": 1e-6, "max_evals": 10_000}
    assert psajax.minimize(rings, [0.7, -0.4], args=(np.array(is_salomon),), runs=63, **limits).success.mean() > share


@pytest.mark.slow
def test_probes_along_the_axes_solve_a_separable_function_with_no_global_trend():
    def schwefel(x):
        return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))

    result = psajax.minimize(schwefel, np.zeros(8), bounds=(-500, 500), runs=RUNS, target=1e-6, max_evals=40_000)
    assert result.success.all()


@pytest.mark.parametrize("more", [{}, {"jit": False}, {"lower": 0.29}, {"inject": np.full((7, 2), 2.0)}])
@pytest.mark.slow
def test_the_start_is_evaluated_as_it_was_given(more):
    x0 = np.array([0.3, 1.7])
    result = psajax.minimize(
        lambda x: abs(x - x0).sum(), x0, 1, max_evals=18, max_popsize=48 if "jit" in more else 6, **more
    )
    assert (result.fun, result.x.tolist()) == (0, x0.tolist())


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_without_a_budget_searches_that_agree_end_the_run_and_a_budget_reopens_it():
    call = {"fun": rosenbrock, "x0": np.zeros(2), "sigma0": 1, "jit": False, "max_popsize": 48}
    result = psajax.minimize(**call)
    assert (result.success, result.status) == (True, Status.NO_IMPROVEMENT)
    assert result.fun < 1e-20
    assert result.nfev < 2000
    assert psajax.minimize(**call, resume=result).nfev == result.nfev
    assert psajax.minimize(**call, resume=result, max_evals=3000).nfev > 2900


def test_searches_that_differ_or_miss_the_target_go_on():
    call = {"x0": [3, 4], "sigma0": 2, "jit": False, "max_popsize": 48}
    result = psajax.minimize(
        lambda x: np.sum(x**2 + 20 * np.sin(np.pi * x) ** 2), **call, callback=lambda so_far: so_far.fun < 1e-8
    )
    assert result.status == Status.CALLBACK
    result = psajax.minimize(lambda x: x @ x, **call, target=-1, callback=lambda so_far: so_far.restarts > 5)
    assert result.status == Status.CALLBACK
