import chex
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import CheckpointError, Result, Status
from psajax.functions import rastrigin

SMALL = {"runs": 3, "max_evals": 150, "max_popsize": 24, "history": True, "milestones": [10, 3], "dtype": "float64"}
GRID = {"kappa": [0.3, 0.9], "method": ["reformulated", "cma", "psa"], "sigma0": [1, 2]}
START = {"a": 3.0, "b": np.array([4.0])}


def on_tree(x):
    return rastrigin(jnp.append(x["b"], x["a"]))


def shifted(x, centre, scale=1.0):
    return (scale * (x - centre) ** 2).sum()


@pytest.fixture(scope="module")
def table():
    return psajax.sweep(on_tree, START, None, GRID, **SMALL)


@pytest.mark.parametrize("place", range(3))
def test_a_cell_is_what_its_own_call_gives(table, place):
    method = GRID["method"][place]
    own = {"reformulated": {"kappa": 0.9}, "cma": {"max_popsize": None}, "psa": {}}[method]
    alone = psajax.minimize(on_tree, START, 1, method, **SMALL | own)
    cell, made = (1, place, 0), alone.nit.max()
    np.testing.assert_allclose(table.x["b"][cell], alone.x["b"], rtol=1e-6)
    np.testing.assert_array_equal(table.reached_at[cell], alone.reached_at)
    np.testing.assert_array_equal(table.nfev[cell], alone.nfev)
    np.testing.assert_allclose(table.history["mean"][cell][:, :made], alone.history["mean"], rtol=1e-6)
    np.testing.assert_allclose(table.history["best_f"][cell][:, -1], alone.fun, rtol=1e-6)
    np.testing.assert_array_equal(table.history["popsize"][cell].sum(axis=-1), alone.nfev)


def test_the_columns_name_each_cell(table):
    columns = table.to_columns()
    assert columns["method"][[0, 6, 12]].tolist() == GRID["method"]
    np.testing.assert_array_equal(columns["fun"][columns["method"] == "cma"], table.fun[:, 1].ravel())


def test_it_resumes_bit_for_bit_and_only_as_the_same_sweep(table, tmp_path):
    path, calls = tmp_path / "sweep.npz", []

    def stop(so_far):
        calls.append(so_far.nit)
        return len(calls) == 4

    assert (psajax.sweep(on_tree, START, None, GRID, checkpoint=path, callback=stop, **SMALL).nit == 4).all()
    resumed = psajax.sweep(on_tree, START, None, GRID, checkpoint=path, **SMALL)
    chex.assert_trees_all_equal(
        *((r.x, r.history, r.reached_at, r._state) for r in (table, resumed, Result.load(path)))
    )
    for other in ({"method": ["cma", "reformulated", "psa"]}, {"sigma0": [1, 3]}):
        with pytest.raises(CheckpointError, match="grid differs"):
            psajax.sweep(on_tree, START, None, GRID | other, checkpoint=path, **SMALL)
    with pytest.raises(CheckpointError, match="fun differs"):
        psajax.sweep(lambda x: on_tree(x) + 1, START, None, GRID, checkpoint=path, **SMALL)
    with pytest.raises(CheckpointError, match="differs"):
        psajax.minimize(on_tree, START, 1, checkpoint=path, **SMALL)


@pytest.mark.slow
def test_cells_of_one_structure_share_a_program_and_their_random_numbers(compiled):
    grid = {"method": ["psa", "reformulated"], "popsize": [7, 7]}
    table = psajax.sweep(rastrigin, [3, 4], 2, grid, runs=2, seed=None, max_generations=1, max_popsize=14)
    assert sum("segment" in name for name in compiled) == 1
    assert (table.fun == table.fun[0, 0]).all()
    assert table.fun[0, 0, 0] != table.fun[0, 0, 1]


@pytest.mark.parametrize(
    ("values", "labels", "keywords"),
    [
        ([1.0, (2.0,)], [1, 2], {"polish": pytest.importorskip("optax").sgd(0.1), "polish_steps": 3}),
        ([(np.array([1.0, 1.0]), 3.0), (np.array([2.0, 2.0]), 3.0)], [0, 1], {}),
        ([1, 2], [1, 2], {}),
        ([(1.0, 2.0), 2.0], [0, 1], {"jit": False}),
    ],
)
@pytest.mark.slow
def test_args_may_be_swept(values, labels, keywords):
    table = psajax.sweep(shifted, [3, 4], 2, {"args": values, "target": [1e-2, 1e-6]}, 2, "cma", **keywords)
    assert table.grid["args"].tolist() == labels
    assert table.success.all()
    assert (table.nfev[:, 0] < table.nfev[:, 1]).all()
    np.testing.assert_allclose(table.x[:, 1], np.broadcast_to(np.array([1, 2])[:, None, None], (2, 2, 2)), atol=2e-3)


@pytest.mark.slow
def test_each_cell_names_the_constraint_that_it_misses():
    def limits(x, count):
        return np.append(-np.ones(count - 1), count + x[0] ** 2)

    keywords = {"constraints": limits, "max_generations": 3, "jit": False, "method": "cma"}
    table = psajax.sweep(lambda x, count: x.sum(), [0, 0], 0.01, {"args": [1, 2]}, **keywords)
    assert "misses by 1" in table.message[0]
    assert "[1], which misses by 2" in table.message[1]


@pytest.mark.slow
def test_an_error_keeps_what_all_cells_have_found():
    calls = []

    def fun(x):
        calls.append(x)
        return 1 / (len(calls) - 10)

    with pytest.raises(ZeroDivisionError) as caught:
        psajax.sweep(fun, [3, 4], 2, {"popsize": [6, 7, 6]}, method="cma", callback=id, jit=False, history=True)
    partial = caught.value.partial_result
    assert (partial.status == Status.INTERRUPTED).all()
    assert partial.history["popsize"].sum(axis=1).tolist() == partial.nfev.tolist() == [6, 0, 0]
    assert partial.fun.tolist() == [-1 / 4, -1, np.inf]


@pytest.mark.slow
def test_a_sweep_that_was_saved_with_rules_and_pieces_goes_on(root):
    def powered(step, power=0.5):
        return step.ratio**power

    saved = Result.load(root / "tests" / "data" / "sweep_v4.npz")
    grid = {"popsize": [6, 8], "power": [0, 0.5, 1], "alpha": [1.4, 2]}
    keywords = {"correction": powered, "milestones": [100, 1e-3], "max_popsize": 12, "dtype": "float64"}
    resumed = psajax.sweep(shifted, [3, 4], 2, grid, None, "psa", args=1.0, target=1e-3, resume=saved, **keywords)
    assert saved.nit.tolist() == [[[2, 2]] * 3] * 2
    assert resumed.success.all()
    np.testing.assert_array_equal(resumed.reached_at[..., 0], saved.reached_at[..., 0])
    assert (resumed.reached_at[..., 1] > saved.nfev).all()


@pytest.mark.parametrize(
    ("grid", "keywords", "words"),
    [
        ({"method": ["psa", "cma"], "kappa": [0.5]}, {}, "kappa has no effect on method 'psa' or 'cma'"),
        ({"method": ["psa", "cmaes"]}, {}, "did you mean 'cma'"),
        ({"method": ["psa"]}, {"method": "cma"}, "give it once"),
        ({"args": [1.0]}, {"args": 2.0}, "give it once"),
        ({"popsize": [6, 1]}, {}, "popsize must be at least 2"),
        ({"factorization": "diagonal"}, {}, "must be a list"),
        ({"popsiz": [6]}, {}, "did you mean 'popsize'"),
        ({"popsize": [6]}, {"correction": lambda step, popsize=1.0: popsize}, "rename the parameter"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_compiles(compiled, grid, keywords, words):
    with pytest.raises(ValueError, match=words):
        psajax.sweep(rastrigin, [3, 4], 2, grid, **keywords)
    assert not [name for name in compiled if "segment" in name]
