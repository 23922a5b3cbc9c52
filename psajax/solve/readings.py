"""This module chooses the precision if the caller has not, and the form in which pandas objects reach a JAX function.

Each combination is one reading of the request. Only a trace shows which suits the function, so they are tried in turn.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from psajax.features.descents.squares import SumOfSquares
from psajax.solve.fits.missing import MissingData
from psajax.solve.inputs import frames
from psajax.solve.inputs.precision import TooFewDigits
from psajax.solve.problem import dtype_of
from psajax.solve.request import Request
from psajax.solve.results.archive import CheckpointError

Prepared = TypeVar("Prepared")
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


class NeedsATrace(TypeError):
    """A call that was to run in Python has met a traced value."""


def precisions(request: Request) -> list[np.dtype[Any]]:
    """Return the dtypes that a new search outside a trace may have, the preferred one first."""
    if request.dtype is not None or not request.jit or jnp.result_type(float) == _DOUBLE:
        return [dtype_of(request)]
    # A model that holds float32 arrays in a loop, or that calls Python, may not trace in 64 bits.
    return [_DOUBLE, _SINGLE] if isinstance(request.fun, SumOfSquares) else [_SINGLE, _DOUBLE]


def _with(request: Request, dtype: np.dtype[Any], read: Callable[[Any], Any]) -> Request:
    """Return the request with this dtype, and with its arguments converted by `read`."""
    (args, run_args), grid = read((request.args, request.run_args)), request.grid
    if "args" in grid and read is not _as_given:
        grid = {**grid, "args": [read(cell) for cell in grid["args"]]}
    return request.replace(dtype=dtype, args=args, run_args=run_args, grid=grid)


def _as_given(arguments: Any) -> Any:
    return arguments


def _readers(request: Request) -> Iterator[Callable[[Any], Any]]:
    """Yield the conversions of the arguments to try: none, then DataFrames as columns by name, and then as matrices."""
    yield _as_given
    if request.jit and frames.are_among((request.args, request.run_args, request.grid.get("args"))):
        yield from (functools.partial(frames.as_arrays, by_name=by_name) for by_name in (True, False))


def first_that_suits(request: Request, dtypes: list[np.dtype[Any]], prepare: Callable[[Request], Prepared]) -> Prepared:
    """Call `prepare` on each reading of the request in turn, and return the first result.

    float64 is tried after float32 only if the data need it. If every reading fails, the first error is raised, or the
    last if the data needed more digits.
    """
    errors: list[Exception] = []
    try:
        for dtype in dtypes:
            if errors and dtype == _DOUBLE and not isinstance(errors[-1], TooFewDigits):
                break
            for read in _readers(request):
                try:
                    return prepare(_with(request, dtype, read))
                except (CheckpointError, MemoryError, MissingData, NeedsATrace):
                    raise
                except Exception as error:
                    errors.append(error)
                if isinstance(errors[-1], TooFewDigits):
                    break
        raise errors[-1] if any(isinstance(error, TooFewDigits) for error in errors) else errors[0]
    finally:
        errors.clear()  # their frames hold JAX's copies of the caller's arrays
