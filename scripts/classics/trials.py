"""One optimiser on one problem, until it reaches the target or has spent its budget."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from ablations import ABLATIONS
from scipy import optimize

import psajax
from classics import bounded, fits, least_squares
from classics.problem import Problem, Vector

FAMILIES = {"least squares": least_squares.PROBLEMS, "fits": fits.PROBLEMS, "bounded": bounded.PROBLEMS}
PROBLEMS = {problem.name: problem for family in FAMILIES.values() for problem in family}
# Every other problem of each family. Nothing in "auto" may be chosen by its results on the second half.
HALVES = {
    half: [problem.name for family in FAMILIES.values() for problem in family[first::2]]
    for first, half in enumerate(("tuning", "untuned"))
}


class Trial(NamedTuple):
    algorithm: str
    problem: str
    seed: int
    budget: int


class _Over(Exception):
    """Ends any optimiser at the very evaluation that decides the trial."""


class Witness:
    def __init__(self, problem: Problem, budget: int) -> None:
        self._problem, self._budget = problem, budget
        self.evaluations, self.solved = 0, False

    def __call__(self, x: Vector) -> float:
        value = self._problem(x)
        self.evaluations += 1
        self.solved = value <= self._problem.target
        if self.solved or self.evaluations == self._budget:
            raise _Over
        return value


class Task(NamedTuple):
    """All that an optimiser is given."""

    fun: Witness
    x0: Vector
    sigma: Vector
    box: optimize.Bounds
    is_bound: bool
    budget: int
    seed: int


def _psajax(task: Task, **options: Any) -> None:
    if task.is_bound:
        options["bounds"] = task.box
    limits: dict[str, Any] = {"max_evals": task.budget, "seed": task.seed, "progress": False}
    psajax.minimize(task.fun, task.x0, task.sigma, jit=False, **limits, **options)


def _pycma(task: Task) -> None:
    import cma

    options = {"CMA_stds": task.sigma, "seed": task.seed, "verbose": -9, "tolfun": 1e-15, "tolfunhist": 1e-16}
    if task.is_bound:
        options["bounds"] = [task.box.lb, task.box.ub]
    if len(task.x0) == 1:
        options["maxstd_boundrange"] = np.inf  # pycma 4.6 fails in one dimension when it applies this limit
    cma.fmin2(task.fun, task.x0, 1, options, restarts=9, bipop=True)


def _annealing(task: Task) -> None:
    box = np.column_stack([task.box.lb, task.box.ub])
    optimize.dual_annealing(task.fun, box, maxiter=task.budget, seed=task.seed, x0=task.x0)


def _evolution(task: Task) -> None:
    """With its defaults it stops early and polishes, so it is begun again while there is budget."""
    random = np.random.default_rng(task.seed)
    optimize.differential_evolution(task.fun, task.box, seed=random, x0=task.x0)
    while True:
        optimize.differential_evolution(task.fun, task.box, seed=random)


ALGORITHMS: dict[str, Callable[[Task], None]] = {
    "auto": _psajax,
    "no-surrogate": functools.partial(_psajax, surrogate=False),
    "cma": functools.partial(_psajax, method="cma", active=True),
    "pycma": _pycma,
    "annealing": _annealing,
    "evolution": _evolution,
    **{name: functools.partial(_psajax, surrogate=False, **options) for name, options in ABLATIONS.items()},
}


def run(trial: Trial) -> dict[str, Any]:
    problem = PROBLEMS[trial.problem]
    is_bound = problem.start is None
    x0 = np.random.default_rng(trial.seed).uniform(*problem.box) if problem.start is None else problem.start
    witness = Witness(problem, trial.budget)
    task = Task(witness, x0, problem.sigma, optimize.Bounds(*problem.box), is_bound, trial.budget, trial.seed)
    with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
        ALGORITHMS[trial.algorithm](task)
    return trial._asdict() | {"evaluations": witness.evaluations, "solved": bool(witness.solved)}
