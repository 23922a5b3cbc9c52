"""A single run begins with the objective apart from the optimiser, and is fused once it has gone on for long."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax.batch.objective import Data
from psajax.features.objectives import Function
from psajax.functions import rastrigin
from psajax.runtime.api import request_of
from psajax.runtime.engines import devices, parts, tiers
from psajax.runtime.engines.devices import DeviceEngine
from psajax.runtime.engines.engine import Start
from psajax.runtime.engines.parts import Counters
from psajax.solve.problem import Problem


def noisy_bowl(x, key):
    return jnp.sum(x**2) + jax.random.normal(key)


def search(fun=rastrigin, method="cma", **keywords):
    return psajax.minimize(fun, [3, 4], 2, method, dtype="float64", **keywords)


def test_a_second_objective_compiles_only_itself(compiled):
    search(max_generations=3)
    for centre, fun in [(1, lambda x: jnp.sum((x - 1) ** 2)), (2, lambda x: jnp.sum((x - 2) ** 4))]:
        compiled.clear()
        np.testing.assert_allclose(search(fun).x, centre, atol=1e-5)
        assert compiled == ["jit(values)"]


def test_failed_evaluations_do_not_alarm_jaxs_search_for_nans():
    with jax.debug_nans(True):
        assert search(lambda x: jnp.where(x[0] > 3, jnp.nan, x @ x)).success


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
    apart, fused = first(early), first(early, runs=2)
    np.testing.assert_allclose(apart.mean, fused.mean[0], atol=1e-6)
    assert apart.nfev == fused.nfev[0]

    engines, last = [], 300 if "method" in job else 25
    monkeypatch.setattr(tiers, "FUSED_FROM_GENERATION", change := last // 2)
    monkeypatch.setattr(tiers, "taken_from", lambda state, real=tiers.taken_from: engines.append(state) or real(state))
    whole = first(last)
    assert engines[-1].generation[0] == change
    assert whole.nit > change + 1
    for pause in (1, change - 1, change, change + 1):
        resumed = first(last, resume=first(pause))
        np.testing.assert_equal((resumed._state, resumed.history), (whole._state, whole.history))


def test_a_callback_sees_each_generation_once_across_the_change(monkeypatch):
    seen, advance = [], DeviceEngine.advance
    monkeypatch.setattr(tiers, "FUSED_FROM_GENERATION", 5)
    monkeypatch.setattr(DeviceEngine, "advance", lambda *given: seen.append("fused") or advance(*given))
    search(max_generations=7, callback=lambda result: seen.append(result.nit))
    assert seen == [1, 2, 3, 4, 5, "fused", 6, "fused", 7]


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(
            {"method": "psa", "beta": 0.9, "alpha": 50, "max_popsize": 200, "max_generations": 8}, id="growth"
        ),
        pytest.param(
            {
                "method": "psa",
                "beta": 0.9,
                "alpha": 50,
                "max_popsize": 9,
                "max_generations": 8,
                "factorization": "low_rank",
            },
            id="one bucket, of which the usual exchange holds a part",
        ),
        pytest.param(
            {"method": "auto", "xtol": 0.3, "history": True, "max_generations": 120}, id="restarts", marks=SLOW
        ),
    ],
)
@pytest.mark.slow
def test_the_loop_of_one_run_makes_the_run_that_a_batch_does(job):
    alone, among_others = search(runs=1, **job), search(runs=2, **job)
    assert alone.popsize[0] > min(48, job.get("max_popsize", 49) - 1) or alone.restarts[0] > 1
    assert (alone.nfev[0], alone.restarts[0]) == (among_others.nfev[0], among_others.restarts[0])
    np.testing.assert_allclose(alone.mean[0], among_others.mean[0], atol=1e-7)
    if "history" in job:
        np.testing.assert_allclose(alone.history["sigma"][0], among_others.history["sigma"][0], rtol=1e-6)


def test_a_later_batch_starts_at_the_pace_of_the_one_before_unless_its_cost_may_leap(monkeypatch):
    def with_a_loop(x):
        return jax.lax.while_loop(lambda value: value > 1e9, lambda value: value / 2, rastrigin(x))

    allowed, work = [], DeviceEngine._work
    monkeypatch.setattr(devices, "ROUND_SECONDS", 1e3)
    monkeypatch.setattr(DeviceEngine, "_work", lambda *given: allowed.append(given[2]) or work(*given))
    for fun, first_calls in [(rastrigin, [20]), (with_a_loop, [0, 1])]:
        first = search(fun, runs=2, max_generations=20)
        allowed.clear()
        np.testing.assert_equal(search(fun, runs=2, max_generations=20)._state, first._state)
        assert np.minimum(allowed[:2], 20).tolist() == first_calls


def test_a_run_stops_in_time_while_its_loop_compiles(monkeypatch):
    search(max_generations=3)
    done = threading.Event()
    monkeypatch.setattr(tiers, "FUSED_FROM_GENERATION", 3)
    monkeypatch.setattr(DeviceEngine, "__init__", lambda *_: done.wait(60) and 1 / 0)
    result = search(max_time=1)
    done.set()
    assert (result.nit, result.status) == (3, psajax.Status.TIME_LIMIT)
    with pytest.raises(ZeroDivisionError) as caught:
        search()
    assert caught.value.partial_result.nit == 3


@pytest.mark.parametrize(
    ("keywords", "is_long"),
    [({"max_evals": 1e7}, True), ({"max_time": 60}, True), ({}, False), ({"max_evals": 1e4}, False)]
    + [({"max_evals": 1e7} | more, False) for more in ({"target": 0}, {"method": "psa"}, {"max_generations": 99})],
)
def test_only_a_budget_that_will_be_spent_has_its_loop_compiled_ahead(keywords, is_long):
    problem = Problem.of(request_of(rastrigin, [3, 4], 2, **keywords))
    start = Start(None, problem.params, problem.max_generations, None, None)
    assert tiers._will_be_long(problem.structure, start) == is_long


def test_a_generation_that_does_not_stand_evaluates_nothing():
    seen = []
    objective, constants = Function(lambda x: jax.debug.callback(seen.append, x) or x[0]).traced(np.ones(2, "f4"), None)
    values = jax.jit(
        functools.partial(parts.values, objective, 3, None, Data.of(constants), np.ones((9, 2), "f4"), None)
    )
    going = Counters(status=0, generation=1, evaluations=4, due=4, popsize=4)
    for change, calls in [({}, 6), ({"status": 1}, 0), ({"handover": 1}, 0), ({"due": 10, "popsize": 10}, 0)]:
        seen.clear()
        values(np.array(going._replace(**change), np.int32)).block_until_ready()
        assert len(seen) == calls
