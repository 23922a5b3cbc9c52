"""The accelerator's plan, run on the CPU: the same results, and the counts that matter on a GPU."""

import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import psajax
from psajax import PSACMAES, Params, Status
from psajax.batch import loop
from psajax.batch.objective import Data
from psajax.batch.plans import choice, slabs
from psajax.compiler import jaxprs
from psajax.features.objectives import Function
from psajax.features.recipe import checked_structure
from psajax.functions import rastrigin
from psajax.paper import lab
from psajax.runtime import context
from psajax.runtime.engines import devices
from psajax.solve.inputs import methods


def calls_of_a_generation(structure, popsize):
    """Return the rows of each slab that the plan evaluates for these populations, which are 0 for a finished run."""
    shapes = slabs.shapes(structure, len(popsize))
    slab = shapes[int(choose_shape(shapes, popsize))]
    ends, start, calls = np.cumsum(slab.tiles_of(popsize)), 0, []
    while start < ends[-1]:
        start = int(slabs.end_of_slab(slab, ends, start))
        calls.append(slab.rows)
    return calls


choose_shape = jax.jit(slabs.choose_shape, static_argnums=0)


def on_both_plans(force, work):
    results = []
    for plan in choice.PLANS:
        force(plan)
        results.append(work())
    return results


@pytest.mark.slow
def test_a_batch_with_everything_on_makes_the_same_runs(force, x64):
    def fun(x, key, shift):
        value = jnp.round(rastrigin(x - shift) + jax.random.normal(key))  # ties
        return jnp.where(x[0] > 4, jnp.nan, value)

    def search():
        call = {"runs": 9, "run_args": (np.linspace(0, 1, 9),), "noisy": True, "bounds": (-5, 5), "inject": [1, 1, 1]}
        result = psajax.minimize(fun, [3, 3, 3], 2, max_popsize=21, max_evals=2500, history=True, **call)
        assert result.restarts.any()
        assert len(np.unique(result.nit)) > 1
        return result._state, np.nan_to_num(result.history["axes"])

    chex.assert_trees_all_close(*on_both_plans(force, search), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_history_above_a_gpus_batched_svd_and_donated_states_change_nothing(force, monkeypatch, x64):
    earlier, work = [], devices.DeviceEngine._work
    monkeypatch.setattr(devices.DeviceEngine, "_work", lambda *given: earlier.append(given[1].state) or work(*given))

    def search():
        result = psajax.minimize(rastrigin, np.ones(33), 1, "cma", runs=2, max_generations=20, history=True)
        return result.history["axes"], earlier[-1].search.covariance.factor.is_deleted()

    (axes, was_donated), (same_axes, is_donated) = on_both_plans(force, search)
    np.testing.assert_allclose(same_axes, axes, rtol=1e-9)
    assert (was_donated, is_donated) == (False, True)


@pytest.mark.slow
def test_the_papers_redraws_are_the_same(force, monkeypatch):
    monkeypatch.setattr(methods, "checked_structure", lambda dim, *_, **__: checked_structure(dim, 6))
    cells = [lab.Cell(lab.EQUATIONS["printed"], "original", redraws=most) for most in (0, 3, 200)]

    def study():
        history = lab.Lab(runs=4).run(lab.BENCHMARKS["schaffer"], cells, 6).history
        return history["drawn"], history["mean"]

    in_turn, at_once = on_both_plans(force, study)
    chex.assert_trees_all_close(in_turn, at_once, rtol=1e-9, atol=1e-11)  # a mean near 0 is a difference of large ones
    assert in_turn[0][0].max() == 36 < in_turn[0][1].max() < in_turn[0][2].max()


@pytest.mark.slow
def test_slabs_give_the_cpus_step_and_no_slab_is_needed_until_a_population_grows(force, x64):
    es, calls = PSACMAES(2, 40), []
    sizes = np.random.default_rng(0).choice([0, 6, 6, 7, 13, 40], 12).astype(np.int32)

    def counted(x):
        first = x[0].astype(jnp.float32)
        return rastrigin(x) + 0 * jax.pure_callback(
            lambda v: calls.append(v.size) or v, first, first, vmap_method="expand_dims"
        )

    states = jax.vmap(lambda key: es.init(key, [3, 4], 2))(jax.random.split(jax.random.key(0), len(sizes)))
    states = states._replace(search=states.search._replace(popsize=np.maximum(sizes, 6), size=np.maximum(sizes, 6.0)))
    states = states._replace(status=np.where(sizes, 0, Status.XTOL).astype(np.int32))

    def step():
        calls.clear()
        return jax.block_until_ready(
            jax.jit(jax.vmap(lambda state: es.step(state, counted, Params.original())[0]))(states)
        )

    chex.assert_trees_all_close(*on_both_plans(force, step), rtol=1e-9, atol=1e-12)
    assert calls == calls_of_a_generation(checked_structure(2, 40), sizes)
    assert len(calls) > 1
    states = states._replace(search=states.search._replace(popsize=np.full(12, 6, np.int32), size=np.full(12, 6.0)))
    chex.assert_trees_all_close(*on_both_plans(force, step), rtol=1e-9, atol=1e-12)
    assert calls == [12 * 6]


def test_a_run_that_ended_with_a_large_population_changes_nothing_for_those_beside_it(x64):
    es = PSACMAES(2, 100)
    states = jax.vmap(lambda key: es.init(key, [3, 4], 2))(jax.random.split(jax.random.key(0), 16))
    step, ended = jax.jit(jax.vmap(lambda state: es.step(state, rastrigin, Params.original())[0])), np.arange(16) == 15

    def beside(last_size):
        sizes = np.where(ended, last_size, 48).astype(np.int32)  # 48 fills the first bucket
        search = states.search._replace(popsize=sizes, size=sizes.astype(float))
        return step(states._replace(search=search, status=np.where(ended, Status.XTOL, 0).astype(np.int32))).mean

    np.testing.assert_array_equal(beside(100), beside(6))


@pytest.mark.parametrize("dim", [2, 10, 50])
@pytest.mark.parametrize("runs", [1, 16, 1000, 100_000])
def test_few_calls_and_few_masked_rows_for_populations_that_grow_and_runs_that_end(dim, runs):
    structure, random = checked_structure(dim), np.random.default_rng(0)
    lanes = choice.ACCELERATOR.block_lanes(structure, runs)
    growth = np.cumsum(random.normal(0.12, 0.3, (lanes, 30)), axis=1)
    popsizes = np.clip(structure.min_popsize * np.exp(growth), structure.min_popsize, structure.max_popsize)
    popsizes = np.where(np.arange(30) < random.integers(15, 40, (lanes, 1)), popsizes, 0).astype(np.int32)
    generations = [calls_of_a_generation(structure, popsize) for popsize in popsizes.T if popsize.any()]
    assert np.mean([sum(rows < 2**17 for rows in calls) for calls in generations]) <= 4
    assert sum(map(sum, generations)) / popsizes.sum(dtype=np.int64) <= (4 if runs < 100 else 2.5)


def decisions(jaxpr):
    """For each path to the innermost, the loops of unknown length and the branches on the way."""
    paths = [()]
    for equation in jaxpr.eqns:
        own = (equation.primitive.name,) if equation.primitive.name in ("while", "cond") else ()
        paths += [own + path for inner in jaxprs.nested(equation) for path in decisions(inner)]
    return paths


@pytest.mark.parametrize("job", ["auto", "paper", "pinned"])
def test_a_generation_decides_only_on_its_slabs_and_on_the_loops_within_one(monkeypatch, job):
    structure = checked_structure(12, 11 if job == "pinned" else 60, active=True, restarts="auto")
    first = jax.vmap(PSACMAES(12, structure.max_popsize, restarts="auto").init, (0, None, None))
    states = jax.eval_shape(lambda: first(jax.random.split(jax.random.key(0), 3), np.ones(12), 1))
    if job == "paper":
        monkeypatch.setattr(methods, "checked_structure", lambda dim, *_, **__: checked_structure(dim, 60))
        study, cells = lab.Lab(dim=12, runs=3, dtype="float32"), [lab.Cell(lab.EQUATIONS["printed"], "original")]
        experiment = lab.Experiment(study, study.benchmarks[0], cells, plan=choice.ACCELERATOR)
        structure, states = experiment.problem.structure, experiment.first_state(experiment.problem, np.arange(3))
    objective, constants = Function(rastrigin).traced(np.ones(12, np.float32), None)
    segment = inspect.unwrap(devices.segment)  # its guard for CPUs is a branch that lowering removes
    jaxpr = jax.make_jaxpr(segment, range(6))(
        choice.ACCELERATOR,
        structure,
        objective,
        None,
        0,
        loop.run_lanes,
        states,
        Params.original(alpha=np.ones(3)),
        Data.of(constants),
        (1, 1.0, 1),
    )
    deepest = ("while",) if job == "pinned" else ("while", "cond", "while", "while")
    assert set(decisions(jaxpr)) == {deepest[:depth] for depth in range(len(deepest) + 1)}


def test_the_device_decides_the_plan(force):
    force(None)
    es = PSACMAES(8, 10)
    step = jax.jit(lambda state: es.step(state, rastrigin, Params.original())[0].mean)
    state = es.init(jax.random.key(0), np.ones(8), 1)

    def loops(platform):
        """Only a CPU factorises in a loop."""
        return len(re.findall("stablehlo.while", step.trace(state).lower(lowering_platforms=(platform,)).as_text()))

    assert (loops("cpu"), loops("cuda")) == (1, 0)
    both = jax.export.export(step, platforms=["cpu", "cuda"])(state)
    np.testing.assert_allclose(both.call(state), step(state), rtol=1e-6)
    for device in ("cpu", jax.devices()[0]):
        with jax.default_device(device):
            assert context.devices_for(on_host=False) == jax.devices()[:1]


@pytest.mark.slow
def test_the_variable_forces_a_plan(python):
    check = "from psajax.batch.plans import choice; assert choice.plan_for('cpu') is choice.ACCELERATOR"
    assert python("-c", check, PSAJAX_PLAN="accelerator").returncode == 0
    assert "unknown PSAJAX_PLAN 'gpu'" in python("-c", check, check=False, PSAJAX_PLAN="gpu").stderr
