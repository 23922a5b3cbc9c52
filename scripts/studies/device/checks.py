"""Parts that check a device's answers. Each yields its rows, as labels, tasks, and a function of their results."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import psajax
from psajax.tables import Row
from studies.device.problems import PROBLEMS, on_rastrigin
from studies.device.workers import ON_THE_CPU, Planned, Task, verdict

_RUNS, _CALLS = 32, 3  # a CUDA graph is warmed up in the first call, built in the second and updated in the third
_LEAST_SHARE = 0.9  # rounding may swap two ranks, and then a run goes its own way
# After so many generations, two means may be this far apart.
_COMPARISONS = {"float32": (3, 1e-3), "float64": (20, 1e-6)}
_MOST_DEVIATIONS = 3.5
# The method, the dimension and the budget, at which some runs solve Rastrigin's function and others do not.
_CONTESTS = (("psa", 2, 2000), ("reformulated", 2, 2000), ("auto", 5, 10_000))


def _means(result: psajax.Result) -> Any:
    return np.concatenate([leaf.reshape(len(result.nfev), -1) for leaf in jax.tree.leaves(result.mean)], axis=1)


def _runs(name: str, runs: int, dtype: str, generations: int) -> Callable[[], Row]:
    """Make the same call three times, and return a function that gives the means and whether the calls agree."""
    search = PROBLEMS[name][0](runs)
    results = [search(max_generations=generations, dtype=dtype, progress=False) for _ in range(_CALLS)]
    repeats = all(np.array_equal(_means(results[0]), _means(each)) for each in results)
    return lambda: {"mean": _means(results[-1]), "nfev": results[-1].nfev, "repeats": repeats}


def _gaps(found: Row, reference: Row) -> Any:
    return np.abs(found["mean"] - reference["mean"]).max(axis=1)


def share_that_matches(found: Row, reference: Row, tolerance: float) -> float:
    """Return the share of runs with the reference's evaluations, and its mean up to the tolerance."""
    return float(np.mean((_gaps(found, reference) <= tolerance) & (found["nfev"] == reference["nfev"])))


def same_runs(scale: float) -> Iterator[Planned]:
    """The device's runs are the CPU's up to rounding, and three calls in a row give the same bits."""
    for name in PROBLEMS:
        for dtype, (generations, tolerance) in _COMPARISONS.items():

            def compared(found: Row, reference: Row, tolerance: float = tolerance) -> Row:
                share = share_that_matches(found, reference, tolerance)
                is_right = share >= _LEAST_SHARE and found["repeats"]
                row = {"runs_as_on_the_cpu": share, "median_gap": float(np.median(_gaps(found, reference)))}
                return row | {"calls_agree": found["repeats"]} | verdict(is_right)

            # A fit reaches its minimum in a few steps, and from there rounding decides which step is its last.
            arguments = name, _RUNS, dtype, min(generations, 3) if name.startswith("fits") else generations
            tasks = Task(_runs, arguments), Task(_runs, arguments, ON_THE_CPU)
            yield Planned({"problem": name, "dtype": dtype}, tasks, compared)


def new_process(scale: float) -> Iterator[Planned]:
    """Two processes, which each compile for themselves, give the same bits."""

    def compared(first: Row, second: Row) -> Row:
        share = share_that_matches(first, second, 0)
        return {"identical_runs": share} | verdict(share == 1)

    for name in ("cma, 32-D", "auto, 10-D", "logistic loss", "policy"):
        task = Task(_runs, (name, max(round(256 * scale), 2), "float32", 50))
        yield Planned({"problem": name}, (task, task), compared)


def _successes(method: str, dim: int, budget: int, runs: int) -> Callable[[], Row]:
    result = on_rastrigin(runs, method, dim)(max_evals=budget, target=1e-4, progress=False)
    return lambda: {"share": float(result.success.mean())}


def success_rates(scale: float) -> Iterator[Planned]:
    """Over many seeds in float32, the device solves Rastrigin's function as often as the CPU does."""
    runs = max(round(4000 * scale), 2)

    def compared(found: Row, reference: Row) -> Row:
        pooled = (found["share"] + reference["share"]) / 2
        is_level = (
            abs(found["share"] - reference["share"]) <= _MOST_DEVIATIONS * (2 * pooled * (1 - pooled) / runs) ** 0.5
        )
        return {"solved": found["share"], "solved_on_the_cpu": reference["share"]} | verdict(is_level)

    for method, dim, budget in _CONTESTS:
        arguments = method, dim, budget, runs
        tasks = Task(_successes, arguments), Task(_successes, arguments, ON_THE_CPU)
        yield Planned({"method": method, "dim": dim, "runs": runs}, tasks, compared)


def _moved(name: str, dtype: str) -> Callable[[], Row]:
    """Move a checkpoint between the device and the CPU, and compare the result with a run that stayed on the CPU."""
    (generations, tolerance), search = _COMPARISONS[dtype], PROBLEMS[name][0](_RUNS)
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]

    def made(place: Any, generations: int, checkpoint: Path | None = None) -> Row:
        with jax.default_device(place):
            result = search(max_generations=generations, dtype=dtype, checkpoint=checkpoint, progress=False)
        return {"mean": _means(result), "nfev": result.nfev}

    with tempfile.TemporaryDirectory() as folder:
        for turn, place in enumerate((device, cpu, device), 1):
            moved = made(place, turn * generations // 3, Path(folder) / "search.npz")
    share = share_that_matches(moved, made(cpu, generations), tolerance)
    return lambda: {"runs_as_if_undisturbed": share} | verdict(share >= _LEAST_SHARE)


def checkpoints(scale: float) -> Iterator[Planned]:
    """A checkpoint moves from the device to the CPU and back."""
    for name, dtype in (("auto, 10-D", "float64"), ("logistic loss", "float32")):
        yield Planned({"problem": name, "dtype": dtype}, (Task(_moved, (name, dtype)),), dict)
