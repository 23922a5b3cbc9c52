"""Compare psajax with its peers on problems with constraints or integers.

A trial ends when a feasible point reaches the target. One evaluation gives a point's value and its constraints.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

import psajax
from psajax.tables import Row
from studies.classics import report
from studies.problems.constrained import DIMS, EQUALITY_TOLERANCE, SUITES, Problem, load, traceable
from studies.study import Study
from studies.trials import Counter, Trial

Outputs = Callable[[Any], tuple[Any, Any, Any]]  # a problem's `outputs`, with counting


def _excesses(g: Any, h: Any) -> Any:
    """Write the inequalities and the equalities as numbers that are at most 0 where they hold."""
    return np.hstack([g, h - EQUALITY_TOLERANCE, -h - EQUALITY_TOLERANCE])


def feasible_values(outputs: tuple[Any, Any, Any]) -> Any:
    """Return each point's value, or infinity if the point is infeasible."""
    return np.where((_excesses(*outputs[1:]) <= 0).all(axis=1), outputs[0], np.inf)


def _at(outputs: Outputs, x: Any) -> tuple[float, Any]:
    """Return the value and the excesses at one point."""
    f, g, h = outputs(np.array([x], float))
    return f[0], _excesses(g, h)[0]


def _keywords(trial: Trial, problem: Problem) -> tuple[dict[str, Any], list[int]]:
    """Return the keywords of `minimize`, and the places of those outputs that the problem has."""
    kinds = [kind for kind, output in enumerate(problem.outputs(problem.start[None])) if output.size]
    keywords = {"x0": problem.start, "lower": problem.lower, "upper": problem.upper, "integrality": problem.is_whole}
    keywords |= {"max_evals": trial.budget, "seed": trial.seed, "constraint_tol": EQUALITY_TOLERANCE}
    return keywords | {"vectorized": True, "progress": False}, kinds


def _black_box(trial: Trial, problem: Problem, outputs: Outputs) -> None:
    keywords, kinds = _keywords(trial, problem)

    def fun(x: Any) -> Any:
        found = outputs(x)
        return found[0] if kinds == [0] else [found[kind] for kind in kinds]

    psajax.minimize(fun, jit=False, constraints=1 in kinds, equalities=2 in kinds, **keywords)


def _with_gradients(trial: Trial, problem: Problem) -> Row:
    """Run psajax compiled. It counts whole generations, and not the calls of the constraints for their gradients."""
    jax.config.update("jax_enable_x64", True)  # also for the threads that run callbacks
    keywords, kinds = _keywords(trial, problem)
    outputs, args = traceable(trial.problem, trial.seed)
    for kind in kinds:
        keywords[("fun", "constraints", "equalities")[kind]] = lambda x, *args, kind=kind: outputs(x, *args)[kind]
    result = psajax.minimize(args=args, target=problem.target, **keywords)
    return {"evaluations": result.nfev, "solved": result.success}


def _pycma(trial: Trial, problem: Problem, outputs: Outputs) -> None:
    import cma

    at = functools.lru_cache(1)(functools.partial(_at, outputs))  # pycma asks twice about each point
    options = {"CMA_stds": problem.sigma, "bounds": [problem.lower, problem.upper], "verbose": -9}
    for attempt in itertools.count():
        options["seed"] = 1000 * trial.seed + 20 * attempt
        if problem.integers:
            options["integer_variables"] = list(range(problem.integers))
            cma.fmin2(lambda x: _at(outputs, x)[0], problem.start, 1, dict(options), restarts=9, bipop=True)
        else:
            value, excesses = (lambda x: at(tuple(x))[0]), (lambda x: list(at(tuple(x))[1]))
            cma.fmin_con2(value, problem.start, 1, excesses, options=dict(options), restarts=9)


def _evolution(trial: Trial, problem: Problem, outputs: Outputs) -> None:
    """Run differential evolution with restarts. It asks for the constraints at every point, so those calls count."""
    random = np.random.default_rng(trial.seed)
    keywords: dict[str, Any] = {"bounds": optimize.Bounds(problem.lower, problem.upper), "seed": random}
    if problem.integers:
        keywords |= {"func": lambda x: _at(outputs, x)[0], "integrality": problem.is_whole}
    else:
        constraint = optimize.NonlinearConstraint(lambda x: _at(outputs, x)[1], -np.inf, 0)
        keywords |= {"func": lambda x: problem.outputs(x[None])[0][0], "constraints": constraint}
    for x0 in itertools.chain([problem.start], itertools.repeat(None)):
        optimize.differential_evolution(x0=x0, tol=1e-10, polish=False, maxiter=trial.budget, **keywords)


def _margin(trial: Trial, problem: Problem, outputs: Outputs) -> None:
    """Run cmaes's CMAwM on coordinates of equal range, with restarts that double the population."""
    from cmaes import CMAwM

    bounds, steps, popsize = np.column_stack([problem.lower, problem.upper]), 1.0 * problem.is_whole, None
    for seed in itertools.count(1000 * trial.seed):
        es = CMAwM(problem.start, 1, bounds, steps, seed=seed, population_size=popsize, cov=np.diag(problem.sigma**2))
        while not es.should_stop():
            asked = [es.ask() for _ in range(es.population_size)]
            es.tell([(told, _at(outputs, x)[0]) for x, told in asked])
        popsize = 2 * es.population_size


_COUNTED = {"auto": _black_box, "pycma": _pycma, "evolution": _evolution, "margin": _margin}


def run(trial: Trial) -> Row:
    problem = load(trial.problem, trial.seed)
    counter = Counter([problem.target], trial.budget)
    with counter.until_over():
        if trial.algorithm == "gradients":
            return _with_gradients(trial, problem)
        _COUNTED[trial.algorithm](trial, problem, counter.wrap(problem.outputs, feasible_values))
    return {"evaluations": counter.spent, "solved": counter.solved}


def main() -> None:
    study = Study("constrained", __doc__)
    study.add_choices("--algorithms", ["auto", "gradients", "pycma", "evolution", "margin"])
    study.add_choices("--problems", DIMS, ["g"], f"{', '.join(SUITES)}, or the names of problems", SUITES)
    study.add_range("--runs", (1, 5), "the seeds, which are also COCO's instances")
    study.add_whole("--budget", 2000, "evaluations per dimension", least=10)
    flags = study.start()
    peers = [module for name, module in (("pycma", "cma"), ("margin", "cmaes")) if name in flags.algorithms]
    study.require("bbob,peers", "pymoo", "cocoex", *peers)

    dims = {name: DIMS[name] for name in flags.problems}
    wanted = [
        Trial(algorithm, name, seed, flags.budget * dims[name])
        for algorithm, name, seed in itertools.product(flags.algorithms, dims, flags.runs)
        if algorithm != ("gradients" if name.startswith("mixint") else "margin")
    ]
    if not wanted:
        study.error("margin is for the mixint problems, and gradients for the others; choose other --algorithms")
    suite = next((name for name, problems in SUITES.items() if problems == dims), "")
    report(study, study.run(wanted, run), dims, suite)
