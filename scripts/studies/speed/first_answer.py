"""Parts that time whole processes, from their start to the answer."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

import psajax
from psajax.tables import Row
from studies.timing import Contender, in_new_process, nanoseconds_per_evaluation, seconds_of

_PROBLEM = """
import numpy as np

def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
"""
_ANOTHER = """
def rosenbrock(x):
    return ((x - 2) ** 2).sum()
"""
_PYCMA = """
import cma
_, es = cma.fmin2(rosenbrock, np.zeros(8), 0.5, {"ftarget": 1e-8, "seed": 1, "verbose": -9})
assert es.result.fbest <= 1e-8
"""
_PSAJAX = """
import psajax
assert psajax.minimize(rosenbrock, np.zeros(8), 0.5, target=1e-8, {}).success
"""


def _run(code: str, variables: dict[str, str]) -> None:
    subprocess.run(
        [sys.executable, "-P", "-c", code], env=os.environ | {"PSAJAX_CACHE_MB": "0"} | variables, check=True
    )


def _process(code: str, before: str = "", **variables: str) -> Contender:
    """Return a process that runs `code`, after filling the caches with a run that begins with `before`.

    psajax's own cache is off unless the variables switch it on.
    """
    _run(_PROBLEM + before + code, variables)
    return Contender(lambda: _run(_PROBLEM + code, variables), 1)


def solving_process(options: str, **variables: str) -> Contender:
    return _process(_PSAJAX.format(options), **variables)


def _caching_in(folder: str) -> dict[str, str]:
    return {"PSAJAX_CACHE_MB": "", "XDG_CACHE_HOME": folder}


def _first_on_a_machine(options: str) -> Contender:
    """Return a process that finds psajax's cache empty, and so also writes its programs there."""

    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            _run(_PROBLEM + _PSAJAX.format(options), _caching_in(folder))

    return Contender(work, 1)


def first_answer(scale: float) -> Iterator[Row]:
    """The time for a new process to solve 8-D Rosenbrock to 1e-8, with an empty cache and after another function."""
    with tempfile.TemporaryDirectory() as folder:
        contenders = {"pycma": _process(_PYCMA), "only import jax": _process("import jax")}
        for options in ("jit=True", "jit=False", "jit=False, surrogate=False"):
            contenders[options] = _first_on_a_machine(options)
            contenders[f"{options}, after another function"] = solving_process(
                options, before=_ANOTHER, **_caching_in(folder)
            )
        times = nanoseconds_per_evaluation(contenders, 5 if scale == 1 else 1)
    for name, own in times.items():
        yield {"process": name, "seconds": own / 1e9, "time_over_pycma": own / times["pycma"]}


def _three_calls(keywords: dict[str, Any]) -> Row:
    def seconds(fun: Callable[[Any], Any]) -> float:
        return seconds_of(lambda: psajax.minimize(fun, np.zeros(8), 0.5, progress=False, **keywords))

    def rosenbrock(x: Any) -> Any:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def another(x: Any) -> Any:
        return ((x - 2) ** 2 * 10 ** np.linspace(0, 4, 8)).sum()

    return {"first_s": seconds(rosenbrock), "again_s": seconds(rosenbrock), "another_s": seconds(another)}


def tiers(scale: float) -> Iterator[Row]:
    """The time for 8-D Rosenbrock in a new process, imports apart, then again, and then for another objective."""
    jobs: dict[str, dict[str, Any]] = {"to 1e-8": {"target": 1e-8}, "no budget": {}, "5e6": {"max_evals": 5e6}}
    for job, keywords in list(jobs.items())[: None if scale == 1 else 1]:
        turns: dict[str, list[Row]] = {"empty cache": [], "cached": [], "runs=1": []}
        for _ in range(3 if scale == 1 else 1):
            with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, _caching_in(folder)):
                for way, rows in turns.items():
                    rows.append(in_new_process(_three_calls, keywords | {"runs": 1 if way == "runs=1" else None}))
        for way, rows in turns.items():
            times = {name: float(np.median([row[name] for row in rows])) for name in rows[0]}
            yield {"job": job, "way": way} | times | {"another_over_first": times["another_s"] / times["first_s"]}
