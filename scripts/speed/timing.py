"""Timing contenders in turns, so that a slow moment of the machine falls on all alike."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

Row = dict[str, Any]
DTYPES = ("float64", "float32")


def scaled(count: int, scale: float) -> int:
    return max(2, round(count * scale))


class Contender(NamedTuple):
    work: Callable[[], Any]
    evaluations: int
    compile_seconds: float | None = None
    megabytes: float | None = None


def compiled(function: Callable[..., Any], arguments: tuple[Any, ...], evaluations: Callable[[Any], int]) -> Contender:
    """Memory is XLA's own account of the program's peak: arguments, results and scratch."""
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
    """The median over the repeats."""
    turns = [[seconds_of(each.work) / each.evaluations for each in contenders.values()] for _ in range(repeats)]
    return dict(zip(contenders, 1e9 * np.median(turns, axis=0), strict=True))


def in_new_process(function: Callable[..., Row], *arguments: Any) -> Row:
    """For what only a cold start shows."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    if sys.platform == "linux":  # ru_maxrss would remember the parent's peak
        with open("/proc/self/status", encoding="utf-8") as status:  # noqa: PTH123
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
