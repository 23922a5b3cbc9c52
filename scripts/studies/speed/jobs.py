"""A process that times the job named on each line of its input. It calls only released names, to suit any commit."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import psajax


def _rastrigin(x: Any) -> Any:
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def _with_a_loop(x: Any) -> Any:
    return jax.lax.while_loop(lambda value: value > 1e9, lambda value: value / 2, _rastrigin(x))


def _rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def _minimize(fun: Callable[[Any], Any], dim: int, method: str, **keywords: Any) -> Callable[[], Any]:
    return lambda: psajax.minimize(fun, np.full(dim, 3.0), 2.0, method, **keywords).nfev


@jax.jit
@jax.vmap
def _scan_of_steps(key: Any) -> Any:
    es, params = psajax.PSACMAES(2), psajax.Params.reformulated()
    first = es.init(key, jnp.full(2, 3.0), 2.0)
    return jax.lax.scan(lambda state, _: es.step(state, _rastrigin, params), first, length=30)[0].evaluations


_on_host = functools.partial(_minimize, _rosenbrock, 8, jit=False)

# Each job returns its evaluations.
JOBS: dict[str, Callable[[], Any]] = {
    "psa, 2-D, 4,096 runs": _minimize(_rastrigin, 2, "psa", runs=4096, max_generations=40),
    "cma, 40-D, 32 runs": _minimize(_rastrigin, 40, "cma", runs=32, max_generations=200),
    "auto, 10-D, 128 runs": _minimize(_rastrigin, 10, "auto", runs=128, max_evals=6000),
    "auto, 10-D, constraints and integers, 32 runs": _minimize(
        _rastrigin, 10, "auto", runs=32, max_evals=4000, constraints=lambda x: 1 - x[4:6], integrality=np.arange(10) < 5
    ),
    "auto, 5-D, one run, a loop in fun": _minimize(_with_a_loop, 5, "auto", max_evals=50_000),
    "the same with runs=1": _minimize(_with_a_loop, 5, "auto", max_evals=50_000, runs=1),
    "a scan of vmap(step), 2,048 runs": lambda: _scan_of_steps(jax.random.split(jax.random.key(0), 2048)),
    "jit=False, cma": _on_host("cma", max_evals=4000),
    "jit=False, auto with its surrogate": _on_host("auto", max_evals=600),
}

if __name__ == "__main__":
    print(psajax.__file__, flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        evaluations = int(np.sum(JOBS[line.strip()]()))
        print((time.perf_counter() - start) / evaluations, flush=True)
