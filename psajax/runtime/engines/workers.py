"""This module calls a Python objective at several points at once, on psajax's threads or on the caller's pool."""

import contextlib
import dataclasses
import functools
import math
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import jax
import numpy as np

from psajax import checks
from psajax.compiler import cores

Receiver = Callable[[int, Any], None]  # is called with each call's number and its result
Mapper = Callable[[Callable[[Any], Any], list[Any], Receiver], None]  # applies a function to each item of a list

_GRACE_SECONDS = 1.0  # when one call fails, those under way get this long to finish, so that their values count


@dataclasses.dataclass(frozen=True)
class Call:
    """This callable computes `fun(*leading, *rest)` in a worker, and can be pickled.

    It carries the search's precision with it, because JAX sets the precision separately for each thread.
    """

    fun: Callable[..., Any]
    rest: tuple[Any, ...]
    x64: bool = dataclasses.field(default_factory=lambda: jax.enable_x64.value)
    matmul_precision: str | None = dataclasses.field(default_factory=lambda: jax.default_matmul_precision.value)

    def __call__(self, leading: tuple[Any, ...]) -> Any:
        with jax.enable_x64(self.x64), jax.default_matmul_precision(self.matmul_precision):
            value = self.fun(*leading, *self.rest)
        # The result goes back in NumPy, since a JAX array from another process would arrive in float32.
        return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, value)


def checked(workers: Any) -> Any:
    """Check the `workers` argument, and return a number of threads, the caller's own pool, or None for no workers."""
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
    """Yield a `Mapper` for workers that `checked` has returned. A caller's pool is never shut down."""
    if isinstance(workers, int):
        pool = ThreadPoolExecutor(workers)
        try:
            yield functools.partial(_submitted, pool)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(workers, "submit"):
        yield functools.partial(_submitted, workers)
    else:
        yield functools.partial(_mapped, workers)


def _submitted(executor: Any, function: Callable[[Any], Any], calls: list[Any], receive: Receiver) -> None:
    """Make the calls through an executor. After an error, cancel the rest but collect those that soon finish."""
    futures, number = [], 0
    try:
        for call in calls:
            futures.append(executor.submit(function, call))
        for number, future in enumerate(futures):
            receive(number, future.result())
    except BaseException as error:
        for future in futures:
            if not future.done():
                future.cancel()
        end = time.monotonic() + _GRACE_SECONDS * isinstance(error, Exception)
        for later, future in enumerate(futures[number:], number):
            with contextlib.suppress(BaseException):  # the first error is the one to report
                receive(later, future.result(max(end - time.monotonic(), 0)))
        raise


def _mapped(pool: Any, function: Callable[[Any], Any], calls: list[Any], receive: Receiver) -> None:
    """Make the calls through a pool or a function like `map`, and raise the first error.

    Each call carries its number, so that a map that returns out of order gives no point another's value.
    """
    unordered = getattr(pool, "imap_unordered", None)
    map_like = unordered or getattr(pool, "imap", None) or getattr(pool, "map", pool)
    # Only a map that keeps the order can hold finished values back behind a failed one.
    grace = 0 if unordered or map_like is map else _GRACE_SECONDS
    arrived, first_error, end = set(), None, math.inf
    for number, value in map_like(functools.partial(_numbered, function), list(enumerate(calls))):
        arrived.add(number)
        try:
            receive(number, value.again() if isinstance(value, _Failure) else value)
        except Exception as error:
            if first_error is None:
                first_error, end = error, time.monotonic() + grace
        if time.monotonic() >= end:
            break
    if first_error is not None:
        raise first_error
    if len(arrived) != len(calls):
        raise ValueError(f"workers returned {len(arrived)} results for {len(calls)} points; it must act like map")


@dataclasses.dataclass(frozen=True)
class _Failure:
    """A worker returns its error in this form, because a map that raised it would drop the other calls' values."""

    error: Exception
    trace: str

    def again(self) -> NoReturn:
        """Raise the error in this process, with the worker's traceback."""
        if self.error.__traceback__ is None:  # pickling drops it
            self.error.add_note(f"In the worker:\n{self.trace}")
        raise self.error


def _numbered(function: Callable[[Any], Any], call: tuple[int, Any]) -> tuple[int, Any]:
    """Make one numbered call, and return its number with its result or its `_Failure`."""
    try:
        return call[0], function(call[1])
    except Exception as error:
        return call[0], _Failure(error, traceback.format_exc())
