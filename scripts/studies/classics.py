"""Compare psajax with pycma and SciPy on sums of squares, fits to data and classic bounded functions."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize

import psajax
from psajax.bench.trials import Trials, share_reached
from psajax.tables import Row, grouped
from studies.ablations import ABLATIONS
from studies.problems import bounded, least_squares, nist
from studies.problems.classic import Function, Problem, Vector
from studies.report import ert_tables, erts_of
from studies.study import Study
from studies.trials import Counter, Trial

FAMILIES = {"least squares": least_squares.PROBLEMS, "fits": nist.PROBLEMS, "bounded": bounded.PROBLEMS}
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family}
# Each half has every other problem of each family. Nothing in "auto" may be chosen by its results on the second half.
HALVES = {
    half: [problem.name for family in FAMILIES.values() for problem in family[first::2]]
    for first, half in enumerate(("tuning", "untuned"))
}
_LABELS = {
    "auto": 'psajax, "auto"',
    "cma": 'psajax, "cma"',
    "annealing": "SciPy, dual annealing",
    "evolution": "SciPy, differential evolution",
}


def _psajax(trial: Trial, problem: Problem, fun: Function, x0: Vector, **options: Any) -> None:
    if problem.start is None:
        options["bounds"] = optimize.Bounds(*problem.box)
    options |= {"max_evals": trial.budget, "seed": trial.seed, "progress": False}
    psajax.minimize(fun, x0, problem.sigma, jit=False, **options)


def _pycma(trial: Trial, problem: Problem, fun: Function, x0: Vector) -> None:
    import cma

    options = {"CMA_stds": problem.sigma, "seed": trial.seed, "verbose": -9, "tolfun": 1e-15, "tolfunhist": 1e-16}
    if problem.start is None:
        options["bounds"] = list(problem.box)
    if problem.dim == 1:
        options["maxstd_boundrange"] = np.inf  # pycma 4.6 fails in one dimension when it applies this limit
    cma.fmin2(fun, x0, 1, options, restarts=9, bipop=True)


def _annealing(trial: Trial, problem: Problem, fun: Function, x0: Vector) -> None:
    optimize.dual_annealing(fun, np.column_stack(problem.box), maxiter=trial.budget, seed=trial.seed, x0=x0)


def _evolution(trial: Trial, problem: Problem, fun: Function, x0: Vector) -> None:
    """Restart differential evolution until the trial is over, since with its defaults it stops early."""
    random = np.random.default_rng(trial.seed)
    for start in itertools.chain([x0], itertools.repeat(None)):
        optimize.differential_evolution(fun, optimize.Bounds(*problem.box), seed=random, x0=start)


ALGORITHMS: dict[str, Callable[[Trial, Problem, Function, Vector], None]] = {
    "auto": _psajax,
    "no-surrogate": functools.partial(_psajax, surrogate=False),
    "cma": functools.partial(_psajax, method="cma", active=True),
    "pycma": _pycma,
    "annealing": _annealing,
    "evolution": _evolution,
    **{name: functools.partial(_psajax, surrogate=False, **options) for name, options in ABLATIONS.items()},
}


def run(trial: Trial) -> Row:
    """Run one optimiser until it reaches the target or has spent its budget."""
    problem = PROBLEMS[trial.problem]
    x0 = np.random.default_rng(trial.seed).uniform(*problem.box) if problem.start is None else problem.start
    counter = Counter([problem.target], trial.budget)
    with counter.until_over():
        ALGORITHMS[trial.algorithm](trial, problem, counter.wrap(problem), x0)
    return {"evaluations": counter.spent, "solved": counter.solved}


def _chart(records: Sequence[Row], dims: Mapping[str, int]) -> Figure:
    """Draw the share of runs that each algorithm has solved, against the evaluations per dimension."""
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    ax, spent = figure.subplots(), np.geomspace(1, records[0]["budget"] / dims[records[0]["problem"]], 300)
    for (algorithm,), own in grouped(records, "algorithm").items():
        costs = np.array([record["evaluations"] / dims[record["problem"]] for record in own])
        trials = Trials(np.where([record["solved"] for record in own], costs, np.inf)[:, None], costs, spent[-1])
        ax.semilogx(spent, 100 * share_reached([trials], spent), label=_LABELS.get(algorithm, algorithm))
    ax.set(xlabel="evaluations / n", ylabel="runs solved, %", ylim=(0, 100), title=f"{len(dims)} problems")
    ax.legend()
    return figure


def report(study: Study, records: Sequence[Row], dims: Mapping[str, int], part: str) -> None:
    """Report trials that have one target each. `dims` has the problems' dimensions."""
    erts = erts_of(records, "problem")
    rows = [
        {"problem": problem, "algorithm": algorithm, "trials": ert.runs, "solved": ert.solved, "ert": float(ert)}
        for problem, own in erts.items()
        for algorithm, ert in own.items()
    ]
    tables = ert_tables(erts, {name: {"problem": name, "n": dim} for name, dim in dims.items()})
    study.report(records, tables, {"ert": rows}, part, ("solved", _chart(records, dims)))


def main() -> None:
    study, usual = Study("classics", __doc__), [name for name in ALGORITHMS if name not in ABLATIONS]
    study.add_choices("--algorithms", ALGORITHMS, usual, "the default ones, or ablations", {"ablations": ABLATIONS})
    study.add_choices("--problems", PROBLEMS, ["untuned"], "untuned, tuning, or the names of problems", HALVES)
    study.add_whole("--runs", 10, "for each problem")
    study.add_whole("--budget", 5000, "evaluations per dimension", least=10)
    flags = study.start()
    study.require("peers", *["cma"] * ("pycma" in flags.algorithms))

    dims = {name: PROBLEMS[name].dim for name in flags.problems}
    cases = itertools.product(flags.algorithms, dims, range(1, flags.runs + 1))
    wanted = [Trial(algorithm, name, seed, flags.budget * dims[name]) for algorithm, name, seed in cases]
    report(study, study.run(wanted, run), dims, "ablations" * bool(set(flags.algorithms) & set(ABLATIONS)))
