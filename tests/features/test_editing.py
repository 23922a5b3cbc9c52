import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import PSACMAES, Params, Status

COV = np.array([[4.0, 1.0], [1.0, 1.0]])


def distance(centre, floor=0.0):
    return lambda x: jnp.sum((x - centre) ** 2) + floor


def begun(es, **keywords):
    return es.init(jax.random.key(0), jnp.array([3.0, 4.0]), jnp.array([1.0, 2.0]), **keywords)


@pytest.mark.parametrize(
    "factorization", ["cholesky", "symmetric", "diagonal", pytest.param("low_rank", marks=pytest.mark.slow)]
)
def test_each_part_is_set_and_the_others_stay(factorization):
    es, cov = PSACMAES(2, 64, factorization), np.diag(COV) if factorization in ("diagonal", "low_rank") else COV
    state = begun(es, lower=-5, upper=5)
    chex.assert_trees_all_equal(es.edit(state), state)
    wider = es.edit(state, sigma=0.25)
    chex.assert_trees_all_close((wider.spread, wider.cov, wider.mean), (0.25, state.cov, state.mean))
    other = es.edit(state, mean=[4.9, -7], cov=cov, popsize=40)
    chex.assert_trees_all_close(
        (other.mean, other.cov, other.sigma), (np.array([4.9, -5]), cov, state.sigma), rtol=1e-5
    )
    assert es.ask(other).mask.sum() == 40
    assert es.edit(state, sigma=3, cov=cov).spread == pytest.approx(3)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_after_forgetting_an_ended_run_follows_its_set_point(dtype):
    es, params = PSACMAES(2, 24), Params.original()

    def follow(key, floor, forget):
        def move(state, centre):
            state = es.run(es.edit(state, forget=forget), distance(centre, floor), params)
            return state, (state.best_x, state.status)

        return jax.lax.scan(move, es.init(key, jnp.ones(2, dtype), 1.0), centres)[1]

    with jax.enable_x64(dtype == "float64"):
        centres = jnp.array([[0, 0], [3, -2], [3.1, -2], [-40, 7]], dtype)
        keys, floors = jax.random.split(jax.random.key(0), 16), (jnp.arange(16) % 2).astype(dtype)
        found, status = map(np.asarray, jax.jit(jax.vmap(follow))(keys, floors, jnp.arange(16) > 0))
    assert np.abs(found[0]).max() < 1e-2
    assert np.abs(found[1:] - np.asarray(centres)).max() < 1e-2
    assert np.isin(status, (Status.FTOL, Status.XTOL)).all()


def test_forgetting_keeps_a_healthy_search_and_the_counters():
    es = PSACMAES(2, 24)
    state = es.run(begun(es), distance(0), Params.original(), 5)
    after = es.edit(state, forget=True)
    assert after.best_f == np.inf
    chex.assert_trees_all_equal(*((s.mean, s.sigma, s.cov, s.generation, s.evaluations) for s in (state, after)))


@pytest.mark.slow
def test_restarts_constraints_and_integers_forget_too():
    es, params = (
        PSACMAES(2, 48, restarts="auto", active=True, integrality=[True, False]),
        Params.original(patience=3000),
    )
    state = es.run(begun(es), distance(0), params, constraints=lambda x: 0.5 - x[1])
    assert state.status == Status.NO_IMPROVEMENT
    state = es.edit(state, mean=[1, 1], sigma=1, forget=True)
    assert state.violation == np.inf
    state = es.run(state, distance(5.2, 100), params, constraints=lambda x: x[1] - 4)
    np.testing.assert_allclose(state.best_x, [5, 4], atol=1e-2)


@pytest.mark.parametrize(
    "change", [{"mean": [np.nan, 0]}, {"sigma": 0.0}, {"cov": np.ones((2, 2))}, {"popsize": 5}, {"popsize": 25}]
)
def test_a_bad_change_raises_or_fails_the_run(change):
    es, (name,) = PSACMAES(2, 24), change
    with pytest.raises(ValueError, match=f"{name} must be"):
        es.edit(begun(es), **change)
    failed = jax.jit(lambda state, value: es.edit(state, **{name: value}))(begun(es), jnp.asarray(change[name]))
    assert failed.status == es.edit(failed, forget=True).status == Status.INVALID_INPUT
    chex.assert_trees_all_equal(failed.search, begun(es).search)


def test_a_batch_of_changes_needs_vmap():
    es = PSACMAES(2, 24)
    with pytest.raises(ValueError, match=r"sigma must be one number.*vmap"):
        es.edit(begun(es), sigma=[1, 2])
