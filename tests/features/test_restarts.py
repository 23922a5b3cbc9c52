import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, Params, Status
from psajax.features.restarts.kind import Role
from psajax.features.restarts.state import progress_of, restarts_of
from psajax.functions import rastrigin, sector_sphere, sphere

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_each_run_restarts_on_its_own_schedule_and_the_target_only_stops_it():
    call = {"fun": rastrigin, "x0": [3, 4], "sigma0": 2, "runs": 8, "max_evals": 30_000}
    solved = psajax.minimize(**call, target=1e-8, history=True)
    assert solved.success.all()
    assert len(set(solved.restarts)) > 1
    free = psajax.minimize(**call, history=True)
    generations = solved.nit.min()
    np.testing.assert_array_equal(solved.history["mean"][:, :generations], free.history["mean"][:, :generations])
    assert (free.nfev <= 30_000).all()
    np.testing.assert_allclose(free.mean, 0, atol=1e-6)


@pytest.mark.slow
def test_the_staged_scheme_is_cma_then_psa_from_its_optimum_then_narrow_psa():
    es = PSACMAES(2, 48, restarts="staged")
    state, firsts = es.init(jax.random.key(0), [3, 4], 2), []
    while len(firsts) < 12:
        searches = restarts_of(state).counts.searches
        assert searches > 1 or (state.popsize == 6 and progress_of(state.search).role == Role.LOCAL)
        state, _ = es.step(state, rastrigin, Params.original())
        if restarts_of(state).counts.searches > searches:
            firsts.append(state)
    np.testing.assert_array_equal(firsts[0].mean, firsts[0].best_x)
    assert firsts[0].sigma == 2
    assert all(progress_of(state.search).role == Role.GLOBAL for state in firsts)
    narrow = [float(state.sigma) for state in firsts[1:]]
    assert 0.02 <= min(narrow) < 0.2 < max(narrow) < 2


@pytest.mark.slow
def test_auto_solves_the_sector_sphere_in_44_dimensions():
    assert psajax.minimize(sector_sphere, np.ones(44), 1, target=1e-6, max_evals=1e6).success


@pytest.mark.slow
def test_a_population_that_grows_without_progress_is_caught():
    es = PSACMAES(2, 48, restarts="plain")
    state = es.init(jax.random.key(0), [0, 0], 1)
    state = es.run(state, lambda x, key: jax.random.normal(key), Params.original(), 500, noisy=True)
    assert restarts_of(state).counts.searches > 1
    assert state.status == Status.RUNNING


@pytest.mark.slow
def test_under_noise_the_mean_keeps_improving_where_a_fixed_population_stalls():
    def error(method, budget):
        noisy = lambda x, key: sphere(x) + jax.random.normal(key)  # noqa: E731
        result = psajax.minimize(noisy, jnp.full(5, 3), 2, method, runs=9, noisy=True, max_evals=budget)
        return np.median(np.sum(result.mean**2, axis=1))

    early, late = error("auto", 3e3), error("auto", 3e5)
    assert late < early / 4
    assert late < error("cma", 3e5) / 10
