"""A digest of a value, or of a function with the data it can see."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_DEPTH = 8
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")


def fingerprint(value: Any) -> str:
    """Equal in any process for equal numbers, arrays, containers and code. Other objects count by their attributes."""
    digest = hashlib.sha256()
    for part in _parts(value, _DEPTH, set()):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return digest.hexdigest()


def _parts(value: Any, depth: int, visited: set[int]) -> Iterator[Any]:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield (value,)
    elif isinstance(value, jax.core.Tracer):
        yield id(value)
    elif isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield value.shape, str(value.dtype)
        if isinstance(value, np.ndarray) or not value.is_deleted():
            yield np.asarray(_key_data(value) if is_key else value).tobytes()
    else:
        yield type(value).__qualname__
        if depth and id(value) not in visited:
            for member in _members(value):
                yield from _parts(member, depth - 1, visited | {id(value)})


def _key_data(key: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(key)


def _members(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, *value.co_consts]
    if isinstance(value, types.ModuleType | type):
        return [value.__name__]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES and not value.__closure__:
            return [value.__qualname__]
        seen = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *seen, *_cell_contents(value)]
    if hasattr(value, "__array__") and not isinstance(value, np.ndarray):
        return [np.asarray(value)]
    return [getattr(value, "__dict__", None)]


def _names(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return [*code.co_names, *inner]


def _cell_contents(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not assigned yet
            continue
