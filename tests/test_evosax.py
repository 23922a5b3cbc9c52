import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax.functions import rastrigin, sphere

algorithms = pytest.importorskip("evosax.algorithms")
from psajax.evosax import PSA_CMA_ES  # noqa: E402


def loop(es, fun, mean, asks, key, clip=np.inf, **settings):
    params = es.default_params.replace(**settings)

    def step(state, key):
        population, state = es.ask(key=key, state=state, params=params)
        population = jax.tree.map(lambda leaf: jnp.clip(leaf, -clip, clip), population)
        fitness = jax.vmap(fun)(population)
        state, metrics = es.tell(key=key, population=population, fitness=fitness, state=state, params=params)
        return state, metrics | {"popsize": getattr(state, "popsize", 0), "population": population}

    return jax.lax.scan(step, es.init(key=jax.random.key(0), mean=mean, params=params), jax.random.split(key, asks))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [5, 10])
def test_in_evosaxs_loop_it_solves_rastrigin_where_cma_es_does_not(dim):
    def solved(kind):
        es, mean = kind(population_size=16, solution=jnp.zeros(dim)), jnp.full(dim, 3.0)
        best = jax.vmap(lambda key: loop(es, rastrigin, mean, 600 * dim, key, std_init=2.0)[0].best_fitness)
        return np.mean(best(jax.random.split(jax.random.key(1), 10)) < 1e-3)

    assert solved(PSA_CMA_ES) > 0.7
    assert solved(algorithms.CMA_ES) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("size", "per_ask"), [(2, 3), (150, 16)])
def test_a_generation_spans_whole_asks_of_pytrees_and_learns_from_clipped_points(size, per_ask):
    mean = {"w": jnp.zeros(size), "b": jnp.zeros(())}
    es = PSA_CMA_ES(per_ask, mean)
    fun = lambda x: sphere(x["w"] - 0.5) + (x["b"] - 3) ** 2  # noqa: E731
    state, metrics = loop(es, fun, mean, 900, jax.random.PRNGKey(1), clip=1, std_init=0.3)
    assert metrics["population"]["w"].shape == (900, per_ask, size)
    assert len(np.unique(metrics["population"]["w"][:10].reshape(-1, size), axis=0)) == 10 * per_ask
    assert metrics["popsize"].max() > metrics["popsize"][0] > per_ask
    assert not (metrics["popsize"] % per_ask).any()
    assert metrics["generation_counter"].tolist() == list(range(900))
    assert state.best_fitness < 4.1
    np.testing.assert_allclose(es.get_mean(state)["w"], 0.5, atol=0.1)
    assert es.get_mean(state)["b"] == pytest.approx(1, abs=0.1)


def test_the_caller_may_move_the_mean_and_limit_the_spread():
    es = PSA_CMA_ES(8, jnp.zeros(2))
    params = es.default_params.replace(std_max=0.01)
    state = es.init(jax.random.key(0), jnp.zeros(2), params).replace(mean=jnp.array([5.0, 7.0]))
    one, other = (es.ask(jax.random.key(seed), state, params)[0] for seed in (1, 2))
    np.testing.assert_allclose(one, [[5, 7]] * 8, atol=0.06)
    assert not np.array_equal(one, other)


def test_bad_arguments_are_named():
    es, key = PSA_CMA_ES(8, jnp.zeros(2)), jax.random.key(0)
    with pytest.raises(ValueError, match="population_size"):
        PSA_CMA_ES(0, jnp.zeros(2))
    with pytest.raises(ValueError, match="std_init"):
        es.init(key, jnp.zeros(2), es.default_params.replace(std_init=-1))
    with pytest.raises(ValueError, match="mean must hold 2"):
        es.init(key, jnp.zeros(3), es.default_params)


@pytest.mark.slow
def test_in_many_dimensions_a_minibatch_for_each_ask_does_not_make_it_diverge():
    es = PSA_CMA_ES(64, start := jnp.zeros(120))
    params = es.default_params.replace(std_init=0.3)

    def step(state, key):
        population, state = es.ask(key, state, params)
        minibatch = jax.random.normal(jax.random.fold_in(key, 1), (len(start) + 1, 8))
        residuals = (population - 1) @ minibatch[1:] + minibatch[0]
        return es.tell(key, population, jnp.sum(residuals**2, axis=1), state, params)[0], None

    state = jax.lax.scan(step, es.init(jax.random.key(0), start, params), jax.random.split(jax.random.key(1), 1000))[0]
    assert sphere(es.get_mean(state) - 1) < 0.1 * sphere(start - 1)


def test_weight_decay_and_the_restart_condition_of_cma_es_work():
    from evosax.core import fitness_shaping, restart

    shaping = fitness_shaping.add_weight_decay(fitness_shaping.weights_fitness_shaping_fn, 1.0)
    es = PSA_CMA_ES(8, np.zeros(2), shaping)
    params, limits = es.default_params, restart.RestartParams(tol_x=1e-3)

    def generation(state, key):
        points, state = es.ask(key, state, params)
        values = ((points - 2) ** 2).sum(axis=1)
        state = es.tell(key, points, values, state, params)[0]
        return state, restart.cma_cond(points, values, state, params, None, limits)

    first = es.init(jax.random.key(0), np.zeros(2), params)
    last, wants_restart = jax.lax.scan(generation, first, jax.random.split(jax.random.key(1), 200))
    np.testing.assert_allclose(last.mean, 1, atol=0.01)  # the minimum of (x − 2)² + x²
    assert (wants_restart[0], wants_restart.any()) == (False, True)
