"""One optimiser on one problem, until a feasible point reaches the target or the budget is spent."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from classics.trials import Trial
from scipy import optimize

import psajax
from constrained import suites
from constrained.suites import EQUALITY_TOLERANCE, Problem, Vector


class _Over(Exception):
    """Ends any optimiser at the very evaluation that decides the trial."""


def _excesses(g: Any, h: Any) -> Any:
    return np.hstack([g, h - EQUALITY_TOLERANCE, -h - EQUALITY_TOLERANCE])


class Witness:
    """An evaluation is one point's value and constraints together."""

    def __init__(self, trial: Trial) -> None:
        self.trial, self.problem = trial, suites.load(trial.problem, trial.seed)
        self.evaluations, self.solved = 0, False

    def many(self, x: Any) -> tuple[Any, Any, Any]:
        f, g, h = self.problem.outputs(x)
        solves = ((f <= self.problem.target) & (_excesses(g, h) <= 0).all(axis=1))[
            : self.trial.budget - self.evaluations
        ]
        self.solved = bool(solves.any())
        self.evaluations += int(solves.argmax()) + 1 if self.solved else len(solves)
        if self.solved or self.evaluations == self.trial.budget:
            raise _Over
        return f, g, h

    def one(self, x: Any) -> tuple[float, Vector]:
        f, g, h = self.many(np.array([x], float))
        return f[0], _excesses(g, h)[0]


def _is_whole(problem: Problem) -> Any:
    return np.arange(len(problem.start)) < problem.integers


def _sigma(problem: Problem) -> Vector:
    return (problem.upper - problem.lower + _is_whole(problem)) / 4  # type: ignore[no-any-return]


def _call(witness: Witness) -> tuple[dict[str, Any], list[int]]:
    """`minimize`'s keywords, and which of the outputs the problem has."""
    problem, trial = witness.problem, witness.trial
    kinds = [kind for kind, output in enumerate(problem.outputs(problem.start[None])) if output.size]
    keywords = {"x0": problem.start, "lower": problem.lower, "upper": problem.upper, "integrality": _is_whole(problem)}
    keywords |= {"max_evals": trial.budget, "seed": trial.seed, "constraint_tol": EQUALITY_TOLERANCE}
    return keywords | {"vectorized": True, "progress": False}, kinds


def _black_box(witness: Witness) -> None:
    keywords, kinds = _call(witness)

    def fun(x: Any) -> Any:
        outputs = witness.many(x)
        return outputs[0] if kinds == [0] else [outputs[kind] for kind in kinds]

    psajax.minimize(fun, jit=False, constraints=1 in kinds, equalities=2 in kinds, **keywords)


def _with_gradients(witness: Witness) -> None:
    """Compiled. It counts whole generations, and not the calls of the constraints for their gradients."""
    jax.config.update("jax_enable_x64", True)  # also for the threads that run callbacks
    keywords, kinds = _call(witness)
    outputs, args = suites.traceable(witness.trial.problem, witness.trial.seed)
    for kind in kinds:
        keywords[("fun", "constraints", "equalities")[kind]] = lambda x, *args, kind=kind: outputs(x, *args)[kind]
    result = psajax.minimize(args=args, target=witness.problem.target, **keywords)
    witness.evaluations, witness.solved = result.nfev, result.success


def _pycma(witness: Witness) -> None:
    import cma

    problem = witness.problem
    at = functools.lru_cache(1)(witness.one)  # it asks twice about each point
    options = {"CMA_stds": _sigma(problem), "bounds": [problem.lower, problem.upper], "verbose": -9}

    for attempt in itertools.count():
        options["seed"] = 1000 * witness.trial.seed + 20 * attempt
        if problem.integers:
            options["integer_variables"] = list(range(problem.integers))
            cma.fmin2(lambda x: witness.one(x)[0], problem.start, 1, dict(options), restarts=9, bipop=True)
        else:
            value, excesses = (lambda x: at(tuple(x))[0]), (lambda x: list(at(tuple(x))[1]))
            cma.fmin_con2(value, problem.start, 1, excesses, options=dict(options), restarts=9)


def _evolution(witness: Witness) -> None:
    """It asks for the constraints at every point, so those calls count. It is begun again when it stops."""
    problem, random = witness.problem, np.random.default_rng(witness.trial.seed)
    keywords: dict[str, Any] = {"bounds": optimize.Bounds(problem.lower, problem.upper), "seed": random}
    if problem.integers:
        keywords |= {"func": lambda x: witness.one(x)[0], "integrality": _is_whole(problem)}
    else:
        constraint = optimize.NonlinearConstraint(lambda x: witness.one(x)[1], -np.inf, 0)
        keywords |= {"func": lambda x: problem.outputs(x[None])[0][0], "constraints": constraint}
    for x0 in itertools.chain([problem.start], itertools.repeat(None)):
        optimize.differential_evolution(x0=x0, tol=1e-10, polish=False, maxiter=witness.trial.budget, **keywords)


def _margin(witness: Witness) -> None:
    """cmaes's CMAwM, on coordinates of equal range, with restarts that double the population."""
    from cmaes import CMAwM

    problem, unit = witness.problem, _sigma(witness.problem)
    bounds, popsize = np.column_stack([problem.lower, problem.upper]), None
    for attempt in itertools.count():
        seed = 1000 * witness.trial.seed + attempt
        search = CMAwM(
            problem.start, 1, bounds, 1.0 * _is_whole(problem), seed=seed, population_size=popsize, cov=np.diag(unit**2)
        )
        while not search.should_stop():
            asked = [search.ask() for _ in range(search.population_size)]
            search.tell([(told, witness.one(x)[0]) for x, told in asked])
        popsize = 2 * search.population_size


ALGORITHMS: dict[str, Callable[[Witness], None]] = {
    "auto": _black_box,
    "gradients": _with_gradients,
    "pycma": _pycma,
    "evolution": _evolution,
    "margin": _margin,
}


def applies(algorithm: str, problem: str) -> bool:
    return algorithm != ("gradients" if problem.startswith("mixint") else "margin")


def run(trial: Trial) -> dict[str, Any]:
    witness = Witness(trial)
    with contextlib.suppress(_Over), warnings.catch_warnings(action="ignore"):
        ALGORITHMS[trial.algorithm](witness)
    return trial._asdict() | {"evaluations": witness.evaluations, "solved": witness.solved}
