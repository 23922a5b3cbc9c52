import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import psajax
from psajax.runtime.api import request_of
from psajax.runtime.starts import first_state
from psajax.solve.problem import Problem

OPTIMUM = {"rate": 1e-6, "shift": -2.0, "size": np.array([3e4, 0.5])}
START = {"rate": 1.0, "shift": 0.0, "size": np.ones(2)}
LOGS = {"rate": True, "shift": False, "size": True}


def misfit(p, xp=jnp):
    decades = xp.log10(p["rate"] / OPTIMUM["rate"]) ** 2 + xp.sum(xp.log10(p["size"] / OPTIMUM["size"]) ** 2)
    return decades + (p["shift"] - OPTIMUM["shift"]) ** 2


def problem(*arguments, **keywords):
    return Problem.of(request_of(jnp.sum, *arguments, **keywords))


def test_sigma0_and_bounds_are_in_the_callers_terms():
    starts = psajax.per_run([[1.0, 5.0, 7.0], [100.0, 5.0, 7.0]])
    given = problem(starts, 9.0, "cma", 2, log_scale=[True, False, True], lower=[0.1, 0, 7], upper=[1e9, None, 7])
    state = first_state(given, np.arange(2))
    np.testing.assert_allclose(given.space.complete(np.asarray(state.best_x)), starts.values, rtol=1e-6)
    np.testing.assert_allclose(state.x_scale, [[np.log(10), 9], [np.log(1.09), 9]], rtol=1e-5)
    suggested = first_state(problem([1.0], None, "cma", log_scale=True, bounds=(1e-2, 1e6)), np.arange(1))
    np.testing.assert_allclose(suggested.x_scale, np.log(100), rtol=1e-6)
    swept = first_state(
        Problem.of(request_of(jnp.sum, [2.0], None, "cma", log_scale=True).replace(grid={"sigma0": [2.0, 6.0]})),
        np.arange(2),
    )
    np.testing.assert_allclose(swept.x_scale[:, 0], np.log([2, 4]), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_point_is_rounded_out_of_its_bounds(dtype):
    lower = 10 ** np.random.default_rng(0).uniform(-30, 30, 500)
    upper = 3 * lower
    with jax.enable_x64(dtype == "float64"):
        space = problem(upper, upper, "cma", log_scale=True, lower=lower, upper=upper, dtype=dtype).space
        sides = np.stack(space.bounds())
        for points in (space.complete(sides), np.asarray(jax.jit(space.complete)(sides))):
            assert ((points >= lower) & (points <= upper)).all()
            np.testing.assert_allclose(points, [lower, upper], rtol=500 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": START | {"size": np.array([1, -2.0])}}, r"x0\['size'\]\[1\] is -2, but log_scale"),
        ({"lower": {"rate": -1, "shift": 0, "size": None}}, r"lower\['rate'\] is -1, .* positive bound or None"),
        ({"upper": {"rate": 1, "shift": 0, "size": -1}}, r"upper\['size'\]\[0\] is -1"),
        ({"inject": START | {"rate": 0.0}}, r"inject\['rate'\] is 0"),
        ({"integrality": LOGS}, r"x0\['rate'\] is both in integrality and in log_scale"),
        ({"log_scale": np.array([0, 2, 3, 1])}, "log_scale must hold True or False"),
    ],
)
def test_what_has_no_logarithm_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        psajax.minimize(misfit, **{"x0": START, "sigma0": 9.0, "log_scale": LOGS} | keywords)


@pytest.mark.slow
def test_a_search_over_decades_reports_resumes_and_polishes_in_the_callers_terms():
    def search(**keywords):
        return psajax.minimize(misfit, START, 9.0, "cma", **{"log_scale": LOGS, "history": True} | keywords)

    early = search(max_generations=5)
    result = search(target=1e-8, resume=early)
    assert result.success
    assert result.nfev < 1500
    for found in (result.x, result.mean, search(max_generations=5, polish=optax.lbfgs()).x):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-3), found, OPTIMUM)
    np.testing.assert_allclose(result.history["mean"][:5], early.history["mean"], rtol=1e-6)
    np.testing.assert_allclose(result.history["mean"][-1], [1e-6, -2, 3e4, 0.5], rtol=2e-3)
    with pytest.raises(psajax.CheckpointError):
        search(resume=early, log_scale=None)


@pytest.mark.slow
def test_ask_and_tell_make_the_run_of_minimize():
    settings = {"log_scale": LOGS, "max_generations": 30}
    expected = psajax.minimize(lambda p: misfit(p, np), START, 9.0, "cma", jit=False, **settings)
    search = psajax.AskTell(START, 9.0, "cma", **settings)
    while not search.done:
        x = search.ask()
        search.tell(x, [misfit({name: leaf[i] for name, leaf in x.items()}, np) for i in range(len(x["rate"]))])
    assert search.result.fun == expected.fun < misfit(START, np) / 2


@pytest.mark.slow
def test_random_restarts_are_drawn_in_the_callers_terms():
    seen = []

    def level(x):
        seen.append(x[0])
        return 0.0

    def start(key):
        return 1e-9 * (1 + jax.random.uniform(key, (1,)))

    result = psajax.minimize(level, start, 1e-20, "cma", restarts=True, jit=False, log_scale=True, max_evals=400)
    assert result.restarts > 1
    assert 0.5e-9 < min(seen) < max(seen) < 4e-9
