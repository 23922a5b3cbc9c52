"""An objective that needs much memory for each point is evaluated in chunks, with the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, Params, machine
from psajax.batch import chunks
from psajax.batch.objective import Data
from psajax.features.objectives import Function

ROWS = np.random.default_rng(0).normal(size=(30_000, 10)).astype(np.float32)


def loss(weights):
    return jnp.mean(jax.nn.softplus(ROWS @ weights))


def scratch_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def test_the_memory_of_a_batch_on_an_accelerator_does_not_follow_the_largest_population(force, monkeypatch):
    force("accelerator")
    monkeypatch.setattr(machine, "available_bytes", lambda: 16e9)
    es = PSACMAES(10, 640)
    states = jax.eval_shape(
        jax.vmap(lambda key: es.init(key, np.ones(10), 1)), jax.random.split(jax.random.key(0), 1000)
    )
    # All rows of the largest slab at once would take 19 GB for each array of the loss.
    assert scratch_bytes(jax.vmap(lambda state: es.run(state, loss, Params.original(max_evals=2000))), states) < 2e9


@pytest.mark.parametrize("noisy", [True, "shared"])
@pytest.mark.parametrize("allowance", [1, 30_000, 150_000], ids=["one point", "some rows", "some lanes"])
def test_chunks_give_the_values_of_one_call(monkeypatch, noisy, allowance):
    def fun(x, key, own):
        return jnp.sum(jnp.sin(ROWS[:1000] @ x + own)) + jax.random.normal(key)

    random = np.random.default_rng(0)
    own, x = random.normal(size=(9, 1000)).astype(np.float32), random.normal(size=(10, 7, 5)).astype(np.float32)
    keys, run = jax.random.split(jax.random.key(0), (1, 5)), np.array([3, 3, 0, 8, 1], np.int32)
    keys = jnp.repeat(keys, 7, axis=0) if noisy == "shared" else jax.random.split(keys[0, 0], (7, 5))
    objective, constants = Function(fun, noisy).traced(x[:, 0, 0], keys[0, 0], (own[0],))

    def values():
        return objective.values(Data.of(tuple(map(jnp.asarray, constants)), (jnp.asarray(own),)), run, x, keys)

    whole = values()
    monkeypatch.setattr(chunks, "_SURELY_FITS", 0)
    monkeypatch.setattr(chunks, "_allowance", lambda on_cpu: allowance)
    assert "scan" in str(jax.make_jaxpr(values)()) or "while" in str(jax.make_jaxpr(values)())
    np.testing.assert_allclose(values(), whole, atol=1e-3)


def test_work_that_all_points_share_does_not_make_the_chunks_small(monkeypatch):
    monkeypatch.setattr(chunks, "_SURELY_FITS", 0)
    monkeypatch.setattr(chunks, "_allowance", lambda on_cpu: 10**5)
    x = np.ones((10, 7, 5), np.float32)
    objective, constants = Function(lambda x: jnp.exp(ROWS).mean(axis=0) @ x).traced(x[:, 0, 0], None)
    assert objective.program.peak_bytes > 10**6
    text = str(jax.make_jaxpr(lambda: objective.values(Data.of(constants), np.arange(5), x, None))())
    assert "dynamic_update_slice" not in text


@pytest.mark.slow
def test_the_jacobians_of_a_batch_of_fits_are_chunked_too(monkeypatch, force):
    times = np.linspace(0, 3, 400)
    data = np.exp(-np.linspace(0.5, 2, 7)[:, None] * times)
    monkeypatch.setattr(chunks, "_SURELY_FITS", 0)
    monkeypatch.setattr(chunks, "_allowance", lambda on_cpu: 50_000)
    force(None)
    fit = psajax.least_squares(lambda p, y: p[0] * jnp.exp(-p[1] * times) - y, [2, 1], 0.5, runs=7, run_args=(data,))
    np.testing.assert_allclose(fit.x[:, 1], np.linspace(0.5, 2, 7), rtol=1e-4)


@pytest.mark.parametrize("interface", ["minimize", "run"])
def test_a_function_that_does_not_fit_at_one_point_is_refused_with_a_remedy(interface):
    def huge(x):
        return jnp.sort(x[0] * jnp.arange(10**6)[:, None] * jnp.sin(jnp.arange(10**6) + x[1]))[5].sum()

    es = PSACMAES(2)
    calls = {
        "minimize": lambda: psajax.minimize(huge, [1, 1], 1, runs=3),
        "run": lambda: es.run(es.init(jax.random.key(0), [1, 1], 1), huge, Params.original(), 1),
    }
    with pytest.raises(MemoryError, match=r"fun, at a single point, would need .* in parts"):
        calls[interface]()


def test_a_function_whose_large_arrays_are_never_stored_is_not_refused(monkeypatch):
    monkeypatch.setattr(machine, "available_bytes", lambda: 1e8)
    points = np.linspace(0, 1, 10_000, dtype=np.float32)
    objective = Function(lambda x: (x[0] * points[:, None] - points)[7, 9]).traced(np.ones(2, np.float32), None)[0]
    assert objective.program.peak_bytes > 1e8
    chunks.require_room(objective.program, on_cpu=True)
