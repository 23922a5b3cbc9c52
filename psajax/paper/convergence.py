"""This module runs the experiments that the paper left open.

They cover runs to convergence, higher dimensions, and whether the population shrinks again.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from psajax.paper.kappa import Study
from psajax.paper.lab import BENCHMARKS, EQUATIONS, Benchmark, Cell, Lab, Switches, columns_of
from psajax.paper.theory import Curves
from psajax.state.status import Status
from psajax.tables import Row

TARGET = 1e-8
EVALUATIONS_PER_DIMENSION = 40_000

# Higher dimensions get fewer runs, because a block of runs takes as long as its slowest.
_RUNS_DIVISOR = {5: 2, 10: 8, 20: 25}
_STANDARD = EQUATIONS["standard"]
_METHODS = {
    "original": Cell(_STANDARD, "original"),
    "reformulated": Cell(_STANDARD, "reformulated"),
    "scaled": Cell(_STANDARD, "scaled"),
    "none": Cell(_STANDARD, "none"),
    "cma": Cell(_STANDARD, "none", fixed_population=True),
}


def _add(
    study: Study, lab: Lab, benchmark: Benchmark, reading: str, methods: Sequence[str], target: float, budget: int
) -> None:
    """Run the methods on one benchmark until the target or the budget, and append their results to the study."""
    cells = [dataclasses.replace(_METHODS[name], switches=EQUATIONS[reading]) for name in methods]
    result = lab.run(benchmark, cells, target=target, max_evals=budget).result
    solved = result.status == Status.TARGET
    spread = result.spread / benchmark.sigma0
    metrics = {"solved": solved, "evaluations": result.nfev, "best_error": result.fun, "popsize": result.popsize}
    for cell, name in enumerate(methods):
        labels = {"function": benchmark.name, "dim": lab.dim, "equations": reading, "method": name}
        study.runs.append(columns_of(labels, metrics, cell))
        costs = result.nfev[cell][solved[cell]]
        study.summary.append(
            labels
            | {"runs": lab.runs, "solved_share": solved[cell].mean()}
            | {"median_evaluations": np.median(costs) if len(costs) else None}
            | {"median_best_error": np.median(result.fun[cell]), "median_spread_over_start": np.median(spread[cell])}
        )


def _lab_for(lab: Lab, dim: int, runs: int) -> Lab:
    """Return the lab with all built-in benchmarks, this dimension, and this many runs but at least two."""
    return dataclasses.replace(lab, benchmarks=tuple(BENCHMARKS.values()), dim=dim, runs=max(runs, 2))


def to_convergence(lab: Lab, dims: Sequence[int]) -> Study:
    """Run each method to an error of 1e-8, without restarts or a box.

    Higher dimensions get fewer runs, and so do the printed equations, which spend most of their budget at λmax.
    """
    study = Study([], [])
    for dim in dims:
        runs, budget = lab.runs // _RUNS_DIVISOR.get(dim, 1), EVALUATIONS_PER_DIMENSION * dim
        for benchmark in BENCHMARKS.values():
            _add(study, _lab_for(lab, dim, runs), benchmark, "standard", list(_METHODS), TARGET, budget)
        for benchmark in lab.benchmarks if dim <= 10 else ():
            _add(
                study,
                _lab_for(lab, dim, lab.runs // (6 * dim)),
                benchmark,
                "printed",
                ("original", "reformulated"),
                TARGET,
                budget,
            )
    return study


def sector_sphere(lab: Lab, dims: Sequence[int], budget: int) -> Study:
    """Run the methods to an error of 1e-6 on the sector sphere, where even the standard equations blow up."""
    study = Study([], [])
    for dim in dims:
        methods = ("original", "reformulated", "none", "cma")
        _add(study, _lab_for(lab, dim, lab.runs // 80), BENCHMARKS["sector_sphere"], "standard", methods, 1e-6, budget)
    return study


def population_over_time(lab: Lab, dims: Sequence[int]) -> Curves:
    """Follow λ on Rastrigin until the spread is 1e-4.

    The standard equations are compared with a variant in which only the Fisher matrix is as printed.
    """
    cells = {
        ("standard", "original"): _METHODS["original"],
        ("standard", "reformulated"): _METHODS["reformulated"],
        ("printed", "reformulated"): Cell(Switches(False, True, False), "reformulated"),
    }
    found = Curves([], [])
    for dim in dims:
        small = _lab_for(lab, dim, lab.runs // (2 * dim))
        budget = EVALUATIONS_PER_DIMENSION * dim
        outcome = small.run(BENCHMARKS["rastrigin"], list(cells.values()), 100 * dim, TARGET, budget)
        for cell, (fisher, rule) in enumerate(cells):
            popsize = outcome.history["popsize"][cell]
            labels: Row = {"dim": dim, "fisher": fisher, "correction": rule}
            # At the very end the values differ by rounding alone, and λ responds as it would to noise.
            settled = (outcome.history["spread"][cell] < 1e-4).argmax(axis=1)
            arrived = (outcome.history["spread"][cell] < 1e-4).any(axis=1)
            at_arrival = popsize[np.arange(small.runs), settled][arrived]
            before = np.arange(popsize.shape[1]) <= np.where(arrived, settled, popsize.shape[1])[:, None]
            found.summary.append(
                labels
                | {"median_peak_popsize": np.median(np.where(before, popsize, 0).max(axis=1))}
                | {"median_popsize_at_spread_1e-4": np.median(at_arrival) if len(at_arrival) else None}
            )
            found.series.append(labels | {"curves": {"popsize": np.where(before & (popsize > 0), popsize, np.nan)}})
    return found
