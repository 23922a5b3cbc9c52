"""This module runs a benchmark, with one batch of runs for each algorithm on each problem in each dimension."""

import functools
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from psajax import checks
from psajax.bench import problems
from psajax.bench.noise import judged_by_true_values
from psajax.bench.problems import Problem, Standard
from psajax.bench.report import Report
from psajax.bench.suite import Suite, seed_of
from psajax.bench.trials import TARGETS, Cell, Trials, file_name
from psajax.runtime.api import request_of
from psajax.runtime.context import settings
from psajax.runtime.job import Job
from psajax.runtime.pieces import OnePiece
from psajax.runtime.progress import counter
from psajax.runtime.saved.earlier import saved_search_of
from psajax.solve import memory
from psajax.solve import problem as driven
from psajax.solve.request import Request
from psajax.state.status import Status

# The benchmark decides these keywords of `minimize` for all algorithms alike, so an algorithm may not set them.
_FIXED = (
    *("fun", "x0", "runs", "seed", "args", "run_args", "max_evals", "target", "milestones", "noisy", "maximize"),
    *("jit", "vectorized", "workers", "dtype", "checkpoint", "resume", "progress", "polish", "history"),
    *("constraints", "equalities"),
)


def run(
    algorithms: Mapping[str, Mapping[str, Any]],
    functions: Iterable[Any] = problems.NOISELESS,
    dims: Iterable[int] = (5,),
    runs: int = 15,
    budget: float = 20_000,
    *,
    seed: int = 0,
    targets: ArrayLike | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Report:
    """Run each algorithm on each function in each dimension, and record when each run reaches each target.

    Every run has its own instance and starts, which are the same under every algorithm, so algorithms can be compared
    run by run. The benchmark computes in float64.

    Args:
        algorithms: A mapping from each algorithm's name to its keywords of `minimize`, such as
            `dict(method="psa", restarts=True)`.
        functions: The problems. Each is one of BBOB's numbers (1 to 24, or 101 to 130 with noise), a JAX function
            whose minimum is 0, or a `Problem`.
        dims: The dimensions in which to run each function.
        runs: The number of runs of each algorithm on each function in each dimension.
        budget: The evaluations that each run may make, divided by the dimension.
        seed: The seed of the instances and the runs.
        targets: The distances above the optimum at which to record running times. The default is COCO's 51, from
            1e2 to 1e-8. A run ends when it reaches the least one.
        checkpoint: A folder from which the same call resumes, also with more algorithms, functions or budget.
        progress: Whether to show a progress bar. By default one appears only for long work at a terminal.

    Returns:
        A `Report` of the running times.

    Example:
        >>> import psajax
        >>> report = psajax.bench.run({"cma": {"method": "cma"}}, [psajax.functions.sphere], dims=[2], runs=4)
        >>> report.ert("cma", "sphere", 2).solved
        4
    """
    chosen = [problems.checked(each) for each in _listed("functions", functions)]
    names = [str(problem.name) for problem in chosen]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"functions has two named {name}; list each once, and name your own with Problem(fun, name)")
    dims = list(dict.fromkeys(checks.whole("dims", dim) for dim in _listed("dims", dims)))
    levels = TARGETS if targets is None else np.unique(checks.numbers("targets", _listed("targets", targets)))[::-1]
    study = _Study(
        _checked(algorithms),
        checks.whole("runs", runs),
        checks.number("budget", budget, above=0),
        checks.whole("seed", seed, 0),
        levels,
        None if checkpoint is None else Path(checkpoint),
    )
    found = {}
    with settings(np.dtype(np.float64)):
        study.require_sound(chosen, dims)
        with counter(progress, len(algorithms) * len(chosen) * len(dims), "bench") as count:
            for cell, trials in (each for dim in dims for each in study.trials(chosen, dim)):
                found[cell] = trials
                count(f"{cell.algorithm} on {cell.function} in {cell.dim}-D")
    cells = (Cell(name, problem.name, dim) for dim in dims for problem in chosen for name in algorithms)
    return Report({cell: found[cell] for cell in cells}, levels)


def _listed(name: str, values: Any) -> list[Any]:
    """Return `values` as a list that is not empty. A single value becomes a list of one."""
    is_list = isinstance(values, Iterable) and not isinstance(values, str) and getattr(values, "ndim", None) != 0
    if not (listed := list(values) if is_list else [values]):
        raise ValueError(f"{name} is empty; give at least one")
    return listed


def _checked(algorithms: Any) -> Mapping[str, Mapping[str, Any]]:
    """Check that `algorithms` maps names to keywords that an algorithm may set."""
    is_named = isinstance(algorithms, Mapping) and all(isinstance(name, str) for name in algorithms)
    if not (is_named and algorithms and all(isinstance(options, Mapping) for options in algorithms.values())):
        raise TypeError(
            f"algorithms must map names to keywords of minimize, such as {{'psa': {{'method': 'psa'}}}}, "
            f"not {algorithms!r:.80}"
        )
    for name, keyword in ((name, each) for name, options in algorithms.items() for each in options if each in _FIXED):
        raise ValueError(f"algorithms[{name!r}] sets {keyword}, which a benchmark sets for all alike; drop it")
    return algorithms  # type: ignore[no-any-return]


def _uniform(start: tuple[float, float], dim: int, key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (dim,), float, *start)


def _suites(chosen: list[Problem]) -> list[list[Problem]]:
    """Group the problems into those that share a compiled program.

    BBOB's noiseless functions share one, and its noisy ones another. Each of the caller's problems gets its own, since
    it may hold loops or callbacks that would slow the others.
    """
    standard: list[Problem] = [problem for problem in chosen if isinstance(problem, Standard)]
    shared = [[problem for problem in standard if (problem.noisy is None) == is_exact] for is_exact in (True, False)]
    return [*([problem] for problem in chosen if not isinstance(problem, Standard)), *filter(None, shared)]


class _Study:
    """This holds the checked settings of one call of `run`."""

    def __init__(
        self,
        algorithms: Mapping[str, Mapping[str, Any]],
        runs: int,
        budget: float,
        seed: int,
        targets: NDArray[Any],
        folder: Path | None,
    ) -> None:
        self._algorithms, self._runs, self._budget = algorithms, runs, budget
        self._seed, self._targets, self._folder = seed, targets, folder

    def require_sound(self, chosen: list[Problem], dims: list[int]) -> None:
        """Check every algorithm in every dimension, so that a mistake is raised before any long work begins."""
        memory.require_runs(self._runs, max(dims))
        if min(dims) < 2 and any(isinstance(problem, Standard) for problem in chosen):
            raise ValueError("dims must be at least 2 for BBOB's functions")
        for name, options in self._algorithms.items():
            if options.get("surrogate") and any(problem.noisy for problem in chosen):
                raise ValueError(
                    f"algorithms[{name!r}] has a surrogate, which noisy problems do not take here; drop it"
                )
            for dim in dims:
                try:
                    driven.Problem.of(self._request(name, chosen[0], dim, chosen[0].fun))
                except (ValueError, TypeError) as error:
                    raise type(error)(f"algorithms[{name!r}] in {dim}-D: {error}") from error

    def _request(self, algorithm: str, problem: Problem, dim: int, fun: Any) -> Request:
        """Return the call of `minimize` that runs one algorithm on one problem in one dimension."""
        return request_of(
            fun,
            functools.partial(_uniform, problem.start, dim),
            runs=self._runs,
            run_args=np.arange(self._runs, dtype=np.int32),
            seed=seed_of(self._seed, problem, dim),
            max_evals=int(self._budget * dim),
            target=self._targets[-1] if problem.noisy is None else None,
            milestones=self._targets,
            noisy=problem.noisy is not None,
            checkpoint=self._folder and self._folder / f"{file_name(algorithm)}_{file_name(problem.name)}_{dim}.npz",
            dtype=np.float64,
            progress=False,
            **{"sigma0": problem.sigma0, **self._algorithms[algorithm]},
        )

    def trials(self, chosen: list[Problem], dim: int) -> Iterator[tuple[Cell, Trials]]:
        """Run every algorithm on every problem in this dimension, and yield the running times of each batch."""
        for members in _suites(chosen):
            suite = Suite(members, dim, self._runs, self._seed)
            for algorithm in self._algorithms:
                for place, problem in enumerate(members):
                    request = self._request(algorithm, problem, dim, suite.objective(place))
                    earlier = saved_search_of(request)
                    batch = driven.Problem.of(request.replace(saved=earlier and earlier.result._identity))
                    batch = batch if problem.noisy is None else judged_by_true_values(batch)
                    result = Job(OnePiece(batch), time.monotonic(), earlier).run()
                    if failed := np.count_nonzero(result.status == Status.INVALID_RULE):
                        raise ValueError(
                            f"algorithms[{algorithm!r}] failed in {failed} runs on {problem.name} in {dim}-D. "
                            + Status.INVALID_RULE.message
                        )
                    spent = np.minimum(result.nfev, result.reached_at[:, -1]).astype(np.int64)
                    yield Cell(algorithm, problem.name, dim), Trials(result.reached_at, spent, request.max_evals)
