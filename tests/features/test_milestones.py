import numpy as np
import pytest

import psajax
from psajax.functions import rastrigin, sphere

LEVELS = [1e-6, 1e9, 1.0, -1.0, 1e-3]


def first_at_or_below(values):
    return [next((i for i, value in enumerate(values, 1) if value <= level), np.inf) for level in LEVELS]


@pytest.mark.parametrize("surrogate", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_they_count_the_calls_of_fun(surrogate):
    values = []

    def fun(x):
        values.append(np.nan if len(values) % 7 == 0 else np.sum(x**2))
        return -values[-1]

    keywords = {"max_evals": 500, "maximize": True, "jit": False, "surrogate": surrogate}
    result = psajax.minimize(fun, [3, 4], 2, "cma", milestones=-np.array(LEVELS), **keywords)
    assert result.reached_at.tolist() == first_at_or_below(values)
    assert result.reached_at[1] == 2
    assert result.reached_at[0] < np.inf


@pytest.mark.slow
def test_only_feasible_points_count():
    values = []

    def fun(x):
        values.append(np.sum(x**2) if x[0] <= 0 else np.inf)
        return np.sum(x**2), x[0]

    result = psajax.minimize(fun, [3, 4], 1, "cma", constraints=True, milestones=LEVELS, max_evals=300, jit=False)
    assert result.reached_at.tolist() == first_at_or_below(values)
    assert 1 < result.reached_at[1] < np.inf


@pytest.mark.parametrize("plan", ["cpu", "accelerator"])
@pytest.mark.slow
def test_in_a_batch_each_falls_in_the_generation_that_the_history_shows(force, plan, tmp_path):
    force(plan)
    levels = np.geomspace(10, 1e-4, 6)
    keywords = {"runs": 8, "history": True, "milestones": levels, "alpha": 3, "max_popsize": 200}
    psajax.minimize(rastrigin, [3, 4], 2, "psa", max_generations=9, checkpoint=tmp_path / "run.npz", **keywords)
    result = psajax.minimize(
        rastrigin, [3, 4], 2, "psa", max_generations=40, checkpoint=tmp_path / "run.npz", **keywords
    )
    history, reached = result.history, result.reached_at[..., None]
    assert history["popsize"].max() == 200
    assert np.isfinite(reached).mean() > 0.7
    np.testing.assert_array_equal(
        reached <= history["evaluations"][:, None], history["best_f"][:, None] <= levels[:, None]
    )
    np.testing.assert_array_equal(psajax.Result.load(tmp_path / "run.npz").reached_at, result.reached_at)
    np.testing.assert_array_equal(result.to_columns()["reached_at[5]"], result.reached_at[:, 5])
    for other in (None, levels / 2):
        with pytest.raises(psajax.CheckpointError, match="milestones differs"):
            psajax.minimize(rastrigin, [3, 4], 2, "psa", resume=result, **keywords | {"milestones": other})


@pytest.mark.parametrize("milestones", [[], [[1, 2]], [np.nan], "low"])
def test_bad_milestones_are_refused(milestones):
    with pytest.raises(ValueError, match="milestones must be"):
        psajax.minimize(sphere, [3, 4], 2, milestones=milestones)
