"""Compare psajax's sampler with Optuna's own on mixed spaces.

A problem is a BBOB function in 8 dimensions, of which 4 are floats and the others integers or shuffled categories.
"""

import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import psajax
from psajax.tables import Row, grouped
from studies.study import Study
from studies.trials import Trial

SPACES = {"integers": (4, 0), "categories": (0, 4), "both": (2, 2)}  # the numbers of integers and of categories
MARKS = (100, 300, 1000)  # the numbers of evaluations at which the error and the time are read
_FLOATS, _WHOLE_NUMBERS, _CATEGORIES, _SOLVED = 4, 21, 5, 1e-8


def _sampler(name: str, seed: int) -> Any:
    from optuna import samplers

    if name == "cmaes":
        return samplers.CmaEsSampler(seed=seed, with_margin=True, warn_independent_sampling=False)
    return (psajax.optuna.Sampler if name == "psajax" else samplers.TPESampler)(seed=seed)


def run(trial: Trial) -> Row:
    """Run one Optuna study on the space that `trial.variant` names."""
    import ioh
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    integers, categories = SPACES[trial.variant]
    problem: Any = ioh.get_problem(trial.problem, trial.seed, _FLOATS + integers + categories, ioh.ProblemClass.BBOB)
    random, grids = np.random.default_rng([trial.problem, trial.seed]), []
    sizes = [_WHOLE_NUMBERS] * integers + [_CATEGORIES] * categories
    for best, size in zip(problem.optimum.x[_FLOATS:], sizes, strict=True):
        grid = np.linspace(-4, 4, size)
        grid += best - grid[np.abs(grid - best).argmin()]  # so that the optimum is on the grid
        grids.append(grid if size == _WHOLE_NUMBERS else random.permutation(grid))

    def objective(point: optuna.Trial) -> float:
        x = [point.suggest_float(f"x{i}", -5, 5) for i in range(_FLOATS)]
        places = [point.suggest_int(f"n{i}", 0, _WHOLE_NUMBERS - 1) for i in range(integers)]
        places += [point.suggest_categorical(f"c{i}", range(_CATEGORIES)) for i in range(categories)]
        times.append(time.process_time())
        return float(problem(x + [grid[place] for grid, place in zip(grids, places, strict=True)]) - problem.optimum.y)

    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        search = optuna.create_study(sampler=_sampler(trial.algorithm, trial.seed))
        search.optimize(objective, n_trials=MARKS[-1])
    errors = np.maximum(np.minimum.accumulate(np.array([each.value for each in search.trials])), _SOLVED)
    seconds = [float(np.median(np.diff(times[mark - 50 : mark : 10])) / 10) for mark in MARKS]
    return {"errors": [errors[mark - 1] for mark in MARKS], "seconds": seconds}


def summary(records: Sequence[Row]) -> list[Row]:
    def log_errors(cell: Sequence[Row]) -> Any:
        """Return the mean logarithm of the error, as `[functions, marks]`."""
        return np.array([np.log10([r["errors"] for r in own]).mean(0) for own in grouped(cell, "problem").values()])

    cells, rows = grouped(records, "variant", "algorithm"), []
    for (space, sampler), cell in cells.items():
        own, ours = log_errors(cell), log_errors(cells.get((space, "psajax"), cell))
        milliseconds = 1000 * np.median([record["seconds"] for record in cell], axis=0)
        for i, mark in enumerate(MARKS):
            row = {"space": space, "sampler": sampler, "trials": mark, "error": 10 ** own[:, i].mean()}
            rows.append(row | {"ahead on": np.sum(own[:, i] < ours[:, i]), "ms a trial": milliseconds[i]})
    return rows


def main() -> None:
    study = Study("optuna", __doc__)
    study.add_choices("--samplers", ["psajax", "cmaes", "tpe"])
    study.add_choices("--spaces", SPACES)
    study.add_choices("--functions", range(1, 25), range(2, 25, 2), "1 to 24")
    study.add_whole("--instances", 3, "of each function")
    flags = study.start()
    study.require("bbob,optuna,peers", "ioh", "optuna", *["cmaes"] * ("cmaes" in flags.samplers))

    cases = itertools.product(flags.samplers, flags.spaces, flags.functions, range(1, flags.instances + 1))
    records = study.run((Trial(sampler, f, seed, variant=space) for sampler, space, f, seed in cases), run)
    caption = "The geometric mean of the error, and the number of functions on which a sampler is ahead of psajax's."
    study.report(records, {caption: (rows := summary(records))}, {"errors": rows})
