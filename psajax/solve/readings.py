"""What the driver decides for a caller who has not: the precision, and how pandas objects reach a JAX function.

Only a trace shows which choice suits the function, so each is tried in turn.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from psajax import checks
from psajax.features.descents.squares import SumOfSquares
from psajax.solve.fits.missing import MissingData
from psajax.solve.inputs import frames
from psajax.solve.inputs.precision import TooFewDigits
from psajax.solve.request import Request
from psajax.solve.results.archive import CheckpointError

Prepared = TypeVar("Prepared")
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def _precisions(request: Request) -> list[np.dtype[Any]]:
    """Return the dtypes that the search may have, the preferred one first."""
    if request.dtype is not None:
        return [checks.float_dtype(request.dtype)]
    if (earlier := request.earlier.found[0]) is not None:
        return [next(array.dtype for name, array in earlier._state.items() if name.endswith("best_f"))]
    if not request.jit or jnp.result_type(float) == _DOUBLE:
        return [_DOUBLE]
    # A model that holds float32 arrays in a loop, or that calls Python, may not trace in 64 bits.
    return [_DOUBLE, _SINGLE] if isinstance(request.fun, SumOfSquares) else [_SINGLE, _DOUBLE]


def _with(request: Request, dtype: np.dtype[Any], read: Callable[[Any], Any]) -> Request:
    changed = copy.copy(request)
    changed.dtype, (changed.args, changed.run_args) = dtype, read((request.args, request.run_args))
    if "args" in request.grid and read is not _as_given:
        changed.grid = {**request.grid, "args": [read(cell) for cell in request.grid["args"]]}
    return changed


def _as_given(arguments: Any) -> Any:
    return arguments


def _readers(request: Request) -> Iterator[Callable[[Any], Any]]:
    """A function that was written for pandas objects gets them. Another gets columns by name, or else a matrix."""
    yield _as_given
    if request.jit and frames.are_among((request.args, request.run_args, request.grid.get("args"))):
        yield from (functools.partial(frames.as_arrays, by_name=by_name) for by_name in (True, False))


def first_that_suits(request: Request, prepare: Callable[[Request], Prepared]) -> Prepared:
    """Return `prepare` of the first reading of the request for which it raises no error."""
    errors: list[Exception] = []
    try:
        for dtype in _precisions(request):
            if errors and dtype == _DOUBLE and not isinstance(errors[-1], TooFewDigits):
                break
            for read in _readers(request):
                try:
                    return prepare(_with(request, dtype, read))
                except (CheckpointError, MemoryError, MissingData):
                    raise
                except Exception as error:
                    errors.append(error)
                if isinstance(errors[-1], TooFewDigits):
                    break
        raise errors[-1] if any(isinstance(error, TooFewDigits) for error in errors) else errors[0]
    finally:
        errors.clear()  # their frames hold JAX's copies of the caller's arrays
