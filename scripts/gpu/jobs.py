"""The jobs of `check_device.py`. As a program, it makes one side's and prints a line of JSON for each."""

import functools
import json
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from speed.contenders import SIGMA, START, Cell, evosax_runs, installed
from speed.timing import Contender, compiled, nanoseconds_per_evaluation, seconds_of

import psajax
from psajax.functions import rastrigin

_COMPARED_RUNS, _TIMED_GENERATIONS = 64, 100
_SMALLER_ON_A_CPU = 16
# Generations, after which two means may be this far apart.
_COMPARISONS = {"float32": (3, 1e-3), "float64": (30, 1e-7)}


class Job(NamedTuple):
    method: str
    dim: int
    runs: int
    dtype: str = "float32"
    popsize: int | None = None

    def __str__(self) -> str:
        return f"{self.method}, {self.dim}-D, {self.dtype}"


JOBS = {
    str(job): job
    for job in (
        Job("cma", 10, 4096, popsize=32),
        Job("cma", 32, 1024, popsize=32),
        Job("psa", 2, 4096, "float64"),
        Job("auto", 10, 1024),
    )
}


def _search(job: Job, generations: int) -> psajax.Result:
    options: dict[str, Any] = {"popsize": job.popsize, "active": job.method != "psa", "dtype": job.dtype}
    start = np.full(job.dim, START)
    return psajax.minimize(
        rastrigin, start, SIGMA, job.method, job.runs, 0, max_generations=generations, progress=False, **options
    )


def _early_runs(job: Job) -> dict[str, Any]:
    generations, tolerance = _COMPARISONS[job.dtype]
    result = _search(job, generations)
    runs = {name: np.asarray(getattr(result, name))[:_COMPARED_RUNS].tolist() for name in ("mean", "nfev")}
    return runs | {"tolerance": tolerance}


def share_that_matches(found: dict[str, Any], reference: dict[str, Any]) -> float:
    gaps = np.abs(np.subtract(found["mean"], reference["mean"])).max(axis=1)
    return float(np.mean((gaps <= reference["tolerance"]) & np.equal(found["nfev"], reference["nfev"])))


def _timed(job: Job, with_peer: bool) -> dict[str, Any]:
    report: dict[str, Any] = {}
    report["first_call_s"] = seconds_of(lambda: report.update(_early_runs(job)))
    search = functools.partial(_search, job, _TIMED_GENERATIONS)
    contenders = {"ns_per_evaluation": Contender(search, int(np.sum(search().nfev)))}
    if with_peer and job.popsize and installed("evosax"):
        cell = Cell(job.dim, job.popsize, job.runs)
        runs, evaluations = evosax_runs(cell, generations=_TIMED_GENERATIONS), job.popsize * job.runs
        contenders["evosax_ns"] = compiled(runs, (cell.keys(),), lambda _: evaluations * _TIMED_GENERATIONS)
    return report | nanoseconds_per_evaluation(contenders, 3)


if __name__ == "__main__":
    side, quick = sys.argv[1], "quick" in sys.argv[2:]
    for name, job in list(JOBS.items())[: 1 if quick else None]:
        if quick or side == "reference":
            job = job._replace(runs=_COMPARED_RUNS)
        elif jax.default_backend() == "cpu":
            job = job._replace(runs=job.runs // _SMALLER_ON_A_CPU)
        report = _early_runs(job) if side == "reference" else _timed(job, side == "graph off")
        print(json.dumps([name, report]), flush=True)
