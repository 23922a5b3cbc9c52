"""The ways in which people write their arguments."""

import io
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.optimize

import psajax
from psajax import AskTell, Result, Status

pytestmark = pytest.mark.filterwarnings("error")
INPUTS = np.array([[-1], [2]], np.float32)


def bowl(x):
    return np.sum((x - 1) ** 2)


def solve(fun=bowl, x0=(3, 4), sigma0=1, **keywords):
    return psajax.minimize(fun, x0, sigma0, "cma", **{"jit": False} | keywords)


def misfit(model):
    return jnp.sum((jax.vmap(model)(INPUTS) - (2 * INPUTS + 1)) ** 2)


def nnx_module():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it may lag behind the newest JAX

    class WithCounters(nnx.Module):
        def __init__(self, rngs):
            self.layer, self.dropout = nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.0, rngs=rngs)

        def __call__(self, x):
            return self.dropout(self.layer(x))

    return WithCounters(nnx.Rngs(0))


MODELS = {
    "equinox": lambda: equinox.nn.MLP(1, 1, 1, 0, key=jax.random.key(0)),
    "half": lambda: equinox.partition(MODELS["equinox"](), equinox.is_array)[0],
    "nnx": nnx_module,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_module_is_optimised_as_a_pytree(tmp_path, name):
    x0, rest = MODELS[name](), equinox.partition(MODELS["equinox"](), equinox.is_array)[1]
    fun = (lambda half: misfit(equinox.combine(half, rest))) if name == "half" else misfit
    polish = optax.lbfgs() if name == "equinox" else None
    result = solve(fun, x0, jit=True, lower=-9, target=1e-8, polish=polish, checkpoint=tmp_path / "model.npz")
    assert type(result.x) is type(x0)
    assert fun(result.x) < 1e-7
    assert fun(Result.load(tmp_path / "model.npz", like=x0).x) < 1e-7
    assert sum(column.startswith("x") for column in result.to_columns()) == 2


def test_a_vectorized_function_gets_a_stack_of_modules():
    result = solve(equinox.filter_vmap(misfit), MODELS["equinox"](), jit=True, vectorized=True, target=1e-8)
    assert misfit(result.x) < 1e-7


class Sampler(equinox.Module):
    centre: jax.Array

    def __call__(self, key):
        return self.centre + jax.random.normal(key, (3,))


@pytest.mark.parametrize("x0", [Sampler(jnp.ones(1)), jax.tree_util.Partial(Sampler.__call__, Sampler(jnp.ones(1)))])
def test_a_pytree_that_draws_from_a_key_is_still_a_random_start(x0):
    assert AskTell(x0, 1, "cma").ask().shape == (7, 3)


def test_only_a_boolean_true_from_the_callback_stops():
    log = io.StringIO()
    for answer in (lambda so_far: log.write(str(so_far.fun)), lambda so_far: so_far, lambda so_far: so_far.x):
        assert solve(callback=answer, max_generations=3).nit == 3
    for true in (True, np.True_, jnp.array(True)):
        assert solve(callback=lambda _, true=true: true).status == Status.CALLBACK
    with pytest.raises(ValueError, match=r"2 booleans.*any"):
        solve(callback=lambda so_far: so_far.x > 0)


@pytest.mark.parametrize(
    "bounds",
    [(2, 10), [(2, 10)], [(2, 10)] * 2, np.array([[2, 10]] * 2), scipy.optimize.Bounds(2, 10), zip([2, 2], [10, 10])],  # noqa: B905
)
def test_bounds_in_scipys_forms_also_give_sigma0(bounds):
    np.testing.assert_array_equal(solve(sigma0=None, bounds=bounds).x, solve(sigma0=2, lower=2, upper=10).x)


def test_bounds_may_be_open_or_follow_a_pytree_and_scalar_leaves_are_numbers():
    assert solve(bounds=[(2, None), (None, None)]).x == pytest.approx([2, 1], abs=1e-6)
    bounds = {"n": (1, 9), "a": (0, 5)}
    result = solve(lambda p: abs(round(p["n"]) - 7) + p["a"], {"n": 2, "a": 3}, None, bounds=bounds, target=1e-6)
    assert (round(result.x["n"]), result.success) == (7, True)


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ({"b": 1, "a": 1}, pandas.DataFrame({"low": 0, "high": [9, 5]}, ["b", "a"])),
        ({"b": 1, "a": 1}, pandas.DataFrame({"b": [0, 9], "a": [0, 5]})),
        (pandas.Series({"a": 1, "b": 1}), {"b": (0, 9), "a": (0, 5)}),
        ([1, 1], pandas.DataFrame({"low": 0, "high": [5, 9]})),
        ([np.ones(1), np.ones(2)], [(0, 5), (0, 9)]),
    ],
)
def test_labelled_and_nested_bounds_reach_their_coordinates(x0, bounds):
    result = solve(lambda x: -np.hstack(jax.tree.leaves(x)).sum(), x0, None, bounds=bounds)
    assert np.hstack(jax.tree.leaves(result.x))[:2] == pytest.approx([5, 9])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sigma0": None, "bounds": [(0, 9), (0, None)]}, r"sigma0 is needed, since x0\[1\]"),
        ({"bounds": (0, 9), "lower": 0}, "one or the other"),
        ({"bounds": [[0, 0, 0], [9, 9, 9]], "x0": [1, 2, 3]}, "use lower= and upper="),
        ({"bounds": [(0, 9), (0, 5)], "x0": {"width": 1, "depth": 1}}, "pass a dict of pairs"),
        ({"bounds": 5}, "bounds must be"),
        ({"workers": 0}, "workers must be"),
        ({"workers": lambda function, calls: []}, "0 results for 6 points"),
    ],
)
def test_bad_spellings_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        solve(**keywords)


def test_no_seed_is_a_new_run_each_time_and_still_resumes():
    first, second = (solve(seed=None, max_generations=2) for _ in range(2))
    assert first.fun != second.fun
    assert solve(seed=None, resume=first).nfev == solve(seed=None, resume=first).nfev > first.nfev


def test_any_kind_of_workers_gives_the_same_run_in_float64():
    def in_jax(x):
        return jnp.sum((jnp.asarray(x) - 1) ** 2)

    def backwards(function, calls):
        return map(function, reversed(calls))

    expected = solve(in_jax, max_generations=3).fun
    with ThreadPoolExecutor(2) as pool:
        for workers in (-1, 2, map, backwards, pool, pool.map):
            assert solve(in_jax, max_generations=3, workers=workers).fun == expected
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert solve(jnp.sum, max_generations=3, workers=pool).fun == solve(jnp.sum, max_generations=3).fun


def test_scipys_protocol():
    def through_scipy(x0=(3, 4), **keywords):
        return scipy.optimize.minimize(
            bowl, x0, method=psajax.scipy_method, **{"options": {"method": "cma"}} | keywords
        )

    assert through_scipy(bounds=[(2, 9)]).x == pytest.approx([2, 2])
    assert through_scipy((-50, 50), bounds=[(2, 9), (0, 9)]).x == pytest.approx([2, 1])
    assert psajax.scipy_method(bowl, np.zeros(2), method="cma", new_in_scipy=None).success
    with pytest.warns(scipy.optimize.OptimizeWarning, match="gtol"):
        assert through_scipy(options={"method": "cma", "gtol": 1e-5}).success


def test_keys_may_be_run_args():
    keys = jax.random.split(jax.random.key(0), 3)
    result = solve(lambda x, key: jnp.sum((x - jax.random.normal(key, (2,))) ** 2), jit=True, runs=3, run_args=keys)
    np.testing.assert_allclose(result.x, jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys), atol=1e-5)
