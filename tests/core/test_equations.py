import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from psajax import PSACMAES, Branch, Params
from psajax.core.constants import _exact_progress, constant_table
from psajax.covariance import FORMS

pytestmark = pytest.mark.usefixtures("x64")
TRAJECTORIES = json.loads((Path(__file__).parents[1] / "data" / "step_vectors.json").read_text())
RULES = {
    "original": lambda *_: Params.original(),
    "reformulated": Params.reformulated,
    "scaled": lambda kappa, _: Params.scaled(kappa),
    "none": lambda *_: Params.uncorrected(),
}


def told(es, state, x, fitness, params):
    population = es.ask(state)
    rows = np.array(population.x)
    rows[: len(x)] = x
    return es.tell(state, population._replace(x=rows), np.pad(fitness, (0, len(rows) - len(x))), params)


@pytest.mark.parametrize("plan", ["cpu", pytest.param("accelerator", marks=pytest.mark.slow)])
def test_the_reference_trajectories_are_matched(force, plan):
    force(plan)
    for trajectory in TRAJECTORIES:
        follow(trajectory)


def follow(trajectory):
    dim, params = (
        len(trajectory["mean"]),
        RULES[trajectory["correction"]](trajectory["kappa"], trajectory["significance"]),
    )
    es, default = PSACMAES(dim, factorization="symmetric"), PSACMAES(dim)
    state = es.init(jax.random.key(0), trajectory["mean"], trajectory["sigma"])
    for generation in trajectory["generations"]:
        assert es.ask(state).mask.sum() == len(generation["x"])
        lower, lower_info = told(default, as_cholesky(state), generation["x"], generation["fitness"], params)
        state, info = told(es, state, generation["x"], generation["fitness"], params)
        assert_matches(state, info, generation["after"])
        np.testing.assert_allclose(state.search.p_sigma, generation["after"]["p_sigma"], rtol=1e-9, atol=1e-12)
        assert_matches(lower, lower_info, generation["after"])
        assert not np.triu(lower.search.covariance.factor, 1).any()


def as_cholesky(state):
    """The same search. The two factors whiten alike up to a rotation, which the paths undergo."""
    search, lower = state.search, np.linalg.cholesky(state.cov)
    turn = np.linalg.solve(lower, search.covariance.factor)
    paths = {name: turn @ getattr(search, name) for name in ("p_sigma", "p_c", "p_theta_mean")}
    covariance = FORMS["cholesky"](lower)
    return state._replace(
        search=search._replace(covariance=covariance, p_theta_cov=turn @ search.p_theta_cov @ turn.T, **paths)
    )


def assert_matches(state, info, expected):
    ours = {
        "mean": state.mean,
        "sigma": state.sigma,
        "cov": state.cov,
        "lam": info.size,
        "popsize": state.popsize,
        "p_c": state.search.covariance.factor @ state.search.p_c,
        "p_theta_squared": info.p_theta_squared,
    }
    for name, value in ours.items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(info.p_sigma_norm, np.linalg.norm(expected["p_sigma"]), rtol=1e-9)
    assert Branch(int(info.branch)).name.lower() == expected["branch"]


@pytest.mark.parametrize("fitness", [[1, 1, 1, 2, 3, 4], [0, 1, 2, 2, 2, 5], [0, np.nan, np.inf, np.nan, 1, np.inf]])
def test_tied_values_share_their_weights_and_failures_rank_last(fitness):
    es, x = PSACMAES(2), np.random.default_rng(0).normal(size=(6, 2))
    state, _ = told(es, es.init(jax.random.key(0), [0, 0], 1), x, np.array(fitness, float), Params.original())
    by_rank = np.maximum(np.log(3.5 / np.arange(1, 7)), 0)
    values = np.where(np.isnan(fitness), np.inf, fitness)
    weights = np.array([by_rank[np.sort(values) == value].mean() for value in values]) / by_rank.sum()
    np.testing.assert_allclose(state.mean, weights @ x, rtol=1e-12)
    assert state.best_f == values.min()


def test_kappa_zero_means_no_correction():
    es, first = PSACMAES(2), TRAJECTORIES[0]["generations"][0]
    state = es.init(jax.random.key(0), [3, 4], 2)
    for params in (Params.scaled(0), Params.reformulated(0)):
        _, info = told(es, state, first["x"], first["fitness"], params)
        assert info.sigma_after == info.sigma_before > 0


def test_constants_agree_with_their_definitions_up_to_the_largest_population():
    table = constant_table(10, 10, 5120, FORMS["cholesky"])
    for size in (10, 11, 100, 1033, 1034, 1035, 2999, 5120):
        weights = np.log((size + 1) / 2 / np.arange(1, size // 2 + 1))
        weights /= weights.sum()
        ours = [column[size - 10] for column in (table.mu_w, table.weight_cubes, table.progress)]
        np.testing.assert_allclose(ours, [1 / (weights**2).sum(), (weights**3).sum(), _exact_progress(size)], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"active": True}, {"factorization": "diagonal"}], ids=str)
@pytest.mark.slow
def test_the_path_has_unit_length_under_random_selection(options):
    es = PSACMAES(10, 11, **options)

    def lengths(key):
        def step(state, _):
            state, info = es.step(state, lambda x, key: jax.random.normal(key), Params.uncorrected(), noisy=True)
            return state, info.p_theta_squared

        return jax.lax.scan(step, es.init(key, jnp.zeros(10), 1), length=40)[1][10:]

    assert jax.jit(jax.vmap(lengths))(jax.random.split(jax.random.key(0), 64)).mean() == pytest.approx(1, abs=0.07)
