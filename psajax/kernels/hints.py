"""Hints to XLA, and the choices that depend on the kind of device. None changes a value."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.lanes import Tree, add_all, choose

_BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)
VECTOR_LANES = 8  # a CPU is fastest on a multiple of this many
LARGEST_TINY = 256  # numbers; calling a library costs more than working through these one by one
_for_cpu = contextvars.ContextVar("for_cpu", default=False)


@contextlib.contextmanager
def compiling_for(*, cpu: bool) -> Iterator[None]:
    """`jax.jit` does not know this setting, so a function that asks for it may be jitted only inside."""
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def for_cpu() -> bool:
    return _for_cpu.get()


def is_alone(*arrays: Array) -> bool:
    """One lane, and not a tiny one. A CPU then drops the axis of lanes, with which XLA would not vectorise."""
    one_lane = all(array.shape[-1] == 1 for array in arrays)
    return for_cpu() and one_lane and max(array.size for array in arrays) > LARGEST_TINY


def computed_once(tree: Tree) -> Tree:
    """For speed: stop XLA's CPU compiler from fusing a costly producer into each of its consumers.

    An accelerator's compiler weighs that cost itself, and would pay for a barrier with a kernel launch.
    """
    return materialised(tree) if for_cpu() else tree


def vectorised(function: Callable[[Array], Array], array: Array) -> Array:
    """A costly elementwise function, computed once. A CPU vectorises only the last axis, so a short one is merged.

    Older XLA would fuse the array's producer into the merged loop, which then does not vectorise at all.
    """
    if for_cpu() and _BARRIERS_STOP_FUSION and array.shape[-1] % VECTOR_LANES:
        return computed_once(function(computed_once(array.ravel()))).reshape(array.shape)
    return computed_once(function(computed_once(array)))


def in_one_row(function: Callable[[Array], Array], array: Array, true: Array) -> Array:
    """An elementwise function over a lone run's large tile, where `vectorised` cannot merge the short last axis.

    Older XLA fuses through anything but a conditional. It must not know that `true` is.
    """
    if _BARRIERS_STOP_FUSION or not is_alone(array) or array.shape[-2] % VECTOR_LANES == 0:
        return function(array)
    flat = lax.cond(true, array.ravel, lambda: jnp.zeros_like(array).ravel())
    like = jax.eval_shape(function, flat)
    row: Array = lax.cond(~true, lambda: jnp.zeros_like(flat, like.dtype), lambda: function(flat))
    return row.reshape(array.shape)


def materialised(tree: Tree) -> Tree:
    """For numbers that are compared: fused into two consumers, one operand may be rounded in two ways."""
    if for_cpu() and not _BARRIERS_STOP_FUSION:
        # Older XLA drops barriers before it fuses for a CPU, but it never repeats a division.
        tree = jax.tree.map(_divided_by_hidden_one, tree)
    return lax.optimization_barrier(tree)


def materialised_tile(tile: Array) -> Array:
    """A lone run's consumers drop the axis of lanes, and dropping it after the hint would call for a second copy."""
    return materialised(tile[..., 0])[..., None] if is_alone(tile) else materialised(tile)


def _divided_by_hidden_one(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return lax.div(leaf, lax.select(lax.ne(leaf, leaf), leaf, lax.full_like(leaf, 1)))
    if leaf.dtype not in (jnp.int32, jnp.bool_):
        return leaf
    whole, one = lax.convert_element_type(leaf, jnp.int32), np.int32(1)
    return lax.convert_element_type(lax.div(whole, lax.bitwise_and(lax.bitwise_or(whole, one), one)), leaf.dtype)


def where_rare(condition: Array, if_true: Callable[[], Tree], otherwise: Tree) -> Tree:
    """A CPU skips the work if no lane needs it. An accelerator would wait for the host to find that out."""

    def chosen() -> Tree:
        return choose(condition, if_true(), otherwise)

    return lax.cond(jnp.any(condition), chosen, lambda: otherwise) if for_cpu() else chosen()


def any_in_each(tests: Sequence[Array]) -> list[Array]:
    """`any` over the first axis of each test. One reduction carries them all, unless XLA may have to partition it."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        return [jnp.any(test, axis=0) for test in tests]
    bits = computed_once(add_all(test.astype(jnp.int32) << bit for bit, test in enumerate(tests)))
    bits = jnp.bitwise_or.reduce(bits, axis=0)
    return [bits & (1 << bit) != 0 for bit in range(len(tests))]
