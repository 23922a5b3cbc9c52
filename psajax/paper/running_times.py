"""This module measures how long each rule, κ and L takes to solve a function, with restarts and standard equations."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psajax import bench
from psajax.paper.lab import Benchmark, Lab
from psajax.tables import Row

_READS = {"scaled": ("kappa",), "reformulated": ("kappa", "significance")}
BASELINE = "original"


def _settings(corrections: Sequence[str], kappas: Sequence[float], significances: Sequence[float]) -> dict[str, Row]:
    """Return the options of each distinct setting by name, starting with the baseline.

    A rule gets only the numbers that it reads, so that no setting is run twice.
    """
    found: dict[str, Row] = {}
    for rule, level, kappa in itertools.product((BASELINE, *corrections), significances, kappas):
        rule = "none" if kappa == 0 and rule in _READS else rule
        numbers = {name: {"kappa": kappa, "significance": level}[name] for name in _READS.get(rule, ())}
        found[" ".join([rule, *map("{:g}".format, numbers.values())])] = {"correction": rule} | numbers
    return found


def _problem(benchmark: Benchmark) -> Any:
    """Return the benchmark in the form that `psajax.bench` takes: a BBOB number or a `Problem`."""
    if benchmark.number is not None:
        return benchmark.number
    return bench.Problem(benchmark.function, benchmark.name, benchmark.optimum, benchmark.start, benchmark.sigma0)


def running_times(lab: Lab, budget: float, checkpoint: Path, **grid: Sequence[Any]) -> list[Row]:
    """Return a row of running times for each function and setting, with `budget` evaluations per dimension.

    The fields `gain` and `p` compare the setting with the original correction.
    """
    settings = _settings(**grid)
    algorithms = {name: {"method": "psa", "restarts": True} | each for name, each in settings.items()}
    problems = [_problem(benchmark) for benchmark in lab.benchmarks]
    report = bench.run(algorithms, problems, [lab.dim], lab.runs, budget, seed=lab.seed, checkpoint=checkpoint)
    rows = []
    for name, setting in settings.items():
        for benchmark, problem, verdict in zip(
            lab.benchmarks, problems, report.compare(name, BASELINE).rows, strict=True
        ):
            ert, reached = report.ert(name, problem, lab.dim), report.reached_at(name, problem, lab.dim)
            row = {"function": benchmark.name, "dim": lab.dim, "correction": None, "kappa": None, "significance": None}
            row |= setting | {"solved": ert.solved / ert.runs, "ert": float(ert), "low": ert.low, "high": ert.high}
            rows.append(
                row | {"targets_reached": np.isfinite(reached).mean(), "gain": verdict["gain"], "p": verdict["p"]}
            )
    return rows
