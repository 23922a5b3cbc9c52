import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, CheckpointError, Params
from psajax.batch.plans import accelerator, buckets
from psajax.features.noise.pairing import ByLead
from psajax.functions import sphere


def offset(x, key):
    return sphere(x - 1) + 10 * jax.random.normal(key)


def minibatch(x, key):
    rows, noise = jax.random.normal(key, (8, len(x))), jax.random.normal(jax.random.fold_in(key, 1), (8,))
    return jnp.sum((rows @ (x - 1) + noise) ** 2)


def weights(*values):
    return np.ravel(ByLead().scale(jnp.array(values, "f4")[:, None]))


def test_the_better_of_a_pair_counts_by_its_lead_alone():
    np.testing.assert_allclose(weights(0, 1, 103, 100, -7), [0.5, 0, 0, 1.5, 0], atol=1e-5)
    np.testing.assert_allclose(weights(-1e37, 1e37, 3e37, -3e37), [0.5, 0, 0, 1.5], atol=1e-5)
    assert weights(0, 1e9, *[0, 1] * 9).max() == pytest.approx(4)


def test_pairs_survive_ties_failures_and_masked_rows():
    inf, nan = np.inf, np.nan
    np.testing.assert_allclose(weights(inf, 5, inf, inf, 2, 1, 0, nan), [0, 1, 0, 0, 0, 1, 0, 0], atol=1e-5)
    tied = weights(5, 5, 7, 7, nan, nan)
    assert tied[0] == tied[2] > 0 == tied[[1, 3, 4, 5]].max()


@pytest.mark.slow
def test_two_opposite_candidates_get_one_key_and_the_mean_follows_their_difference(x64):
    seen = []

    def fun(x, key):
        seen.append((x.copy(), tuple(np.asarray(jax.random.key_data(key))), float(offset(x, key))))
        return seen[-1][2]

    keywords = {"jit": False, "popsize": 8, "max_generations": 3, "history": True}
    result = psajax.minimize(fun, np.zeros(8), 0.3, noisy="paired", **keywords)
    x, keys, values = zip(*seen[16:24], strict=True)
    before, after = result.history["mean"][1:]
    assert keys[::2] == keys[1::2]
    assert len({key for _, key, _ in seen}) == 12
    np.testing.assert_allclose(np.add(x[::2], x[1::2]) / 2, np.tile(before, (4, 1)), atol=1e-12)
    leads, by_rank = np.subtract(values[1::2], values[::2]), np.log(4.5 / np.arange(1, 5))
    step = leads @ (x[::2] - before) / np.linalg.norm(leads) * np.linalg.norm(by_rank) / by_rank.sum()
    np.testing.assert_allclose(after - before, (2.5 - 2 * 2 / 300) * step, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 9, 120])
def test_pairs_converge_although_they_always_see_a_slope(n):
    def errors(fun):
        result = psajax.minimize(fun, np.zeros(n), 0.3, noisy="paired", runs=4, max_evals=60_000)
        assert not result.success.any()  # σ also collapses by chance
        return np.mean((result.mean - 1) ** 2, axis=1)

    assert errors(minibatch).max() < 0.1
    assert errors(offset).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
def test_a_pair_may_span_two_tiles(plan, force, monkeypatch):
    def search(noisy="paired", **more):
        growth = {"popsize": 7, "alpha": 50, "beta": 0.9, "max_evals": 10**6, "dtype": "float64"}
        return psajax.minimize(offset, np.zeros(41), 0.3, noisy=noisy, **growth | {"max_generations": 10} | more)

    apart = search()
    force(plan)
    monkeypatch.setattr(buckets, "_MOST_STORED", 41 * 7)
    monkeypatch.setattr(buckets, "_TALL_TILE", 0)
    monkeypatch.setattr(buckets, "_SHORT_TILE", 3)
    monkeypatch.setattr(accelerator, "_TILE_POPULATIONS", 1)
    jax.clear_caches()
    tiled = search(runs=2, resume=search(runs=2, max_generations=5))
    assert apart.popsize == 41
    np.testing.assert_allclose(tiled.mean[0], apart.mean, rtol=1e-6)
    with pytest.raises(CheckpointError, match="differ"):
        search(noisy=True, resume=apart)


@pytest.mark.parametrize("amiss", [{"method": "psa"}, {"factorization": "cholesky"}, {"cov0": np.eye(2)}])
def test_pairs_name_the_argument_that_is_in_their_way(amiss):
    with pytest.raises(ValueError, match=f"leave out .*{next(iter(amiss))}.*noisy='shared'"):
        psajax.minimize(offset, [0, 0], 1, noisy="paired", **amiss)


def test_a_strategy_of_your_own_has_no_pairs():
    es = PSACMAES(2)
    state = es.init(jax.random.key(0), [0.0, 0.0], 1.0)
    with pytest.raises(ValueError, match="is for minimize"):
        es.step(state, offset, Params.original(), noisy="paired")
