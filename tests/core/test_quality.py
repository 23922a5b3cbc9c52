"""Success rates and costs against those of an independent NumPy implementation of the equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import Status, functions
from psajax.paper.lab import BENCHMARKS

NAMES = ("rastrigin", "schaffer", "sphere", "ellipsoid")
# (share solved, median evaluations of the solved), for the original and the reformulated correction
REFERENCE = {
    ("rastrigin", 2): ((0.64, 1300), (0.07, 370)),
    ("rastrigin", 10): ((0.74, 27_000), (0, None)),
    ("schaffer", 2): ((0.96, 2200), (0.22, 1460)),
    ("schaffer", 10): ((0.93, 26_000), (0, None)),
    ("sphere", 10): ((1, 3830), (1, 2780)),
    ("ellipsoid", 10): ((1, 8980), (1, 8070)),
}


def any_function(x, which):
    return jax.lax.switch(which, [getattr(functions, name) for name in NAMES], x)


@pytest.mark.parametrize(("name", "dim"), REFERENCE)
@pytest.mark.slow
def test_one_search_succeeds_as_often_and_costs_as_much_as_the_reference(x64, name, dim):
    runs, benchmark, es = 1024 if dim == 2 else 48, BENCHMARKS[name], psajax.PSACMAES(dim)
    means = np.random.default_rng(0).uniform(*benchmark.start, (runs, dim))
    keys, which = jax.random.split(jax.random.key(0), runs), jnp.int32(NAMES.index(name))
    first = jax.vmap(lambda key, mean: es.init(key, mean, benchmark.sigma0))(keys, means)
    for rule, (share, cost) in zip(
        (psajax.Params.original, psajax.Params.reformulated), REFERENCE[name, dim], strict=True
    ):
        state = run_all(es, first, which, rule(target=1e-8, max_evals=40_000 * dim))
        solved = np.asarray(state.status == Status.TARGET)
        # Three standard errors of the difference, taking the reference as 200 runs and its 0 or 1 as off by 0.01.
        assert solved.mean() == pytest.approx(
            share, abs=3 * np.sqrt(max(share * (1 - share), 0.01) * (1 / runs + 1 / 200))
        )
        if cost:
            assert np.median(state.evaluations[solved]) == pytest.approx(cost, rel=0.15)


@jax.jit(static_argnums=0)
def run_all(es, states, which, params):
    return jax.vmap(lambda state: es.run(state, lambda x: any_function(x, which), params))(states)


@pytest.mark.slow
def test_float32_solves_a_rotated_ellipsoid_of_condition_a_million():
    result = psajax.minimize(functions.ellipsoid, np.full(10, 3), 2, "psa", target=1e-8)
    assert result.success
    assert result.x.dtype == np.float32


@pytest.mark.slow
def test_the_diagonal_mode_learns_a_scaling():
    scales = np.geomspace(1, 1e3, 100)
    result = psajax.minimize(
        lambda x: jnp.sum((scales * x) ** 2),
        np.ones(100),
        1,
        "psa",
        factorization="diagonal",
        target=1e-8,
        history=True,
    )
    assert result.success
    assert result.history["popsize"].max() > 2 * result.history["popsize"][0]
    assert np.corrcoef(np.log(result.history["axes"][-1]), np.log(scales))[0, 1] < -0.95


@pytest.mark.slow
def test_twenty_thousand_dimensions_fit_and_descend():
    assert psajax.PSACMAES(20_000, factorization="diagonal").max_popsize * 20_000 <= 2**24
    result = psajax.minimize(
        functions.sphere, np.ones(20_000), 0.05, "psa", factorization="diagonal", max_generations=30
    )
    assert np.sum(result.mean**2) < 19_700
