"""Plain Python objectives. They all share compiled programs, so the awkward problems are tried here."""

import multiprocessing.pool
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.optimize

import psajax
from psajax import AskTell, Status

pytestmark = pytest.mark.filterwarnings("error")
CONVERGED = (Status.XTOL, Status.FTOL)


def solve(fun, x0=(3, 4, 5), sigma0=1, method="psa", **keywords):
    return psajax.minimize(fun, x0, sigma0, method, jit=False, **keywords)


def bowl(x):
    return np.sum((x - 1) ** 2)


def rastrigin(x):
    return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x), axis=-1)


def test_only_live_candidates_are_evaluated_and_a_changing_population_compiles_three_times_at_most(compiled):
    random, sizes = np.random.default_rng(0), []

    def noise(x):
        sizes.append(len(x))
        return random.normal(size=len(x))

    result = solve(noise, vectorized=True, max_evals=40_003)
    assert sum(sizes) == result.nfev <= 40_003
    assert len(set(sizes)) > 20
    assert max(sizes) > 64 * 7
    assert 1 <= compiled.count("jit(ask)") <= 3
    assert result.x.dtype == np.float64


def test_the_host_and_the_compiled_path_make_the_same_run(x64):
    def noisy(x, key):
        return psajax.functions.rastrigin(x) + jax.random.normal(key)

    on_host, on_device = (
        psajax.minimize(noisy, [3, 4], 2, "cma", jit=jit, noisy=True, max_generations=15, history=True)
        for jit in (False, True)
    )
    for name, column in on_device.history.items():
        np.testing.assert_allclose(on_host.history[name], column, rtol=1e-8, err_msg=name)


@pytest.mark.parametrize(
    ("x0", "lower", "upper", "expected"),
    [
        ([3, 4, 5], [2, -9, -9], 9, [2, 1, 1]),
        ([3, 4, 5], 2, 9, [2, 2, 2]),
        ([2, 2, 9], 2, 9, [2, 2, 2]),
        ([-3, 0, 0], None, [0, 0, None], [0, 0, 1]),
        ([1, 1, 1], 0.9, 1.1, [1, 1, 1]),
        ([3, 4, 7, 5], [0, 0, 7, 0], [9, 9, 7, 9], [1, 1, 7, 1]),
    ],
    ids=["face", "corner", "start on a bound", "one-sided", "narrow", "held"],
)
def test_bounded_problems_converge_inside_and_stop_by_themselves(x0, lower, upper, expected):
    seen = []
    result = solve(lambda x: seen.append(x) or bowl(x), x0, lower=lower, upper=upper)
    assert result.status in CONVERGED
    np.testing.assert_allclose([result.x, result.mean], [expected] * 2, atol=1e-5)
    points = np.array([*seen, result.x, result.mean])
    assert not (points < np.array(lower, float)).any()
    assert not (points > np.array(upper, float)).any()


def test_any_spelling_of_x0_gives_one_result_and_the_callers_array_is_untouched():
    def vandal(x):
        value, x[:] = bowl(x), np.nan
        return value

    reused = np.array([3.0, 4.0, 5.0])
    results = [
        solve(vandal, x0, max_evals=300).x for x0 in ([3, 4, 5], (3.0, 4.0, 5.0), np.arange(3, 6), reused, reused)
    ]
    np.testing.assert_array_equal(results, [solve(bowl, max_evals=300).x] * 5)
    assert reused.tolist() == [3, 4, 5]


def test_a_sigma_per_coordinate_makes_a_scaled_problem_cost_the_same():
    scale = np.array([1e-3, 1, 1e3])
    scaled = solve(lambda x: bowl(x / scale), np.array([3, 4, 5]) * scale, scale, target=1e-10)
    assert scaled.success
    assert scaled.nfev == solve(bowl, target=1e-10).nfev


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_the_scale_of_f_does_not_matter(factor):
    np.testing.assert_array_equal(solve(lambda x: factor * bowl(x)).x, solve(bowl).x)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
@pytest.mark.parametrize("x0", [(2, 2, 2), (9, 9, 9)], ids=["start defined", "start undefined"])
def test_a_function_that_fails_on_half_the_space_is_solved(failure, x0):
    assert solve(lambda x: failure if x[0] > 2 else bowl(x), x0, target=1e-10).success


@pytest.mark.parametrize("method", ["psa", pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: np.nan, Status.NO_FINITE_VALUE),
        (lambda x: 7, Status.FLAT_FITNESS),
        (lambda x: np.sum(np.floor(np.abs(x))), Status.FLAT_FITNESS),
        (np.sum, Status.DIVERGED),
        (lambda x: -np.inf, Status.DIVERGED),
    ],
    ids=["undefined", "constant", "staircase", "unbounded", "minus infinity"],
)
def test_hopeless_functions_get_a_named_stop_and_a_finite_state(method, fun, status):
    result = solve(fun, method=method)
    assert (result.status, result.success) == (status, False)
    assert np.isfinite([*result.x, *result.mean, result.sigma, result.spread]).all()


@pytest.mark.slow
def test_a_ridge_too_sharp_for_the_dtype_is_named():
    def ridge(x):
        return 1e12 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 100) ** 2 + x[2] ** 2

    assert solve(ridge, dtype="float32", method="cma").status == Status.ILL_CONDITIONED
    assert solve(ridge, method="cma").success


def test_a_search_that_can_only_creep_along_a_ridge_ends():
    def cusp(x):
        return abs(x[0] - 1.1 * x[1]) ** 0.2 + (x[0] + x[1] - 100) ** 2 + x[2] ** 2

    assert solve(cusp, method="cma", max_evals=50_000).status in (Status.XTOL, Status.ILL_CONDITIONED)


def test_workers_change_no_result():
    threads = set()
    threaded = solve(lambda x: threads.add(threading.get_ident()) or np.linalg.norm(x), workers=3, max_evals=200)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pooled = solve(np.linalg.norm, workers=pool, max_evals=200)
    assert threaded.fun == pooled.fun == solve(np.linalg.norm, max_evals=200).fun
    assert threading.get_ident() not in threads


@pytest.mark.parametrize("kind", ["threads", "a pool", "an executor's map"])
def test_when_one_call_raises_the_others_values_are_kept(kind):
    first, values = AskTell([3, 4, 5], 1, "psa").ask()[0], []

    def fun(x):
        if (x == first).all():
            time.sleep(0.2)
            raise ZeroDivisionError
        values.append(bowl(x))
        return bowl(x)

    with multiprocessing.pool.ThreadPool(4) as pool, ThreadPoolExecutor(4) as executor:
        workers = {"threads": 4, "a pool": pool, "an executor's map": executor.map}[kind]
        with pytest.raises(ZeroDivisionError) as caught:
            solve(fun, workers=workers)
    assert len(values) == 6
    assert caught.value.partial_result.fun == min(values)


def test_several_runs_get_their_own_arguments():
    result = solve(lambda x, top, shift: top - bowl(x - shift), runs=2, args=(5,), run_args=([0, 2],), maximize=True)
    np.testing.assert_allclose(result.x, [[1] * 3, [3] * 3], atol=1e-5)
    np.testing.assert_allclose(result.fun, 5)


def test_ask_and_tell_is_minimize_and_refuses_the_wrong_count_without_harm():
    search = AskTell([3, 4, 5], 1, "psa", target=1e-8)
    while not search.done:
        x = search.ask()
        with pytest.raises(ValueError, match=f"values must be {len(x)} numbers"):
            search.tell(x, np.zeros(len(x) + 1))
        np.testing.assert_array_equal(search.ask(), x)
        search.tell(x, [bowl(row) for row in x])
    np.testing.assert_array_equal(search.result.x, solve(bowl, target=1e-8).x)
    with pytest.raises(RuntimeError, match="has ended"):
        search.ask()


@pytest.mark.parametrize("method", ["psa", "auto"])
@pytest.mark.parametrize("point", [1e6, 1e200, 1.001], ids=["far", "overflowing", "good"])
def test_a_point_injected_in_every_generation_does_not_stop_convergence(method, point):
    search = AskTell([3000, 4000, 5000], 1, method, target=1e-10, max_evals=20_000)
    while not search.done:
        x = search.ask()
        x[0] = point
        with np.errstate(over="ignore"):
            values = [bowl(row) for row in x]
        search.tell(x, values)
    assert search.result.success


def test_scipy_can_call_it():
    seen = []
    result = scipy.optimize.minimize(
        lambda x, shift: bowl(x - shift),
        [3, 4, 5],
        args=(1,),
        method=psajax.scipy_method,
        bounds=[(2.5, 9), (None, None), (0, None)],
        callback=lambda intermediate_result: seen.append(intermediate_result.nit),
        options={"method": "psa"},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success
    assert seen[-1] == result.nit
    np.testing.assert_allclose(result.x, [2.5, 2, 2], atol=1e-5)
    box = scipy.optimize.Bounds(2, 9)
    short = scipy.optimize.minimize(
        bowl, [3, 4, 5], method=psajax.scipy_method, bounds=box, options={"method": "psa", "maxiter": 3}
    )
    assert short.nit == 3


def test_scipys_limits_are_ceilings_and_ours_are_budgets():
    def evaluations(**options):
        return scipy.optimize.minimize(bowl, [3, 4, 5], method=psajax.scipy_method, options=options).nfev

    assert evaluations() == evaluations(maxiter=2000) == evaluations(maxfev=10**9) == evaluations(maxfev=np.inf) < 900
    assert evaluations(maxfev=50) <= 50 < 950 < evaluations(max_evals=1000)
