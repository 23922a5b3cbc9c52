"""psajax's sampler beside Optuna's on mixed spaces. Needs the `bbob`, `optuna` and `peers` extras.

A problem is a BBOB function in 8 dimensions, of which 4 are floats and the others integers or shuffled categories.
Finished studies are kept in the output folder, so the same command goes on where it stopped.
"""

import importlib.util
import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from trial_log import records_of

import psajax
from psajax import checks
from psajax.cli import Parser
from psajax.cli.output import output_folder
from psajax.tables import grouped, table

SPACES = {"integers": (4, 0), "categories": (0, 4), "both": (2, 2)}
SAMPLERS = ("psajax", "cmaes", "tpe")
MARKS = (100, 300, 1000)
_FLOATS, _WHOLE_NUMBERS, _CATEGORIES, _SOLVED = 4, 21, 5, 1e-8


class Study(NamedTuple):
    sampler: str
    space: str
    function: int
    instance: int


def _sampler(study: Study) -> Any:
    from optuna import samplers

    if study.sampler == "cmaes":
        return samplers.CmaEsSampler(seed=study.instance, with_margin=True, warn_independent_sampling=False)
    return (psajax.optuna.Sampler if study.sampler == "psajax" else samplers.TPESampler)(seed=study.instance)


def run(study: Study) -> dict[str, Any]:
    import ioh
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    integers, categories = SPACES[study.space]
    problem: Any = ioh.get_problem(
        study.function, study.instance, _FLOATS + integers + categories, ioh.ProblemClass.BBOB
    )
    random, grids = np.random.default_rng([study.function, study.instance]), []
    for best, size in zip(
        problem.optimum.x[_FLOATS:], [_WHOLE_NUMBERS] * integers + [_CATEGORIES] * categories, strict=True
    ):
        grid = np.linspace(-4, 4, size)
        grid += best - grid[np.abs(grid - best).argmin()]  # so that the optimum is on it
        grids.append(grid if size == _WHOLE_NUMBERS else random.permutation(grid))

    def objective(trial: optuna.Trial) -> float:
        x = [trial.suggest_float(f"x{i}", -5, 5) for i in range(_FLOATS)]
        places = [trial.suggest_int(f"n{i}", 0, _WHOLE_NUMBERS - 1) for i in range(integers)]
        places += [trial.suggest_categorical(f"c{i}", range(_CATEGORIES)) for i in range(categories)]
        times.append(time.process_time())
        return float(problem(x + [grid[place] for grid, place in zip(grids, places, strict=True)]) - problem.optimum.y)

    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        search = optuna.create_study(sampler=_sampler(study))
        search.optimize(objective, n_trials=MARKS[-1])
    errors = np.maximum(np.minimum.accumulate(np.array([trial.value for trial in search.trials])), _SOLVED)
    seconds = [float(np.median(np.diff(times[mark - 50 : mark : 10])) / 10) for mark in MARKS]
    return study._asdict() | {"errors": [errors[mark - 1] for mark in MARKS], "seconds": seconds}


def _summary(records: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    def errors(cell: Sequence[dict[str, Any]]) -> Any:
        return np.array([np.log10([r["errors"] for r in own]).mean(0) for own in grouped(cell, "function").values()])

    cells, rows = grouped(records, "space", "sampler"), []
    for (space, sampler), cell in cells.items():
        own, ours = errors(cell), errors(cells.get((space, SAMPLERS[0]), cell))
        row = {"space": space, "sampler": sampler}
        for i, mark in enumerate(MARKS):
            row[f"error at {mark}"] = f"{10 ** own[:, i].mean():.3g} [{np.sum(own[:, i] < ours[:, i])}]"
        milliseconds = 1000 * np.median([record["seconds"] for record in cell], axis=0)
        rows.append(row | {"ms a trial at those": ", ".join(f"{each:.2g}" for each in milliseconds)})
    return rows


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--out", default="results/optuna", metavar="DIR")
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    parser.add_argument("--spaces", nargs="+", default=list(SPACES), choices=SPACES)
    parser.add_argument("--functions", nargs="+", type=int, default=range(2, 25, 2), choices=range(1, 25), metavar="F")
    parser.add_argument("--instances", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    flags = parser.parse_args()
    try:
        instances, jobs = checks.whole("--instances", flags.instances), checks.whole("--jobs", flags.jobs)
        folder = output_folder(flags.out)
    except ValueError as error:
        parser.error(str(error))
    if not all(map(importlib.util.find_spec, ["ioh", "optuna", *["cmaes"] * ("cmaes" in flags.samplers)])):
        parser.error('a package is missing: pip install ".[bbob,optuna,peers]"')
    cases = itertools.product(flags.samplers, flags.spaces, flags.functions, range(1, instances + 1))
    records = records_of([Study(*case) for case in cases], run, folder, jobs)
    print(f"Geometric mean of the error [functions on which it is below psajax's]\n\n{table(_summary(records))}")


if __name__ == "__main__":
    main()
