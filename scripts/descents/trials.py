"""One optimiser on one problem, for several seeds, in float64."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from classics import fits
from scipy import optimize

import psajax
from descents import peers, problems
from descents.peers import GRADIENT, Trace
from descents.problems import Problem
from psajax.bench.problems import checked
from psajax.bench.published import TARGET
from psajax.core.constants import default_popsize
from psajax.tables import Row

_BUDGETS = {"squares": 2000, "smooth": 2000, "host": 200, "clusters": 10_000}  # times n + 1
_BBOB_BUDGET = 20_000  # times n
_KEPT_DIGITS = 1e-8  # a smaller relative gain is left out of a trace


class Trial(NamedTuple):
    study: str
    problem: str
    algorithm: str
    seeds: int


def _psajax(problem: Problem, **keywords: Any) -> psajax.Result:
    keywords = {
        "lower": problem.lower,
        "upper": problem.upper,
        "jit": problem.is_traceable,
        "progress": False,
    } | keywords
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if problem.has_residuals:
            return psajax.least_squares(problem.function, problem.start, problem.sigma, **keywords)
        return psajax.minimize(problem.function, problem.start, problem.sigma, gradients=True, **keywords)


def _trace(problem: Problem, budget: int, seed: int) -> Trace:
    """A generation of one point is a descent's."""
    n = int(np.sum(np.broadcast_to(problem.lower < problem.upper, problem.start.shape)))
    price = 1 if not problem.is_traceable else 1 + (n if problem.has_residuals else GRADIENT)
    limits = {
        "max_evals": budget,
        "max_generations": budget // min(price, default_popsize(n)),
        "target": problem.target,
    }
    history: Any = _psajax(problem, seed=seed, history=True, **limits).history
    costs = np.cumsum(np.where(history["popsize"] == 1, price, history["popsize"]))
    return [(int(cost), float(f)) for cost, f in zip(costs, history["best_f"], strict=True) if cost <= budget]


def _thinned(trace: Trace) -> Trace:
    kept: Trace = []
    for cost, f in trace:
        if np.isfinite(f) and (not kept or f < kept[-1][1] - _KEPT_DIGITS * max(abs(f), 1e-3)):
            kept.append((cost, f))
    return kept


def _traces(trial: Trial) -> Row:
    traces, problem = [], problems.problem(trial.study, trial.problem, 0)
    budget = _BUDGETS[trial.study] * (len(problem.start) + 1)
    for seed in range(trial.seeds):
        problem = dataclasses.replace(problem, start=problems.problem(trial.study, trial.problem, seed).start)
        is_ours = trial.algorithm == "psajax"
        traces.append(_trace(problem, budget, seed) if is_ours else peers.run(trial.algorithm, problem, budget, seed))
    return {"traces": list(map(_thinned, traces)), "budget": budget, "target": problem.target, "n": len(problem.start)}


def _certified(trial: Trial) -> Row:
    """Terms of a model may change places and signs, so magnitudes are compared in order."""
    known, problem = fits.FITS[trial.problem], problems.problem("nist", trial.problem, 0)

    def misses(found: Any, name: str) -> float:
        return float(np.max(np.abs(np.sort(np.abs(found)) / np.sort(np.abs(known[name])) - 1)))

    if trial.algorithm != "psajax":
        residuals, jacobian = jax.jit(problem.function), jax.jit(jax.jacfwd(problem.function))
        with np.errstate(all="ignore"):
            fit = optimize.least_squares(residuals, problem.start, jacobian, max_nfev=10_000)
        return {"costs": [fit.nfev + len(fit.x) * fit.njev], "x": [misses(fit.x, "solution")]}
    results = [_psajax(problem, seed=seed) for seed in range(trial.seeds)]
    return {
        "costs": [each.nfev + len(each.x) * each.njev for each in results],
        "x": [misses(each.x, "solution") for each in results],
        "stderr": [misses(each.stderr, "errors") for each in results],
        "success": [each.success for each in results],
        "starts": [each.restarts + 1 for each in results],
    }


def _bbob(trial: Trial) -> Row:
    function, dim = map(int, trial.problem.split(","))
    problem: Any = checked(function)
    instances = jax.vmap(lambda key: problem.instance(key, dim))(
        jax.random.split(jax.random.key(function), trial.seeds)
    )
    result = psajax.minimize(
        problem.fun,
        np.zeros(dim),
        problem.sigma0,
        runs=trial.seeds,
        run_args=(instances,),
        target=problem.optimum + TARGET,
        max_evals=_BBOB_BUDGET * dim,
        gradients=trial.algorithm == "psajax",
        progress=False,
    )
    return {"costs": (result.nfev + GRADIENT * result.njev).tolist(), "success": result.success.tolist()}


def run(trial: Trial) -> Row:
    jax.config.update("jax_enable_x64", True)
    return trial._asdict() | {"nist": _certified, "bbob": _bbob}.get(trial.study, _traces)(trial)
