"""How a result prints, and how its history becomes a table."""

import dataclasses

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import psajax
from psajax import Result, Status
from psajax.solve.results.display import with_error


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))


def search(**keywords):
    """Make the call from which the samples in tests/data were saved."""
    defaults = {"jit": False, "max_evals": 1500, "max_popsize": 48, "history": True, "lower": -5}
    return psajax.minimize(rastrigin, (3, 4), 2, **defaults | keywords)


def swept(**keywords):
    x0 = {"a": 3.0, "b": 4.0}
    return psajax.sweep(_of_dict, x0, 2, {"kappa": [0.5, 1]}, 5, max_popsize=12, history=True, **keywords)


def _of_dict(x):
    return psajax.functions.rastrigin(jax.numpy.stack([x["a"], x["b"]]))


@pytest.fixture(scope="module")
def table():
    return swept()


@pytest.fixture(scope="module")
def fit(root):
    return Result.load(root / "tests" / "data" / "fit_v6.npz")


def with_parameters(fit, x, errors):
    return dataclasses.replace(fit, x=x, mean=x, _notes={"covariance": np.diag(np.square(errors))})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2.01346, 0.0213, "2.013 ± 0.021"),
        (-0.5, 0.0996, "-0.50 ± 0.10"),
        (12345.6, 234.0, "12350 ± 230"),
        (-1e-5, 0.31, "0.00 ± 0.31"),
        (0.0, 1.5e-7, "(0.0 ± 1.5)e-07"),
        (6.02214e23, 3.1e20, "(6.0221 ± 0.0031)e+23"),
        (1700000000.123, 0.5, "1700000000.12 ± 0.50"),
        (np.float32(0.1), np.float32(2e-9), "0.1 ± 2e-09"),
        (1.23456789, np.inf, "1.23457 ± inf"),
        (3.0, 0.0, "3 ± 0"),
        (np.nan, np.nan, "nan ± nan"),
    ],
)
def test_a_value_has_the_digits_that_its_error_supports(value, error, text):
    assert with_error(value, error) == text


def test_a_fit_prints_each_parameter_by_name_with_its_error(fit):
    named = with_parameters(fit, {"peak": {"at": np.array([1.5, 2.5])}, "rate": np.float64(0.50391)}, [0.1, 1, 0.0037])
    expected = (
        "       x: peak.at[0] = 1.50 ± 0.10\n          peak.at[1] = 2.5 ± 1.0\n                rate = 0.5039 ± 0.0037\n"
    )
    assert expected in repr(named)
    assert expected in repr(jax.jit(lambda result: result)(named))
    assert f"± {np.concatenate([np.ravel(each) for each in jax.tree.leaves(fit.stderr)])[0]:.2g}" in repr(fit)


def test_a_large_fit_prints_its_first_parameters(fit):
    text = repr(with_parameters(fit, np.arange(50.0), np.ones(50)))
    assert "x[19] = 19.0 ± 1.0\n          and 30 more" in text


def test_runs_without_a_target_are_said_to_converge_and_their_spread_is_shown(table):
    heading, _, fun, *_, first_cell, _ = repr(table).splitlines()
    assert table.fun.max() > 0.9
    assert heading.endswith(f"{table.success.sum()} of 10 runs converged to an optimum that may be local")
    assert "succeeded" not in repr(table)
    assert all(f"{name} {getattr(np, name)(table.fun):.6g}" in fun for name in ("min", "median", "max"))
    assert [cell.strip() for cell in first_cell.split("|")[1:3]] == ["0.5", f"{table.success[0].sum()} of 5"]


def test_runs_with_a_target_are_said_to_reach_it(table):
    level = np.median(table.fun) + 1e-3
    aimed = swept(target=level)
    assert 0 < aimed.success.sum() < 10
    assert repr(aimed).splitlines()[0].endswith(f": {np.sum(aimed.fun <= level)} of 10 runs reached the target")
    missed = swept(target=-1)
    assert (missed.status == Status.FTOL).any()
    assert repr(missed).splitlines()[0].endswith(": no run succeeded")


def test_a_summary_copes_with_infinite_values_and_with_mapped_results(table):
    assert "max inf" in repr(dataclasses.replace(table, fun=np.where(table.fun > 0.9, np.inf, table.fun)))
    stacked = repr(jax.vmap(lambda _: table)(np.arange(3)))
    assert f"(3, 2, 5): {3 * table.success.sum()} of 30 runs converged" in stacked
    assert f"| {3 * table.success[0].sum()} of 15" in stacked
    assert "kappa" not in repr(jax.tree.map(lambda leaf: leaf[0], table))


def test_the_history_has_a_row_for_each_generation_that_was_made(table):
    frame = pd.DataFrame(table.history_columns())
    assert len(np.unique(table.nit)) > 1
    assert list(frame)[:5] == ["kappa", "run", "generation", "evaluations", "best_f"]
    runs = frame.groupby(["kappa", "run"])
    np.testing.assert_array_equal(runs.size(), table.nit.ravel())
    np.testing.assert_array_equal(runs["popsize"].sum(), table.nfev.ravel())
    np.testing.assert_array_equal(runs["best_f"].last(), table.fun.ravel())
    one = runs.get_group((1, 3))
    np.testing.assert_array_equal(one[["mean['a']", "mean['b']"]], table.history["mean"][1, 3, : len(one)])
    np.testing.assert_array_equal(one[["axes[0]", "axes[1]"]], table.history["axes"][1, 3, : len(one)])
    assert set(frame["branch"]) <= {"SKIPPED", "SCALED", "FULL"}


def test_the_axes_that_a_vmap_adds_get_columns(table):
    stacked, plain = jax.vmap(lambda _: table)(np.arange(3)), table.history_columns()
    columns = stacked.history_columns()
    assert all(type(column) is np.ndarray for column in columns.values())
    np.testing.assert_array_equal(columns["axis0"], np.repeat(np.arange(3), table.nit.sum()))
    for name in ("kappa", "run", "generation"):
        np.testing.assert_array_equal(columns[name], np.tile(plain[name], 3))
    assert not pd.DataFrame(stacked.to_columns()).duplicated(["axis0", "kappa", "run"]).any()


def test_a_swept_name_is_not_overwritten_by_a_column_of_the_same_name(table):
    renamed = dataclasses.replace(table, grid={"popsize": np.array([100, 200])})
    for columns in (renamed.to_columns(), renamed.history_columns()):
        assert set(columns["swept_popsize"]) == {100, 200}
        assert columns["popsize"].max() <= 12


def test_a_result_without_a_history_says_how_to_get_one(fit):
    with pytest.raises(ValueError, match="history=True"):
        dataclasses.replace(fit, history=None).history_columns()


def test_recording_changes_a_single_run_only_by_rounding():
    """The two are different programs, and a long run or the surrogate would amplify their rounding."""
    results = (search(history=history, max_generations=15, surrogate=False) for history in (True, False))
    chex.assert_trees_all_close(*((each.x, each.mean, each.sigma, each.nfev) for each in results), rtol=1e-8)


def test_the_history_counts_restarts():
    recorded = search()
    columns = recorded.history_columns()
    assert set(np.diff(columns["restarts"], prepend=0)) == {0, 1}
    assert columns["restarts"][-1] == recorded.restarts
    assert set(columns["run"]) == {0}


def test_a_history_without_the_column_of_restarts_goes_on_without_it(root):
    old = Result.load(root / "tests" / "data" / "result_v6.npz")
    longer = search(resume=old)
    columns = longer.history_columns()
    assert "restarts" not in columns
    assert columns["generation"].tolist() == list(range(1, longer.nit + 1))
    assert longer.nit > old.nit


def compiled_search(**keywords):
    return psajax.minimize(psajax.functions.rastrigin, [3, 4], 2, max_evals=3000, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("runs", [None, 4])
def test_a_compiled_search_counts_its_restarts(runs):
    result = compiled_search(runs=runs, history=True)
    assert np.min(result.restarts) > 0
    np.testing.assert_array_equal(result.history["restarts"][..., -1], result.restarts)


@pytest.mark.slow
def test_recording_changes_no_run_of_a_compiled_batch():
    results = (compiled_search(runs=4, history=history) for history in (True, False))
    chex.assert_trees_all_equal(*((each.x, each.fun, each.nfev, each.restarts) for each in results))
