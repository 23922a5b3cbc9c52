"""Time contenders in turns, so that a slow moment of the machine falls on all alike."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from psajax.tables import Row

DTYPES = ("float64", "float32")
QUICK_SCALE = 0.002  # with `--quick`, batches shrink by this factor


def scaled(count: int, scale: float) -> int:
    """Return a count times `scale`, which is below 1 only for `--quick`."""
    return max(2, round(count * scale))


class Contender(NamedTuple):
    """A piece of work to time, with the evaluations that it makes."""

    work: Callable[[], Any]
    evaluations: int
    compile_seconds: float | None = None
    megabytes: float | None = None


def compiled(function: Callable[..., Any], arguments: tuple[Any, ...], evaluations: Callable[[Any], int]) -> Contender:
    """Compile a function as a contender. Its memory is XLA's account of the arguments, results and scratch."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    use: Any = program.memory_analysis()
    size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes

    def work() -> Any:
        return jax.block_until_ready(program(*arguments))

    return Contender(work, evaluations(work()), seconds, size / 1e6)


def seconds_of(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def nanoseconds_per_evaluation(contenders: Mapping[str, Contender], repeats: int) -> dict[str, float]:
    """Return each contender's median time per evaluation over the repeats."""
    turns = [[seconds_of(each.work) / each.evaluations for each in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, 1e9 * np.median(turns, axis=0), strict=True))


def precisions(dtypes: tuple[str, ...] = DTYPES) -> Iterator[str]:
    """Yield the name of each precision. JAX stays in that precision until the caller's loop asks for the next."""
    for dtype in dtypes:
        with jax.enable_x64(dtype == "float64"):
            yield dtype


def in_new_process(function: Callable[..., Row], *arguments: Any) -> Row:
    """Call a function in a new process, to measure what only a cold start shows."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Return the most memory that this process has used."""
    if sys.platform == "linux":  # ru_maxrss would remember the parent's peak
        with open("/proc/self/status", encoding="utf-8") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
