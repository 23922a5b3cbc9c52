"""Call a Python objective on several points at once: on our threads, or on the caller's pool."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from psajax import checks

# (function, calls) -> the results in order, as they arrive
Mapper = Callable[[Callable[[Any], Any], list[Any]], Generator[Any, None, None]]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Call:
    """`fun(*leading, *rest)` at the search's precision, which JAX sets for each thread apart. It can be pickled."""

    fun: Callable[..., Any]
    rest: tuple[Any, ...]
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)
    matmul_precision: str | None = dataclasses.field(default_factory=lambda: jax.default_matmul_precision.value)

    def __call__(self, leading: tuple[Any, ...]) -> Any:
        with jax.enable_x64(self.x64), jax.default_matmul_precision(self.matmul_precision):
            value = self.fun(*leading, *self.rest)
        # A JAX array from another process would arrive in float32.
        return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, value)


def checked(workers: Any) -> Any:
    """None for no workers, a number of threads, or the caller's own."""
    if workers is None or callable(workers) or hasattr(workers, "submit") or hasattr(workers, "map"):
        return workers
    try:
        threads = cores() if checks.whole("workers", workers, -1) == -1 else checks.whole("workers", workers)
    except ValueError:
        raise ValueError(
            f"workers must be a number of threads, -1 for one a core, an executor, a pool or a function like map, "
            f"not {workers!r}"
        ) from None
    return threads if threads > 1 else None


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Mapper]:
    """For `checked` workers. Only our own threads are shut down."""
    if isinstance(workers, int):
        pool = ThreadPoolExecutor(workers)
        try:
            yield functools.partial(_submitted, pool)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(workers, "submit"):
        yield functools.partial(_submitted, workers)
    else:
        yield functools.partial(_mapped, getattr(workers, "imap", None) or getattr(workers, "map", workers))


def _submitted(executor: Any, function: Callable[[Any], Any], calls: list[Any]) -> Generator[Any, None, None]:
    futures = [executor.submit(function, call) for call in calls]
    try:
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _mapped(map_like: Any, function: Callable[[Any], Any], calls: list[Any]) -> Generator[Any, None, None]:
    """The numbers travel with the calls, so a map that returns out of order gives no point another's value."""
    arrived, due = {}, 0
    for number, value in map_like(functools.partial(_numbered, function), list(enumerate(calls))):
        arrived[number] = value
        while due in arrived:
            yield arrived.pop(due)
            due += 1
    if due != len(calls):
        raise ValueError(f"workers returned {due + len(arrived)} results for {len(calls)} points; it must act like map")


def _numbered(function: Callable[[Any], Any], call: tuple[int, Any]) -> tuple[int, Any]:
    return call[0], function(call[1])
