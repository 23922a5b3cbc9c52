import jax
import numpy as np
import optax
import pandas as pd
import pytest

import psajax
from psajax import Status, per_run
from psajax.functions import sphere
from psajax.runtime.api import request_of
from psajax.runtime.starts import first_state
from psajax.solve.problem import Problem

OWN = {
    "x0": np.array([[3.0, 4.0], [-1.0, 2.0], [0.5, 0.5]]),
    "sigma0": [1.0, [0.1, 0.2], 0.3],
    "lower": [None, -2, [0.25, None]],
    "upper": np.array([5.0, 2.0, 9.0]),
    "target": (1e-3, 1e-30, 0.07),
    "max_evals": np.array([500, 60, 500]),
    "milestones": [[1, 0.1], [2, 3], [0.3, 0.2]],
}
TREE = {"a": np.zeros(2), "b": 0.0}


def first_states(x0=TREE, sigma0=1, **keywords):
    return first_state(Problem.of(request_of(sphere, x0, sigma0, "cma", 3, **keywords)), np.arange(3))


def test_each_run_is_what_it_would_be_if_all_had_its_values():
    common = {"fun": sphere, "method": "cma", "runs": 3, "dtype": "float64"}
    together = psajax.minimize(**common, **{name: per_run(values) for name, values in OWN.items()})
    assert together.status.tolist() == [Status.TARGET, Status.MAX_EVALS, Status.TARGET]
    for run in range(3):
        alone = psajax.minimize(**common, **{name: values[run] for name, values in OWN.items()})
        np.testing.assert_allclose(together.x[run], alone.x[run], rtol=1e-7)
        np.testing.assert_array_equal(together.reached_at[run], alone.reached_at[run])
        assert (together.nfev[run], together.success[run]) == (alone.nfev[run], alone.success[run])


@pytest.mark.slow
def test_a_sweep_gives_a_run_its_values_in_every_cell_and_polish_keeps_its_bounds():
    bounds = per_run([(1, 5), [(2, 2), (-1, 5)]])
    keywords = {"bounds": bounds, "max_evals": per_run([60, 120]), "polish": optax.sgd(0.25), "polish_steps": 40}
    table = psajax.sweep(sphere, [2, 3], None, {"xtol": [0, 1e-9]}, 2, "cma", **keywords)
    np.testing.assert_allclose(table.x, [[[1, 1], [2, 0]]] * 2, atol=1e-3)
    assert table.nfev.tolist() == [[60, 120]] * 2
    with pytest.raises(psajax.CheckpointError, match="differs"):
        psajax.sweep(sphere, [2, 3], None, {"xtol": [0, 1e-9]}, 2, "cma", resume=table, bounds=(1, 5))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 3], [[1, 1, 1], [2, 2, 2], [3, 3, 3]]),
        (pd.Series([1, 2, 3]), [[1, 1, 1], [2, 2, 2], [3, 3, 3]]),
        (np.arange(1, 10).reshape(3, 3), [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ({"a": [1, 2, 3], "b": np.array([4, 5, 6])}, [[1, 1, 4], [2, 2, 5], [3, 3, 6]]),
        ([{"a": [1, 2], "b": 3}, 4, {"a": 5, "b": 6}], [[1, 2, 3], [4, 4, 4], [5, 5, 6]]),
    ],
)
def test_spellings_of_a_number_for_each_coordinate(values, expected):
    np.testing.assert_allclose(first_states(sigma0=per_run(values)).x_scale, expected, rtol=1e-6)
    np.testing.assert_array_equal(first_states(upper=per_run(values)).space.upper, expected)


def test_spellings_of_starts():
    layers = jax.vmap(lambda x: [(x * np.ones((1, 1)), -x), (2 * x,)])(np.arange(3.0))
    frame = pd.DataFrame([[0, 0, 0], [1, -1, 2], [2, -2, 4]], columns=["w", "b", "c"])
    for starts in (layers, frame, frame.to_numpy(), list(frame.to_numpy())):
        np.testing.assert_array_equal(first_states(per_run(starts)).mean, frame.to_numpy())
    assert first_states(per_run([1, 2, 3])).mean.tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"target": per_run([1, 2]), "runs": None}, ValueError, "target is per_run, which needs runs=N"),
        ({"sigma0": per_run([1, 2, 3])}, ValueError, "sigma0 is per_run, so it needs a leading axis of runs = 2"),
        ({"x0": per_run(1.0)}, ValueError, "leading axis"),
        ({"x0": per_run([[1, 2], [np.nan, 2]])}, ValueError, "x0.* must be finite"),
        ({"x0": per_run([np.ones(2), np.ones(3)])}, ValueError, r"x0\[1\] must have shape \(2,\)"),
        ({"sigma0": per_run([1, 0])}, ValueError, "sigma0 must be greater than 0"),
        ({"upper": per_run([5, 3.5])}, ValueError, r"x0\[1\] = 4 is outside its bounds \[-inf, 3.5\] in run 1"),
        ({"upper": per_run([5, 4]), "inject": [[4.5, 0]]}, ValueError, "inject.* in run 1"),
        ({"lower": per_run([0, 6]), "upper": 5}, ValueError, "no room .* in run 1"),
        ({"max_evals": per_run([100, 2])}, ValueError, "max_evals = 2 is less"),
        ({"target": per_run(np.ones((2, 2)))}, ValueError, "target must be one number"),
        ({"args": per_run([1, 2])}, TypeError, "use run_args"),
        ({"kappa": per_run([1, 1])}, TypeError, "kappa takes no per_run"),
    ],
)
def test_bad_values_are_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        psajax.minimize(sphere, **{"x0": [3, 4], "sigma0": 1, "runs": 2} | keywords)
