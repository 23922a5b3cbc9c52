import itertools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import psajax
from psajax import minimize
from psajax.features.box import Box
from psajax.features.integers.lattice import Lattice
from psajax.features.integers.moves import count_neighbours, neighbours

HALF = [True, True, False, False]


def test_fun_sees_whole_numbers_in_bounds_and_the_ends_get_their_share():
    search = psajax.AskTell([2, 0], 10.0, "cma", bounds=[(0.5, 3.5), (0, 1)], integrality=True, popsize=3000)
    x = search.ask()
    numbers, counts = np.unique(x[:, 0], return_counts=True)
    assert numbers.tolist() == [1, 2, 3]
    np.testing.assert_allclose(counts / len(x), 1 / 3, atol=0.06)
    assert not np.signbit(x).any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_integer_moves_from_a_tiny_sigma0(seed):
    goal = np.array([7.2, -30.4, 0.5, 0.25])
    result = minimize(lambda x: np.sum((x - goal) ** 2), np.zeros(4), 0.01, seed=seed, integrality=HALF, jit=False)
    assert result.success
    assert result.x[:2].tolist() == result.mean[:2].tolist() == [7, -30]
    np.testing.assert_allclose(result.x[2:], goal[2:], atol=1e-6)


@pytest.mark.slow
def test_the_surrogate_of_a_quadratic_is_exact_despite_rounding():
    keywords = {"integrality": HALF, "jit": False, "surrogate": True, "target": 1e-9, "max_evals": 60}
    assert minimize(lambda x: np.sum((x - [7, -3, 0.5, 0.25]) ** 2), np.zeros(4), 3.0, **keywords).success


@pytest.mark.parametrize("method", ["psa", "auto"])
@pytest.mark.slow
def test_a_binary_problem_is_solved_and_stops_by_itself(method):
    goal = np.arange(12) % 2
    result = minimize(
        lambda x: np.sum(x != goal), np.zeros(12), None, method, 4, bounds=(0, 1), integrality=True, jit=False
    )
    assert (result.success & (result.fun == 0) & (result.nfev < 20_000)).all()


@pytest.mark.slow
def test_a_leaf_of_integers_in_a_compiled_batch_with_polish():
    def fun(p):
        return jnp.sum((p["count"] - 2.4) ** 2) + (p["size"] - p["count"][0] / 3) ** 2

    x0, integrality = {"count": np.zeros(2), "size": 0.0}, {"count": True, "size": False}
    result = minimize(fun, x0, 1.0, "cma", 8, integrality=integrality, polish=optax.sgd(0.1))
    assert result.success.all()
    assert (result.x["count"] == 2).all()
    np.testing.assert_allclose(result.x["size"], 2 / 3, atol=1e-3)


@pytest.mark.slow
def test_integers_with_constraints():
    def fun(x):
        return -3 * x[0] - 2 * x[1] + np.sum((x[2:] - 2) ** 2)

    def limits(x):
        return [2 * x[0] + x[1] - 7.5, x[1] + x[2] + x[3] - 5]

    result = minimize(
        fun, np.zeros(4), bounds=(0, 4), integrality=HALF, constraints=limits, jit=False, max_evals=10_000
    )
    assert result.success
    np.testing.assert_allclose(result.x, [3, 1, 2, 2], atol=1e-4)


def knapsack(items, seed, **keywords):
    """The result, its shortfall, and whether a swap would gain."""
    values, weights = np.random.default_rng(seed).integers(1, 100, (2, items))
    room = optimize.LinearConstraint(weights, -np.inf, weights.sum() / 4)
    keywords |= {"bounds": (0, 1), "integrality": True, "constraints": room}
    result = minimize(lambda x: -x @ values, np.zeros(items), jit=False, vectorized=True, **keywords)
    best = optimize.milp(-values, constraints=room, integrality=np.ones(items), bounds=(0, 1)).fun
    inside, outside = result.x[:, None] == 1, result.x == 0
    fits = weights @ result.x - weights[:, None] + weights <= room.ub
    return result, 1 - result.fun / best, (inside & outside & fits & (values > values[:, None])).any()


@pytest.mark.slow
def test_a_large_knapsack_is_nearly_solved():
    result, shortfall, swap_gains = knapsack(200, 0, max_evals=40_000)
    assert shortfall < 0.02
    assert not (result.success and swap_gains)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_search_ends_only_when_no_swap_gains(seed):
    result, _, swap_gains = knapsack(30, seed, method="cma")
    assert result.success
    assert not swap_gains


def test_the_neighbours_are_all_moves_of_one_or_two_integers():
    whole, x = np.array([True, True, False, True]), np.array([0.0, 3, 0.5, 5])
    limits = Lattice(Box(*(jnp.full((4, 1), each) for each in (-0.5, 5.5, 0.0))), whole[:, None])
    count = int(count_neighbours(limits, jnp.array(x)[:, None])[0])
    found = neighbours(limits, jnp.array(x)[:, None], 77 + jnp.arange(count)[:, None])[..., 0].T - x
    moves = itertools.product((0, 1), (-1, 0, 1), (0,), (-1, 0))
    assert set(map(tuple, found.tolist())) == {move for move in moves if np.count_nonzero(move) <= 2}


def test_one_boolean_in_a_list_is_for_all_coordinates():
    assert not (psajax.AskTell(np.zeros(4), 3.0, integrality=[True]).ask() % 1).any()


def test_a_result_resumes_only_with_its_integers():
    keywords = {"fun": lambda x: np.sum(x**2), "x0": np.ones(4), "sigma0": 1.0, "jit": False}
    earlier = minimize(**keywords, integrality=HALF, max_evals=100)
    assert minimize(**keywords, integrality=HALF, resume=earlier).fun < 1e-20
    with pytest.raises(psajax.CheckpointError, match="integrality"):
        minimize(**keywords, resume=earlier)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"integrality": HALF, "bounds": [(0, 1), (0.2, 0.8), (0, 1), (0, 1)]}, r"x0\[1\].*\[0.2, 0.8\]"),
        ({"integrality": [True, False]}, r"integrality has shape \(2,\)"),
        ({"integrality": [0, 1, 2, 3]}, "not the indices"),
    ],
)
def test_a_wrong_mask_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        minimize(np.sum, np.full(4, 0.5), 1.0, **keywords)
