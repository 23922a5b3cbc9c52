"""The O(λn²) update gives what the dense one gives."""

import chex
import jax
import numpy as np
import pytest

import psajax
from psajax.batch.plans import buckets
from psajax.features.recipe import checked_structure
from psajax.features.restarts.kind import Role
from psajax.features.restarts.state import progress_of, replaced, restarts_of
from psajax.functions import sphere
from psajax.kernels import lanes, low_rank


@pytest.mark.parametrize(("n", "rank"), [(5, 2), (64, 9), (129, 20), (300, 70)])
def test_the_factor_and_the_solution_agree_with_numpy(x64, n, rank):
    random = np.random.default_rng(n)
    left = np.tril(random.normal(size=(2, n, n))) * np.geomspace(1, 1e-12, n)  # ill-conditioned
    weights, vectors = random.uniform(-0.5 / rank, 1, (2, rank)) / n, random.normal(size=(2, n, rank))
    diagonal, vector = np.array([0.9, 1.3]), random.normal(size=(2, n))
    arguments = lanes.lanes_last((left, low_rank.LowRank(diagonal, weights, vectors), vector))
    product, solved = lanes.lanes_first(jax.jit(low_rank.times_cholesky)(*arguments))

    matrix = diagonal[:, None, None] * np.eye(n) + (weights[:, None] * vectors) @ vectors.mT
    lower = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(lanes.lanes_first(low_rank.dense(arguments[1])), matrix, atol=1e-12)
    np.testing.assert_allclose(product, left @ lower, rtol=1e-7)
    np.testing.assert_allclose(solved, np.linalg.solve(lower, vector[..., None])[..., 0], atol=1e-11)


@pytest.mark.slow
def test_psa_makes_the_same_run_through_every_bucket_as_with_dense_updates(force, x64):
    def search(**keywords):
        call = {"popsize": 8, "max_popsize": 50, "alpha": 4, "active": True, "inject": np.ones(130), "bounds": (-9, 9)}
        sizes = []
        call |= {"max_generations": 16, "callback": lambda so_far: sizes.append(so_far.popsize)} | keywords
        return psajax.minimize(lambda x: (x**2).sum(), np.full(130, 3.0), 2, "psa", **call)._state, sizes

    compiled, on_host = search(), search(jit=False)
    force("accelerator")
    chex.assert_trees_all_close(compiled, on_host, search(), rtol=1e-7, atol=1e-10)
    found = buckets.for_block(checked_structure(130, 50, min_popsize=8), 1)
    assert [bucket.stores_steps for bucket in found] == [True, True, False]
    assert set(np.searchsorted([bucket.capacity for bucket in found], [8, *compiled[1][:-1]])) == {0, 1, 2}


@pytest.mark.slow
def test_only_a_global_search_pays_for_its_parameter_path(force, x64):
    es = psajax.PSACMAES(130, 24, min_popsize=8, restarts="auto")
    states = jax.vmap(lambda key: es.init(key, np.full(130, 3.0), 2))(jax.random.split(jax.random.key(0), 3))
    progress = progress_of(states.search)._replace(role=np.int32([Role.LOCAL, Role.GLOBAL, Role.LOCAL]))
    states = states._replace(search=replaced(states.search, progress))

    def step():
        after, info = jax.jit(jax.vmap(lambda state: es.step(state, sphere, psajax.Params.original())))(states)
        assert np.isnan(info.p_theta_squared).tolist() == [True, False, True]
        assert not after.search.p_theta_cov.any()
        assert restarts_of(after).parked.p_theta_cov[1].all()  # it has made way for a local search
        return after

    skipping = step()
    force("accelerator")
    chex.assert_trees_all_close(skipping, step(), rtol=1e-9, atol=1e-12)
