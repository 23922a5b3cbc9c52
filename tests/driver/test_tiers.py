"""A single run begins with the objective apart from the optimiser, and is fused once it has gone on for long."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.driver.engines import tiers
from psajax.functions import rastrigin


def noisy_bowl(x, key):
    return jnp.sum(x**2) + jax.random.normal(key)


def search(fun=rastrigin, method="cma", **keywords):
    return psajax.minimize(fun, [3, 4], 2, method, dtype="float64", **keywords)


def test_a_second_objective_compiles_only_itself(compiled):
    search(max_generations=3)
    for centre, fun in [(1, lambda x: jnp.sum((x - 1) ** 2)), (2, lambda x: jnp.sum((x - 2) ** 4))]:
        compiled.clear()
        np.testing.assert_allclose(search(fun).x, centre, atol=1e-5)
        assert compiled == ["jit(_values)"]


SLOW = pytest.mark.slow
JOBS = [
    pytest.param({}, id="plain"),
    pytest.param({"method": "auto", "lower": -3, "history": True}, id="restarts", marks=SLOW),
    pytest.param({"fun": noisy_bowl, "method": "psa", "noisy": True, "max_popsize": 63}, id="noise", marks=SLOW),
    pytest.param({"surrogate": True}, id="surrogate", marks=SLOW),
    pytest.param(
        {"fun": lambda x: (rastrigin(x), 1 - x[0]), "constraints": True, "integrality": [0, 1]}, id="mixed", marks=SLOW
    ),
]


@pytest.mark.parametrize("job", JOBS)
def test_the_tiers_make_one_run_and_it_resumes_bit_for_bit_across_the_change(monkeypatch, job):
    def first(generations, **more):
        return search(max_generations=generations, **job, **more)

    early = 8 if "surrogate" in job else 20  # a fit magnifies rounding
    apart, fused = first(early), first(early, runs=1)
    np.testing.assert_allclose(apart.mean, fused.mean[0], atol=1e-6)
    assert apart.nfev == fused.nfev[0]

    engines, last = [], 300 if "method" in job else 25
    monkeypatch.setattr(tiers, "FUSED_FROM_GENERATION", change := last // 2)
    monkeypatch.setattr(tiers, "taken_from", lambda state, real=tiers.taken_from: engines.append(state) or real(state))
    whole = first(last)
    assert [state.generation[0] for state in engines] == [change]
    assert whole.nit > change + 1
    for pause in (1, change - 1, change, change + 1):
        resumed = first(last, resume=first(pause))
        np.testing.assert_equal((resumed._state, resumed.history), (whole._state, whole.history))


def test_many_evaluations_also_end_the_first_tier(monkeypatch):
    seen, fused = [], psajax.driver.solve.DeviceEngine
    monkeypatch.setattr(tiers, "_FUSED_FROM_COORDINATES", 2 * 6 * 5)
    monkeypatch.setattr(psajax.driver.solve, "DeviceEngine", lambda *given: seen.append("fused") or fused(*given))
    search(max_generations=7, callback=lambda result: seen.append(result.nit))
    assert seen == [1, 2, 3, 4, 5, "fused", 6, 7]
