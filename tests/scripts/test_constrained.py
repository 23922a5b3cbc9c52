import numpy as np
import optuna
import pytest


@pytest.fixture
def trials(script):
    return script("studies.constrained")


@pytest.fixture
def suites(script):
    return script("studies.problems.constrained")


def test_the_g_problems_have_their_dimensions_and_trace(suites, x64):
    import jax

    for name, dim in suites.SUITES["g"].items():
        problem = suites.load(name, 1)
        x = np.stack([problem.start] * 2)
        assert x.shape == (2, dim)
        traced = jax.eval_shape(suites.traceable(name, 1)[0], x)
        assert [each.shape for each in traced] == [each.shape for each in problem.outputs(x)], name


def test_g12_is_the_same_without_its_loop(suites):
    x = np.random.default_rng(0).uniform(0, 10, (200, 3))
    for ours, theirs in zip(suites._g12(x), suites.load("g12", 1).outputs(x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-14)


@pytest.mark.parametrize("name", ["g24", "constrained-5-f1", "mixint-5-f1"])
@pytest.mark.slow
def test_a_trial_ends_at_the_evaluation_that_decides_it(trials, name):
    needed = trials.run(trials.Trial("evolution", name, 1, 50_000))["evaluations"]
    outcomes = [trials.run(trials.Trial("evolution", name, 1, budget))["solved"] for budget in (needed - 1, needed)]
    assert outcomes == [False, True]


def test_a_low_value_outside_the_constraints_solves_nothing(trials):
    problem = trials.load("g24", 1)
    outputs = problem.outputs(np.array([[3.0, 4.0], [0.0, 0.0]]))
    assert outputs[0][0] < problem.target
    assert trials.feasible_values(outputs).tolist() == [np.inf, 0]


def test_the_samplers_are_compared_by_their_best_error_so_far(script, monkeypatch):
    study = script("studies.samplers")
    monkeypatch.setattr(study, "MARKS", (50, 60, 70))
    studies, create = [], optuna.create_study
    monkeypatch.setattr(optuna, "create_study", lambda **given: studies.append(create(**given)) or studies[-1])
    trial = study.Trial("tpe", 1, 1, variant="both")
    theirs = trial._asdict() | study.run(trial)
    values = [trial.value for trial in studies[0].trials]
    assert theirs["errors"] == [min(values[:mark]) for mark in study.MARKS]
    assert 0 < min(values) < values[-1] < 1000
    ours = theirs | {"algorithm": "psajax", "errors": np.multiply(theirs["errors"], [2, 1, 0.5])}
    assert [row["ahead on"] for row in study.summary([ours, theirs]) if row["sampler"] == "tpe"] == [1, 0, 0]
