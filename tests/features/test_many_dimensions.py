import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, CheckpointError, Params
from psajax.batch.objective import Data
from psajax.batch.plans import accelerator, buckets
from psajax.features.noise.weighting import ByValue
from psajax.features.objectives import Function
from psajax.functions import rastrigin, sphere


def cigar(x):
    along = jnp.mean(x)
    return len(x) * along**2 + 1e4 * jnp.sum((x - along) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_low_rank_form_learns_a_long_oblique_axis_that_a_diagonal_cannot(dtype):
    grid = {"factorization": ["low_rank", "diagonal"]}
    table = psajax.sweep(cigar, np.linspace(1, 3, 40), 1, grid, 2, "cma", max_evals=20_000, target=1e-6, dtype=dtype)
    assert table.success.tolist() == [[True, True], [False, False]]


@pytest.mark.slow
@pytest.mark.parametrize(("plan", "tall_tile"), [("cpu", 2**18), ("cpu", 0), ("accelerator", 0)])
def test_drawing_twice_makes_the_same_run_and_keeps_no_whole_population(plan, tall_tile, force, monkeypatch, x64):
    def noisy(x, key):
        return rastrigin(x) + 100 * jax.random.normal(key)

    def run(key):
        es = PSACMAES(30, 403, "low_rank", active=True, restarts="noisy")
        state = es.init(key, jnp.full(30, 3.0), 2.0, lower=-5, upper=5, inject=jnp.ones((1, 30)))
        return es.run(state, noisy, Params.bounded(), 12, noisy=True)

    keys = jax.random.split(jax.random.key(0), 2)
    kept = jax.vmap(run)(keys)
    force(plan)
    monkeypatch.setattr(buckets, "_MOST_STORED", 30 * 30)
    monkeypatch.setattr(buckets, "_TALL_TILE", tall_tile)
    monkeypatch.setattr(buckets, "_SHORT_TILE", 4)
    monkeypatch.setattr(accelerator, "_LARGEST_RUN", 30 * 30)
    jax.clear_caches()
    program = jax.jit(jax.vmap(run)).lower(keys)
    twice = program.compile()(keys)
    assert kept.popsize.min() > 30
    chex.assert_trees_all_close(*((each.mean, each.cov, each.sigma, each.best_f) for each in (kept, twice)), rtol=1e-6)
    sizes = [np.prod([int(k) for k in shape.split("x")]) for shape in re.findall(r"<([\dx]+)xf64>", program.as_text())]
    assert 30 * 13 <= max(sizes) < 30 * 403


@pytest.mark.slow
def test_auto_under_noise_grows_within_its_budget_and_a_saved_search_keeps_its_form():
    def noisy(x, key):
        return jnp.mean(x["a"] ** 2) + jnp.mean(x["b"] ** 2) + 0.2 * jax.random.cauchy(key)

    def search(**keywords):
        return psajax.minimize(noisy, {"a": np.ones(100), "b": np.ones((5, 4))}, 0.2, noisy=True, **keywords)

    result = search(max_evals=30_000, history=True)
    assert result.history["popsize"].max() == 100
    assert result.nfev > 29_900
    assert np.mean(result.mean["a"] ** 2) < 0.5
    assert "factorization='low_rank'" in result.message
    longer = search(max_evals=10**7, max_generations=result.nit + 2, resume=result, history=True)
    assert longer.nit == result.nit + 2
    assert "factorization='low_rank'" in longer.message


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-9, 10])
def test_auto_notices_noise_that_nobody_declared(noise):
    random, calls = np.random.default_rng(0), []

    def fun(x):
        calls.append(len(x))
        return np.sum(x * x, axis=1) + noise * random.normal(size=len(x))

    def search(**keywords):
        return psajax.minimize(fun, np.ones(120), 0.2, jit=False, vectorized=True, max_evals=30_000, **keywords)

    first, told = search(max_generations=20), psajax.AskTell(np.ones(120), 0.2, max_evals=30_000, max_generations=30)
    assert first.nfev == sum(calls)
    while not told.done:
        told.tell(x := told.ask(), fun(x))
    for result in (search(max_generations=30, resume=first), told.result):
        assert ("noisy" in result.message, result.popsize > 18) == (noise > 1, noise > 1)
        assert np.sum(result.mean**2) < 100


@pytest.mark.slow
def test_psa_says_when_a_few_generations_took_the_budget():
    def message(**keywords):
        noise = lambda x, key: jax.random.normal(key)  # noqa: E731
        return psajax.minimize(noise, np.ones(120), 1, noisy=True, factorization="diagonal", **keywords).message

    assert "max_popsize to about" in message(method="psa", max_evals=30_000)
    assert "max_popsize" not in message(method="psa", max_evals=300)


def test_weights_by_value_survive_ties_failures_and_huge_values():
    def weights(values):
        values = np.array(values, "f4")[:, None]
        ranks = [(compare(values, values.T).sum(axis=1)[:, None]) for compare in (np.greater, np.greater_equal)]
        popsize = np.array([np.sum(~np.isnan(values))])
        return np.ravel(ByValue().for_mean(1 / popsize, values, ranks, popsize, ByValue().scale(values)))

    near, far = weights([0, 1, 2, 3]), weights([-50, 1, 2, 3])
    assert far[0] - far[1] > 2 * (near[0] - near[1])
    np.testing.assert_allclose(weights([0, 1e37, 2e37, 3e37]), near, rtol=1e-5)
    failed = weights([0, 1, np.inf, np.nan])
    assert failed[0] > failed[1] + 1 > failed[2]
    assert failed[3] == 0
    assert len(set(weights([5, 5, 5]))) == 1
    assert weights([5, 5, 5])[0] > 0


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [True, "paired"])
def test_a_bad_point_from_afar_does_not_push_the_mean_away(noisy):
    def fun(x, key):
        return sphere(x - 1) + jax.random.normal(key)

    far = [np.full(101, 1e4)]
    result = psajax.minimize(fun, np.zeros(101), 0.3, noisy=noisy, inject=far, max_generations=2, history=True)
    assert np.abs(result.history["mean"]).max() < 3


@pytest.mark.parametrize("keywords", [{"jit": False}, pytest.param({"runs": 2}, marks=pytest.mark.slow)])
def test_shared_noise_is_one_key_a_generation(keywords):
    def offset(x, key):
        return sphere(x) + jax.random.normal(key)

    def search(noisy="shared", **more):
        return psajax.minimize(offset, [3, 4], 2, "cma", noisy=noisy, dtype="float64", **keywords | more)

    first = search(max_generations=10)
    result = search(max_generations=60, resume=first, history=False)
    assert np.abs(result.mean).max() < 1e-3
    assert np.all(result.fun < -1)
    with pytest.raises(CheckpointError, match="noisy differs"):
        search(True, resume=first)
    with pytest.raises(ValueError, match="True, False, 'paired' or 'shared'"):
        search("share")


@pytest.mark.parametrize("lanes", [1, 3])
@pytest.mark.parametrize(("noisy", "rows_drawn"), [(True, 7), ("shared", 1)])
def test_a_shared_key_is_used_once_for_all_rows(noisy, rows_drawn, lanes):
    def fun(x, key):
        def drawn(words):
            sizes.append(words.size // 2)
            return np.zeros(words.shape[:-1], x.dtype)

        words, value = jax.random.key_data(key), jax.ShapeDtypeStruct((), x.dtype)
        return x.sum() + jax.pure_callback(drawn, value, words, vmap_method="expand_dims")

    sizes, keys = [], jax.random.split(jax.random.key(0), (7, lanes))
    objective, constants = Function(fun, noisy).traced(jnp.ones(2), keys[0, 0])
    values = objective.values(Data.of(constants), jnp.arange(lanes), jnp.ones((2, 7, lanes)), keys)
    np.testing.assert_array_equal(values, np.full((7, lanes), 2))
    assert sizes == [rows_drawn * lanes]


@pytest.mark.slow
def test_under_shared_noise_a_lucky_generation_does_not_make_its_search_the_best():
    def offset(x, key):
        return sphere(x) + jax.random.normal(key)

    result = psajax.minimize(offset, np.full(3, 3), 2, noisy="shared", runs=20, max_evals=20_000, dtype="float64")
    assert result.restarts.min() > 3
    assert np.abs(result.mean).max() < 1e-5


@pytest.mark.slow
def test_a_search_that_rests_in_a_valley_it_cannot_learn_is_no_success():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0].astype("f4")

    def valley(x, steepness):
        return 100 + jnp.sum(jnp.where(np.arange(30) < 20, 1, steepness) * (turn @ (x - 1)) ** 2)

    grid, limits = {"args": [1.0, 1e7]}, {"max_evals": 50_000, "dtype": "float32"}
    table = psajax.sweep(valley, np.zeros(30), 1, grid, 4, "auto", factorization="low_rank", **limits)
    assert table.success[0].all()
    is_wrong = table.fun > 100.1
    assert (is_wrong.ravel() & table._state["converged"]).any()
    assert not table.success[is_wrong].any()


def test_ask_refuses_a_buffer_that_only_step_can_do_without():
    es = PSACMAES(100_000, factorization="low_rank")
    state = jax.eval_shape(lambda key: es.init(key, np.zeros(es.dim), 1.0), jax.random.key(0))
    with pytest.raises(ValueError, match="max_popsize to at most 5,368"):
        es.ask(state)


@pytest.mark.slow
def test_under_noise_the_mean_of_the_result_is_better_than_the_last_one():
    def noisy(x, key):
        return sphere(x) + jax.random.normal(key)

    result = psajax.minimize(noisy, np.ones(101), 0.3, noisy=True, runs=6, max_evals=20_000, history=True)
    last = result.history["mean"][np.arange(6), result.nit - 1]
    assert np.sum(result.mean**2) < 0.99 * np.sum(last**2)
    assert (np.abs(result.mean - last).max(axis=1) < 5 * result.spread).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [10, 120])
def test_a_fit_to_minibatches_does_not_diverge(n):
    """Each generation has a slope of its own, which CSA must not take for a reason to grow."""

    def loss(x, key):
        rows, noise = jax.random.normal(key, (8, n)), jax.random.normal(jax.random.fold_in(key, 1), (8,))
        return jnp.sum((rows @ (x - 1) + noise) ** 2)

    result = psajax.minimize(loss, np.zeros(n), 0.3, noisy="shared", runs=5, max_evals=60_000)
    assert np.sum((result.mean - 1) ** 2, axis=1).max() < 0.05 * n


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 120])
def test_under_shared_noise_a_narrow_start_widens_and_then_converges(n):
    def offset(x, key):
        return sphere(x - 1) + jax.random.normal(key)

    result = psajax.minimize(offset, np.zeros(n), 1e-4, noisy="shared", runs=3, max_evals=60_000, dtype="float64")
    assert np.abs(result.mean - 1).max() < 1e-4


@pytest.mark.slow
def test_where_shared_noise_cancels_a_large_population_still_converges():
    def offset(x, key):
        return sphere(x - 1) + jax.random.normal(key)

    result = psajax.minimize(offset, np.zeros(40), 0.3, noisy="shared", runs=3, max_evals=60_000, dtype="float32")
    assert np.sum((result.mean - 1) ** 2, axis=1).max() < 1e-6
