import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.features.surrogate.stage import Surrogate
from psajax.kernels import spline
from psajax.runtime.api import request_of
from psajax.solve.problem import Problem

CALL = {"x0": [3, 4], "sigma0": 2, "max_popsize": 48}


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_the_model_fits_a_quadratic_and_its_newton_step_is_that_of_its_derivatives(x64):
    random = np.random.default_rng(0)
    points, root, axes = random.normal(size=(30, 3)), random.normal(size=(3, 3)), np.linalg.qr(random.random((3, 3)))[0]
    values = np.sum(((points - 0.5) @ root) ** 2, axis=1)
    model = jax.jit(spline.fit)(points, np.where(np.arange(30) % 5, values, np.inf), axes)
    np.testing.assert_allclose(spline.values_at(model, points), values, rtol=1e-3)

    model = jax.jit(spline.fit)(points, np.sum(np.cosh(points), axis=1), axes)
    value, at = (lambda x: spline.values_at(model, x[None])[0]), model.centre + 1e-6
    step = np.linalg.solve(jax.jit(jax.hessian(value))(at), jax.jit(jax.grad(value))(at))
    np.testing.assert_allclose(jax.jit(spline.newton_point)(model, 9.0), at - step, atol=1e-4)
    assert np.linalg.norm(jax.jit(spline.newton_point)(model, 0.01) - model.centre) <= 0.01


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"jit": False}, True),
        ({}, False),
        ({"surrogate": True, "method": "psa"}, True),
        *(
            ({"jit": False} | other, False)
            for other in (
                {"vectorized": True},
                {"workers": 2},
                {"noisy": True},
                {"method": "psa"},
                {"surrogate": False},
                {"x0": np.zeros(21)},
                {"popsize": 5000},
            )
        ),
    ],
)
def test_it_is_on_by_default_only_where_points_go_one_at_a_time(keywords, expected):
    request = request_of(rosenbrock, **{"x0": [3, 4], "sigma0": 1} | keywords)
    assert (Surrogate() in Problem.of(request).structure.stages) is expected


@pytest.mark.parametrize("keywords", [{"surrogate": "yes"}, {"surrogate": True, "x0": np.zeros(101)}])
def test_a_surrogate_that_cannot_be_is_refused(keywords):
    with pytest.raises(ValueError, match="surrogate"):
        psajax.minimize(rosenbrock, **CALL | keywords)


@pytest.mark.slow
def test_it_halves_the_calls_and_reports_only_true_ones():
    costs = {None: 0, False: 0}
    for seed in range(5):
        for surrogate in costs:
            seen = []
            result = psajax.minimize(
                lambda x, seen=seen: seen.append((rosenbrock(x), x.tolist())) or seen[-1][0],
                **CALL,
                jit=False,
                seed=seed,
                target=1e-8,
                surrogate=surrogate,
            )
            assert (result.success, result.nfev, (result.fun, result.x.tolist())) == (True, len(seen), min(seen))
            costs[surrogate] += result.nfev
    assert costs[None] < costs[False] / 2


@pytest.mark.slow
def test_it_steps_aside_under_noise_and_survives_failed_evaluations():
    random = np.random.default_rng(0)
    noise = psajax.minimize(lambda x: random.normal(), **CALL, jit=False, max_generations=25)
    assert noise.nfev > 0.8 * 25 * 6
    patchy = psajax.minimize(lambda x: np.nan if x[0] < 1 else x @ x, **CALL, jit=False, max_evals=3000)
    assert patchy.fun == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_searches_that_it_does_not_assist_go_on_beside_it(x64):
    for largest in (6, 48):
        call = CALL | {"max_popsize": largest, "runs": 3, "surrogate": True, "max_evals": 30_000, "target": 1e-8}
        result = psajax.minimize(psajax.functions.rastrigin, **call, history=True)
        assert result.success.all()
        assert result.restarts.max() > 1
        assert np.isfinite(result.history["generation_best"][result.history["popsize"] > 0]).all()


@pytest.mark.slow
def test_a_batch_calls_the_objective_for_few_more_rows_than_it_counts(force):
    force("accelerator")
    calls = []

    def on_host(x):
        calls.append(x.size // 2)
        return np.asarray(x)[..., 0] * 0

    def fun(x, centre):
        counted = jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="broadcast_all")
        return jnp.sum(jnp.cosh(x - centre) - 1) + counted

    centres = np.linspace(-2, 2, 5)
    result = psajax.minimize(fun, **CALL, runs=5, run_args=(centres,), surrogate=True, target=1e-6)
    np.testing.assert_allclose(result.x, np.c_[centres, centres], atol=2e-3)
    assert result.nfev.sum() <= sum(calls) < 1.4 * result.nfev.sum() < 5 * 100


@pytest.mark.slow
def test_ask_and_tell_gives_the_run_of_minimize_and_takes_other_points():
    search = psajax.AskTell(**CALL, surrogate=True, max_evals=600)
    while not search.done:
        x = search.ask()
        search.tell(x, [rosenbrock(row) for row in x])
    chex.assert_trees_all_equal(
        search.result._state, psajax.minimize(rosenbrock, **CALL, jit=False, max_evals=600)._state
    )

    search = psajax.AskTell(**CALL, surrogate=True, max_evals=150)
    while not search.done:
        x = search.ask().round(3)
        search.tell(x, np.sum((x - 0.25) ** 2, axis=1))
    assert search.result.x.tolist() == [0.25, 0.25]


@pytest.mark.parametrize("first", [True, False])
def test_a_search_may_gain_or_lose_its_surrogate_when_it_resumes(first):
    call = CALL | {"fun": rosenbrock, "jit": False, "target": 1e-8}
    begun = psajax.minimize(**call, surrogate=first, max_evals=60)
    assert psajax.minimize(**call, surrogate=not first, resume=begun, max_evals=3000).success
