"""This module evaluates the caller's function in chunks, where all the points at once would take too much memory.

A plan sizes its tiles by the optimiser's own arrays. The function may need far more for each point: a loss over a data
set holds a number for each of its rows. So the points of a tile go through the function in as many turns as that needs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax import machine
from psajax.compiler import Program, cores, peak_bytes_of_call
from psajax.kernels.lanes import filled

_SURELY_FITS = 2**25  # a call that needs at most this many bytes is never cut or checked
# One call may take at most one of this many shares of the memory. Much less would still keep a device busy.
_SHARES, _SHARES_PER_CORE = 16, 4
_REMEDY = "let it work through its data in parts, with jax.lax.map or jax.lax.scan, or give it less data"


def _device_and_memory(on_cpu: bool) -> tuple[Any, float]:
    """Return a device of the kind that the program is for, and its memory. The host stands in for a missing one."""
    device = jax.local_devices(backend="cpu" if on_cpu and jax.default_backend() != "cpu" else None)[0]
    return device, machine.device_bytes(device) or machine.available_bytes()


def _allowance(on_cpu: bool) -> int:
    """Return the bytes that one call may take. It is a power of two, so that similar machines cut the work alike."""
    shares = max(_SHARES, _SHARES_PER_CORE * cores() * on_cpu)
    return 1 << int(math.log2(max(min(_device_and_memory(on_cpu)[1] / shares, 2**40), _SURELY_FITS)))


def points_that_fit(bytes_per_point: int, on_cpu: bool) -> int:
    """Return how many points one call may take, which is at least one."""
    return max(_allowance(on_cpu) // max(bytes_per_point, 1), 1)


def require_room(program: Program, on_cpu: bool) -> None:
    """Raise a MemoryError if the function does not fit even at one point, as confirmed by compiling it."""
    if program.peak_bytes > _SURELY_FITS:
        device, memory = _device_and_memory(on_cpu)
        if program.peak_bytes > memory:
            machine.require("fun, at a single point,", program.compiled_bytes(device), _REMEDY, memory)


def in_chunks(function: Callable[[Callable[..., Any]], Any], count: int, most: int, axis: int, like: Any) -> Any:
    """Join the results of `function(cut)` along an axis of length `count`, taking at most `most` of it at a time.

    `cut(arrays, axis)` gives the chunk's part of a pytree of arrays. All chunks have one size, so that the function is
    compiled once, and the last one may therefore overlap the one before. The results vary over a mesh as `like` does.
    """
    turns = -(-count // most)
    size = -(-count // turns)
    if turns == 1:
        return function(lambda arrays, _: arrays)

    @jax.jit
    def chunk(start: Array) -> Any:
        return function(functools.partial(_cut, start, size))

    def add_chunk(turn: Array, results: Any) -> Any:
        start = jnp.minimum(turn * size, count - size)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=axis)
        return jax.tree.map(write, results, chunk(start))

    def empty(part: Any) -> Array:
        shape = list(part.shape)
        shape[axis] = count
        return filled(like, tuple(shape), 0, part.dtype)

    first = jnp.int32(0)
    return lax.fori_loop(first, jnp.int32(turns), add_chunk, jax.tree.map(empty, jax.eval_shape(chunk, first)))


def _cut(start: Any, size: int, arrays: Any, axis: int) -> Any:
    """Take `size` items from `start` on, along this axis of every array."""
    return jax.tree.map(lambda array: lax.dynamic_slice_in_dim(array, start, size, axis % array.ndim), arrays)


def within_memory(
    function: Callable[[Callable[..., Any]], Any], count: int, axis: int, like: Array, estimate: int, on_cpu: bool
) -> Any:
    """Do what `in_chunks` does, with chunks as large as the memory allows.

    `estimate` is a quick upper bound on the bytes for all items at once. It overcounts what the items share, such as a
    centred copy of the data. So if it exceeds the allowance, traces of one item and of all items decide the size.
    """
    most = count
    if count > 1 and estimate > _SURELY_FITS and estimate > (allowance := _allowance(on_cpu)):
        one, whole = (
            peak_bytes_of_call(functools.partial(function, functools.partial(_cut, 0, size))) for size in (1, count)
        )
        most = max(allowance * (count - 1) // max(whole - one, 1), 1)
    return in_chunks(function, count, most, axis, like)
