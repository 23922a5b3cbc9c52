import io
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest

import psajax
from psajax import Status, minimize
from psajax.functions import rastrigin, sphere
from psajax.solve import memory


def random_start(key):
    return jax.random.uniform(key, (2,), minval=1, maxval=5)


def test_importing_and_float64_runs_change_no_jax_setting(python):
    settings = "jax.config.values.items()"
    python("-c", f"import jax; before = dict({settings}); import psajax; assert before.items() <= {settings}")
    assert minimize(sphere, [1, 2], 1, "cma", dtype="float64").x.dtype == np.float64
    assert jnp.zeros(1).dtype == np.float32


def test_auto_stops_by_itself_and_a_second_call_compiles_nothing(compiled):
    result = minimize(rastrigin, [3, 4], 2)
    assert (result.status, result.success) == (Status.NO_IMPROVEMENT, True)
    assert result.fun == pytest.approx(float(rastrigin(result.x)), abs=1e-12)
    assert result.fun < 1e-8
    assert "max_evals" in result.message
    compiled.clear()
    other = minimize(lambda x: rastrigin(x), np.array([-2.0, 1.5]), 1.0, seed=7, max_evals=1003)
    assert compiled == []
    assert 900 < other.nfev <= 1003
    np.testing.assert_array_equal(minimize(rastrigin, (3, 4), 2, seed=0).x, result.x)


@pytest.mark.slow
def test_run_i_is_the_same_whatever_the_number_of_runs_or_the_grid(x64):
    settings = {"max_generations": 12, "history": True}
    table = psajax.sweep(rastrigin, random_start, 2, {"kappa": [0.3, 0.5], "sigma0": [1, 2, 3]}, runs=25, **settings)
    alone = minimize(rastrigin, random_start, 2, "reformulated", **settings)
    assert table.x.shape == (2, 3, 25, 2)
    assert table.history["mean"].shape == (2, 3, 25, 12, 2)
    assert (table.status == Status.MAX_GENERATIONS).all()
    np.testing.assert_allclose(table.history["mean"][1, 1, 0], alone.history["mean"], rtol=1e-8)
    np.testing.assert_array_equal(table.history["popsize"].sum(axis=-1), table.nfev)
    assert len(np.unique(table.fun[1, 1])) == 25

    frame = pandas.DataFrame(table.to_columns())
    row = frame.query("kappa == 0.5 and sigma0 == 2 and run == 0").iloc[0]
    assert (len(frame), row["status"], row["nfev"]) == (150, "MAX_GENERATIONS", alone.nfev)
    assert row["x[1]"] == table.x[1, 1, 0, 1]


def test_arguments_are_data_and_may_differ_per_run(compiled):
    def height(x, top, power, centre):
        return top - jnp.sum((x - centre) ** power)

    def climb(top, centres):
        return minimize(
            height, [0, 0], 1, "cma", runs=3, args=(top, 2), run_args=(centres,), maximize=True, target=top - 1e-5
        )

    centres = np.arange(6.0).reshape(3, 2)
    climb(1.0, centres)
    compiled.clear()
    result = climb(2.0, -centres)
    assert compiled == []
    assert result.success.all()
    np.testing.assert_allclose(result.x, -centres, atol=0.01)
    np.testing.assert_allclose(result.fun, 2, atol=1e-5)


class Layer(NamedTuple):
    weights: object
    bias: object


def test_a_pytree_comes_back_whole_within_its_bounds_and_polish_only_improves(x64, tmp_path):
    def loss(tree):
        return jnp.sum((tree["layer"].weights - 1) ** 2) + (tree["layer"].bias - 5) ** 2 + tree["held"] ** 2

    x0 = {"layer": Layer(np.zeros((2, 2)), 0.0), "held": 3.0}
    call = {"lower": {"layer": None, "held": 3}, "upper": {"layer": Layer(None, 2), "held": 3}, "max_generations": 5}
    rough = minimize(loss, x0, {"layer": 1, "held": 1}, "cma", **call)
    fine = minimize(loss, x0, 1, "cma", polish=optax.lbfgs(), **call)
    assert fine.fun == pytest.approx(18, abs=1e-9)
    assert fine.fun < rough.fun
    assert (fine.x["layer"].bias, fine.x["held"], fine.nfev) == (2, 3, rough.nfev)
    assert minimize(loss, x0, 1, "cma", polish=optax.sgd(1e9), **call).fun <= rough.fun

    fine.save(tmp_path / "tree.npz")
    assert psajax.Result.load(tmp_path / "tree.npz", like=x0).x["layer"].bias == 2
    np.testing.assert_array_equal(
        psajax.Result.load(tmp_path / "tree.npz").x["layer"]["weights"], fine.x["layer"].weights
    )


def test_mixed_precisions_a_result_of_shape_one_and_a_vectorized_function_work(x64):
    narrow = minimize(lambda x: sphere(x.astype(jnp.float32) - 1)[None], [3, 4], 1, "cma")
    wide = minimize(
        lambda x: jnp.sum((x.astype(jnp.float64) - 1) ** 2, axis=1), [3, 4], 1, "cma", dtype="float32", vectorized=True
    )
    assert (narrow.x.dtype, wide.x.dtype) == (np.float64, np.float32)
    assert narrow.success
    assert wide.success
    np.testing.assert_allclose([narrow.x, wide.x], 1, atol=1e-5)


def test_float32_never_steps_outside_a_bound_that_it_cannot_represent():
    result = minimize(lambda x: jnp.sum(x), [10], 1, "cma", lower=9.9, upper=10.1)
    assert 9.9 <= float(result.x[0]) < 9.90001
    assert 9.9 <= float(result.mean[0]) < 9.90001


def test_injected_points_are_evaluated_exactly():
    def needle(x):
        return jnp.where(jnp.all(x == jnp.array([70.0, -0.5])), -1, sphere(x))

    points = [[float(i), 0] for i in range(8)] + [[70, -0.5]]  # more than one population
    result = minimize(needle, [1, 1], 1, "cma", inject=points, max_generations=2)
    assert (result.fun, result.x.tolist()) == (-1, [70, -0.5])


def test_a_callback_and_a_time_limit_stop_the_search():
    seen = []
    result = minimize(rastrigin, [3, 4], 2, callback=lambda so_far: seen.append(so_far.nit) or so_far.nit == 4)
    assert (seen, result.nit, result.status) == ([1, 2, 3, 4], 4, Status.CALLBACK)
    assert minimize(rastrigin, [3, 4], 2, max_time=0.2).status == Status.TIME_LIMIT


def test_progress_shows_at_a_terminal_only(monkeypatch):
    monkeypatch.setattr("psajax.runtime.progress._QUIET_SECONDS", 0)
    for terminal in (False, True):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        minimize(rastrigin, [3, 4], 2, max_evals=500)
        assert ("%" in stream.getvalue()) == terminal


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": np.zeros(200_000), "method": "psa"}, "one run of dimension 200,000 would need about .* GB.*low_rank"),
        ({"runs": 10**9}, "1,000,000,000 runs .* split them"),
        ({"max_popsize": 10**9}, "lower max_popsize"),
        ({"runs": 1000, "history": True, "max_generations": 10**6}, "drop history"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(monkeypatch, compiled, keywords, message):
    monkeypatch.setattr(memory, "available_bytes", lambda: 16e9)
    with pytest.raises(MemoryError, match=message):
        minimize(**{"fun": sphere, "x0": [1, 2], "sigma0": 1} | keywords)
    assert not [name for name in compiled if "segment" in name]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sigma0": 0}, "sigma0 must be greater than 0"),
        ({"sigma0": [1, -1]}, r"sigma0\[1\] is -1"),
        ({"sigma0": [1, 1, 1]}, r"sigma0 has shape \(3,\) but x0 has shape \(2,\)"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": "abc"}, "x0 must be a real number"),
        ({"x0": lambda key: np.array(jax.random.normal(key, (2,)))}, "jax.random"),
        ({"x0": random_start, "upper": 0.5}, r"x0\(key\)\[0\] = .* is outside"),
        ({"lower": [0, 3], "upper": [5, 2.5]}, r"lower\[1\] = 3 leaves no room below upper\[1\] = 2.5"),
        ({"lower": [0, 3]}, r"x0\[1\] = 2 is outside its bounds \[3, inf\]"),
        ({"x0": {"a": np.ones(2), "b": 7.0}, "upper": 5}, r"x0\['b'\] = 7 is outside"),
        ({"x0": {"a": 1.0}, "upper": {"b": 5}}, "upper must have the structure of x0"),
        ({"method": "reformulate"}, "did you mean 'reformulated'"),
        ({"method": "reformulated", "kappa": 2}, "kappa must be between 0 and 1"),
        ({"method": "psa", "kappa": 0.5}, "kappa has no effect"),
        ({"maxevals": 10}, "did you mean 'max_evals'"),
        ({"max_evals": 5}, "less than one population of 6"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"dtype": "int32"}, "dtype must be float32 or float64"),
        ({"cov0": [[1, 2], [2, 1]]}, "cov0 must be positive definite"),
        ({"inject": [[1, 2, 3]]}, "inject must have shape"),
        ({"runs": 2, "run_args": (np.ones(3),)}, "leading axis of runs = 2"),
        ({"fun": lambda x: x**2}, r"returned shape \(2,\)"),
        ({"fun": lambda x: None}, "returned a NoneType"),
        ({"fun": lambda x: np.sin(x).sum()}, "jit=False"),
        ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, "jit=False"),
        ({"workers": 2}, "jit=False"),
        ({"polish": "lbfgs"}, "optax"),
        ({"checkpoint": "."}, "checkpoint: cannot write"),
    ],
)
def test_bad_input_is_named_before_any_long_work(compiled, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": sphere, "x0": [1, 2], "sigma0": 1} | keywords)
    assert not [name for name in compiled if "segment" in name]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid must map"),
        ({"kapa": [1]}, "'kappa'"),
        ({"kappa": []}, "at least one"),
        ({"kappa": [0, 2]}, r"kappa\[1\] is 2"),
    ],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        psajax.sweep(sphere, [1, 2], 1, grid)
