"""The parts of "auto" that the benchmarks do not reward each pay on a problem of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


@pytest.fixture
def with_and_without(script):
    options = script("studies.ablations").ABLATIONS
    return lambda part, *call, **more: [psajax.minimize(*call, **more, **each) for each in ({}, options[part])]


def test_quartiles_keep_outliers_from_choosing_the_mean(with_and_without):
    def sphere(x, key):
        rare, size, usual = jax.random.split(key, 3)
        return x @ x + jax.random.normal(usual) + (jax.random.uniform(rare) < 0.2) * 100 * jax.random.cauchy(size)

    results = with_and_without("no-quartiles", sphere, np.full(5, 3.0), 2, runs=63, noisy=True, max_evals=40_000)
    whole, without = (np.median(np.sum(result.mean**2, axis=1)) for result in results)
    assert whole < without / 3


def test_pausing_gets_past_an_asymptote(with_and_without):
    """NIST's MGH09, from its far start."""
    y = np.array([0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])

    def misfit(b):
        return jnp.sum((b[0] * (u**2 + u * b[1]) / (u**2 + u * b[2] + b[3]) - y) ** 2)

    call = {"runs": 63, "target": 3.0751e-4, "max_evals": 200_000}
    whole, without = with_and_without("no-long-locals", misfit, [25, 39, 41.5, 39], 20, **call)
    assert whole.success.mean() > 0.7 > 0.4 > without.success.mean()
    assert not (whole.status == psajax.Status.DIVERGED).any()


def test_growing_populations_solve_a_deep_rastrigin_function(with_and_without):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]

    def deep(x):
        return x @ x + 100 * jnp.sum(jnp.sin(np.pi * turn @ x) ** 2)

    whole, without = with_and_without(
        "no-growth", deep, np.full(10, 3.0), 2, runs=128, seed=1, target=1e-8, max_evals=1e6
    )
    assert np.sum(~whole.success) < np.sum(~without.success) / 2


def test_a_larger_share_for_a_leading_psa_search_pays_under_strong_noise(with_and_without):
    def sphere(x, key):
        return 1e-8 + x @ x * jnp.exp(3 * jax.random.normal(key))

    results = with_and_without("equal-shares", sphere, np.full(5, 3.0), 2, runs=127, noisy=True, max_evals=20_000)
    whole, without = (np.median(np.sum(result.mean**2, axis=1)) for result in results)
    assert whole < without / 3


def test_letting_some_trailing_searches_run_finds_the_end_of_a_steep_valley(with_and_without):
    def bowl_or_valley(x):
        y = x + 5
        valley = jnp.sum(1e4 * (y[1:] - y[:-1] ** 2) ** 2 + (y[:-1] - 1) ** 2)
        return jnp.where(x[0] > 0, 1e-3 + jnp.sum((x - 2) ** 2), valley)

    call = {"runs": 127, "target": 1e-6, "max_evals": 3e5}
    whole, without = with_and_without("no-thorough", bowl_or_valley, np.zeros(4), 2, **call)
    assert np.sum(~whole.success) < np.sum(~without.success) / 1.5
