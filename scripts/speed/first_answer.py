"""Whole processes, from their start to the answer."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from speed.timing import Contender, Row, nanoseconds_per_evaluation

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


def _process(code: str, before: str = "", **variables: str) -> Contender:
    """It runs once after the code `before`, to fill the caches. Ours is off unless the variables switch it on."""
    environment = os.environ | {"PSAJAX_CACHE_MB": "0"} | variables

    def work(problem: str = _PROBLEM) -> None:
        subprocess.run([sys.executable, "-P", "-c", problem + code], env=environment, check=True)

    work(_PROBLEM + before)
    return Contender(work, 1)


def solving_process(options: str, **variables: str) -> Contender:
    return _process(_PSAJAX.format(options), **variables)


def first_answer(scale: float) -> Iterator[Row]:
    """A new process solves 8-D Rosenbrock to 1e-8: with no cache, after another function, and with JAX's cache."""
    with tempfile.TemporaryDirectory() as folder:
        ours = {"before": _ANOTHER, "PSAJAX_CACHE_MB": "", "XDG_CACHE_HOME": folder}
        jaxs = {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        contenders = {"pycma": _process(_PYCMA), "only import jax": _process("import jax")}
        for options in ("jit=True", "jit=False", "jit=False, surrogate=False"):
            contenders[options] = solving_process(options)
            contenders[f"{options}, after another function"] = solving_process(options, **ours)
        contenders["jit=True, JAX's cache"] = solving_process("jit=True", **jaxs)
        times = nanoseconds_per_evaluation(contenders, 3 if scale == 1 else 1)
    for name, own in times.items():
        yield {"process": name, "seconds": own / 1e9, "time_over_pycma": own / times["pycma"]}
