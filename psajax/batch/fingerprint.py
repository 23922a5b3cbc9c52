"""A digest of a value, or of a function with the data it can see."""

import contextlib
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_DEPTH = 8
_SMALL_ARRAY = 1024
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy")


def fingerprint(value: Any, portable: bool = True) -> str:
    """Equal for equal numbers, arrays, containers and code. Other objects count by their attributes.

    Unless it must be `portable` between processes, large JAX arrays, being immutable, count by identity.
    """
    digest = hashlib.sha256()
    visited: dict[int, Any] = {}

    def add(value: Any, depth: int) -> None:
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
            digest.update(repr((value,)).encode())
        elif isinstance(value, jax.Array) and not _is_read(value, portable):
            add(id(value), depth)
        elif isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
            digest.update(f"{value.shape}{value.dtype}".encode() + _bytes(value))
        else:
            digest.update(type(value).__qualname__.encode())
            if depth and id(value) not in visited:
                if not isinstance(value, tuple):  # equal tuples may or may not be one object
                    visited[id(value)] = value
                for member in _members(value):
                    add(member, depth - 1)

    add(value, _DEPTH)
    return digest.hexdigest()


def _is_read(array: jax.Array, portable: bool) -> bool:
    if isinstance(array, jax.core.Tracer) or array.is_deleted() or not array.is_fully_addressable:
        return False
    return portable or array.size <= _SMALL_ARRAY


def _bytes(array: Any) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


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
    if isinstance(value, types.ModuleType | type | types.BuiltinFunctionType | np.ufunc):
        return [value.__name__]
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES and not value.__closure__:
            return [value.__qualname__]
        seen = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *seen, *_cell_contents(value)]
    with contextlib.suppress(Exception):  # the caller's objects may answer anything
        if hasattr(type(value), "__array__"):
            array = np.asarray(value)
            return [array.ravel().tolist() if array.dtype == object else array]
        if callable(value) and hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        return [vars(value)]
    return []


def _names(code: types.CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return [*code.co_names, *inner]


def _cell_contents(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents
