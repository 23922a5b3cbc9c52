"""Parts that time whole calls on a device. Each yields its rows, as labels, tasks, and a function of their results."""

import functools
import itertools
import operator
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import psajax
from psajax.tables import Row
from studies.contenders import SIGMA, START, Cell, evosax_runs
from studies.device.problems import PROBLEMS, Search, on_rastrigin
from studies.device.workers import Planned, Task
from studies.timing import DTYPES, scaled, seconds_of

_CALLS, _SECONDS = 5, 1.5  # calls are timed until there are so many, or until they have taken so long
_BATCH_GENERATIONS, _ADAPTING_GENERATIONS = 50, 150
# The dimension and the number of runs. The population is the default one.
_BATCHES = ((2, 2**20), (5, 2**18), (10, 2**17), (20, 2**15), (32, 2**14), (50, 2**13))
_LONE_RUNS = ((10, 150), (100, 500), (1000, 200))  # the dimension, and generations that end before the run converges


def _timed(work: Callable[[], int], warm_up: int = 2) -> Callable[[], Row]:
    """Warm up `work`, which returns its evaluations, and return a function that times it.

    A CUDA graph is built in the second call, so timing begins with the third.
    """
    for _ in range(warm_up):
        work()

    def measure() -> Row:
        counts: list[int] = []
        seconds: list[float] = []
        while len(seconds) < _CALLS and sum(seconds) < _SECONDS:
            seconds.append(seconds_of(lambda: counts.append(work())))
        return {"seconds": statistics.median(seconds), "ns": 1e9 * statistics.median(seconds) / counts[-1]}

    return measure


def _evaluations(search: Search, **keywords: Any) -> Callable[[], int]:
    return lambda: int(np.sum(search(progress=False, **keywords).nfev))


def _default_cell(dim: int, runs: int) -> Cell:
    return Cell(dim, psajax.PSACMAES(dim).min_popsize, runs)


def _psajax(cell: Cell, dtype: str, generations: int) -> Callable[[], Row]:
    search = on_rastrigin(cell.runs, "cma", cell.dim, active=True)
    return _timed(_evaluations(search, max_generations=generations, dtype=dtype))


def _evosax(cell: Cell, dtype: str, generations: int) -> Callable[[], Row]:
    """Compile evosax's CMA-ES for this cell, and return a function that times it.

    The time includes copying only its best points and values to the host, whereas psajax copies each run's whole state.
    """
    jax.config.update("jax_enable_x64", dtype == "float64")
    runs, keys = evosax_runs(cell, generations=generations), cell.keys()
    answers = operator.attrgetter("best_solution", "best_fitness")
    program = jax.jit(lambda keys: answers(runs(keys))).lower(keys).compile()
    return _timed(lambda: jax.device_get(program(keys))[1].size * cell.popsize * generations, warm_up=0)


def _evox(cell: Cell, dtype: str, generations: int) -> Callable[[], Row]:
    """Compile EvoX's CMA-ES for one run, and return a function that times it."""
    import torch
    from evox import algorithms, core, workflows

    class Rastrigin(core.Problem):
        def evaluate(self, x: Any) -> Any:
            return torch.sum(x**2 + 20 * torch.sin(torch.pi * x) ** 2, dim=1)

    torch.set_default_device("cuda" if torch.cuda.is_available() else "cpu")
    torch.set_default_dtype(getattr(torch, dtype))
    workflow = workflows.StdWorkflow(algorithms.CMAES(torch.full((cell.dim,), START), SIGMA), Rastrigin())
    workflow.init_step()
    step, first = core.compile(workflow.step), {name: each.clone() for name, each in workflow.state_dict().items()}
    first_mean = workflow.algorithm.mean.clone()

    def work() -> int:
        workflow.load_state_dict(first)
        workflow.algorithm.mean = first_mean.clone()
        for _ in range(generations):
            step()
        workflow.algorithm.mean.cpu()
        return cell.popsize * generations

    return _timed(work, warm_up=1)


def _beside_peers(ours: Row, *peers: Row) -> Row:
    row = {"seconds": ours["seconds"], "ns_per_evaluation": ours["ns"]}
    named = zip(("evosax", "evox"), peers, strict=False)
    return row | {f"speed_over_{name}": peer["ns"] / ours["ns"] if "ns" in peer else None for name, peer in named}


def batches(scale: float) -> Iterator[Planned]:
    """The speed over evosax's `CMA_ES` with a fixed population on Rastrigin, in batches that fill the device."""
    for (dim, runs), dtype in itertools.product(_BATCHES, DTYPES):
        arguments = (cell := _default_cell(dim, scaled(runs, scale))), dtype, _BATCH_GENERATIONS
        labels = {"dim": dim, "runs": cell.runs, "dtype": dtype}
        yield Planned(labels, (Task(_psajax, arguments),), _beside_peers, (Task(_evosax, arguments),))


def one_run(scale: float) -> Iterator[Planned]:
    """The speed of one run with a fixed population, over evosax's `CMA_ES` and EvoX's compiled `CMAES`."""
    for (dim, generations), dtype in itertools.product(_LONE_RUNS, DTYPES):
        arguments = _default_cell(dim, 1), dtype, scaled(generations, scale)
        peers = Task(_evosax, arguments), Task(_evox, arguments)
        yield Planned({"dim": dim, "dtype": dtype}, (Task(_psajax, arguments),), _beside_peers, peers)


def _adapting(method: str, dim: int, runs: int, dtype: str) -> Callable[[], Row]:
    search = functools.partial(on_rastrigin(runs, method, dim), max_generations=_ADAPTING_GENERATIONS, dtype=dtype)
    result = search(progress=False)
    popsize = round(result.nfev.sum() / result.nit.sum())
    adapted, fixed = _timed(_evaluations(search), 1), _timed(_evaluations(search, popsize=popsize, max_popsize=popsize))

    def measure() -> Row:
        own, other = adapted(), fixed()
        row = {"mean_popsize": popsize, "seconds": own["seconds"], "ns_per_evaluation": own["ns"]}
        return row | {"cost_over_fixed": own["ns"] / other["ns"]}

    return measure


def adapting(scale: float) -> Iterator[Planned]:
    """The cost of a live evaluation, over that of the same method with its population fixed at the same mean."""
    for case in itertools.product(("psa", "auto"), (2, 10), (scaled(1000, scale), scaled(100_000, scale)), DTYPES):
        yield Planned(dict(zip(("method", "dim", "runs", "dtype"), case, strict=True)), (Task(_adapting, case),), dict)


def _problem(name: str, runs: int) -> Callable[[], Row]:
    return _timed(_evaluations(PROBLEMS[name][0](runs), max_evals=2000))


def problems(scale: float) -> Iterator[Planned]:
    """The time for other kinds of problem in float32, with at most 2,000 evaluations a run."""
    for name, (_, runs) in PROBLEMS.items():
        labels = {"problem": name, "runs": scaled(runs, scale)}
        yield Planned(labels, (Task(_problem, tuple(labels.values())),), _beside_peers)


def _first_call(dim: int, runs: int, dtype: str) -> Callable[[], Row]:
    """Return a function that times two calls. The first call also starts the device."""
    work = _evaluations(on_rastrigin(runs, "auto", dim), max_evals=10_000, dtype=dtype)
    return lambda: {"first_call_seconds": seconds_of(work), "second_call_seconds": seconds_of(work)}


def first_call(scale: float) -> Iterator[Planned]:
    """The first two calls of a batch of "auto" in a new process, with 10,000 evaluations a run."""
    for case in itertools.product((10,), (scaled(1000, scale),), DTYPES):
        yield Planned(dict(zip(("dim", "runs", "dtype"), case, strict=True)), (Task(_first_call, case),), dict)
