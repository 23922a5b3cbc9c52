"""Each of these fails by the suite's time limit if XLA's threads come to wait for each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.compiler import jaxprs, lapack


def test_a_batch_in_thirty_dimensions_returns():
    result = psajax.minimize(lambda x: jnp.sum(x * x), jnp.full(30, 3.0), 1.0, "cma", runs=50, max_generations=50)
    assert (result.nit == 50).all()
    assert (result.fun < 100).all()


def determinants(x):
    """Independent factorisations, which one thread is enough to start side by side."""
    factors = [
        jnp.linalg.cholesky(k * jnp.eye(40) + jnp.outer(jnp.resize(x, 40), jnp.resize(x, 40))) for k in range(1, 7)
    ]
    return sum(jnp.sum(jnp.log(jnp.diag(factor))) for factor in factors) - 20 * np.log(720)


def spectra(x):
    return sum(jnp.mean(jnp.abs(jnp.fft.fft2(k * jnp.resize(x, (64, 64))))) for k in (1, 2, 3, 4))


@pytest.mark.parametrize("fun", [determinants, spectra])
def test_threaded_library_calls_in_the_objective_return(fun):
    result = psajax.minimize(fun, [3, 4], 1, "cma", runs=64, max_generations=30)
    assert np.median(result.fun) < float(fun(jnp.array([3.0, 4.0]))) / 100


def test_they_return_under_a_plain_vmap_too():
    es = psajax.PSACMAES(2, 6)

    def best(key):
        return es.run(es.init(key, [3, 4], 1), determinants, psajax.Params.original(), 30).best_f

    assert np.median(jax.jit(jax.vmap(best))(jax.random.split(jax.random.key(0), 64))) < 0.1


def test_calls_in_small_batches_give_the_same_numbers_at_any_depth(monkeypatch, x64):
    monkeypatch.setattr(lapack, "_CAN_HANG", True)
    matrices = np.random.default_rng(0).normal(size=(5, 7, 9, 9)) + 9 * np.eye(9)

    def everything(a):
        looped = jax.lax.fori_loop(0, 2, lambda _, b: jnp.linalg.solve(a, b), a)
        return looped, jnp.linalg.eigvalsh(a), jnp.linalg.svd(a, compute_uv=False), *jnp.linalg.qr(a)

    guarded = jax.jit(lapack.without_hangs(everything))
    for ours, whole in zip(guarded(matrices), everything(matrices), strict=True):
        np.testing.assert_allclose(ours, whole, atol=1e-12)
    calls = [each for each in jaxprs.equations(guarded.trace(matrices).jaxpr) if each.primitive.name == "svd"]
    assert {each.invars[0].aval.shape[0] for each in calls} == {8, 3, 5}  # parts, the rest, and an accelerator's whole
