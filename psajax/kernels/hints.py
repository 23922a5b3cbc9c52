"""This module holds hints to XLA, and records which kind of device is being compiled for. No hint changes a value."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from psajax.kernels.lanes import Tree, add_all, choose

_BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)
VECTOR_LANES = 8  # a CPU is fastest when the number of lanes is a multiple of this
LARGEST_TINY = 256  # up to this many numbers, a library call costs more than a plain loop over them
_for_cpu = contextvars.ContextVar("for_cpu", default=False)


@contextlib.contextmanager
def compiling_for(*, cpu: bool) -> Iterator[None]:
    """Set what `for_cpu` returns while the code inside is traced.

    The cache of `jax.jit` does not know this setting. So a function that calls `for_cpu` may be jitted only inside this
    context.
    """
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def for_cpu() -> bool:
    """Say whether the code that is being traced is meant for a CPU."""
    return _for_cpu.get()


def is_single_run(*arrays: Array) -> bool:
    """Say whether these arrays hold a single run on a CPU, and are not tiny.

    Callers then drop the axis of lanes, because XLA would not vectorise over a last axis of length 1.
    """
    one_lane = all(array.shape[-1] == 1 for array in arrays)
    return for_cpu() and one_lane and max(array.size for array in arrays) > LARGEST_TINY


def computed_once(tree: Tree) -> Tree:
    """Return the arrays unchanged, but stop XLA's CPU compiler from recomputing them inside each of their consumers.

    This is only for speed, and does nothing on an accelerator. Its compiler weighs that cost itself, and a barrier
    would cost a kernel launch.
    """
    return materialised(tree) if for_cpu() else tree


def vectorised(function: Callable[[Array], Array], array: Array) -> Array:
    """Apply a costly elementwise function once, in a shape that vectorises.

    A CPU vectorises only the last axis, so the array is flattened if that axis does not fill whole vectors. Before JAX
    0.12 it is not, because XLA would fuse the array's producer into the flat loop, which then does not vectorise at
    all.
    """
    if for_cpu() and _BARRIERS_STOP_FUSION and array.shape[-1] % VECTOR_LANES:
        return computed_once(function(computed_once(array.ravel()))).reshape(array.shape)
    return computed_once(function(computed_once(array)))


def apply_flat(function: Callable[[Array], Array], array: Array, true: Array) -> Array:
    """Apply an elementwise function to a single run's large tile as a flat array, where `vectorised` cannot flatten it.

    Before JAX 0.12 only a conditional stops XLA from fusing, so this uses two. Pass a traced True as `true`, so that
    XLA cannot remove them.
    """
    if _BARRIERS_STOP_FUSION or not is_single_run(array) or array.shape[-2] % VECTOR_LANES == 0:
        return function(array)
    flat = lax.cond(true, array.ravel, lambda: jnp.zeros_like(array).ravel())
    like = jax.eval_shape(function, flat)
    row: Array = lax.cond(~true, lambda: jnp.zeros_like(flat, like.dtype), lambda: function(flat))
    return row.reshape(array.shape)


def materialised(tree: Tree) -> Tree:
    """Return the arrays unchanged, but make XLA store them, so that all their consumers see the same rounding.

    Use this for numbers that are compared. A value that is fused into two consumers may be rounded in two ways.
    """
    if for_cpu() and not _BARRIERS_STOP_FUSION:
        # Before JAX 0.12, XLA drops barriers before it fuses for a CPU. But it never repeats a division.
        tree = jax.tree.map(_divided_by_hidden_one, tree)
    return lax.optimization_barrier(tree)


def materialised_tile(tile: Array) -> Array:
    """Do what `materialised` does, for a tile.

    A single run's consumers drop the axis of lanes. It is dropped before the barrier too, since dropping it only
    afterwards would need a second copy.
    """
    return materialised(tile[..., 0])[..., None] if is_single_run(tile) else materialised(tile)


def _divided_by_hidden_one(leaf: Array) -> Array:
    """Divide an array by 1, computed in a way that XLA cannot simplify."""
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return lax.div(leaf, lax.select(lax.ne(leaf, leaf), leaf, lax.full_like(leaf, 1)))
    if leaf.dtype not in (jnp.int32, jnp.bool_):
        return leaf
    whole, one = lax.convert_element_type(leaf, jnp.int32), np.int32(1)
    return lax.convert_element_type(lax.div(whole, lax.bitwise_and(lax.bitwise_or(whole, one), one)), leaf.dtype)


def where_rare(condition: Array, if_true: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `if_true()` in the lanes where the condition holds, and `otherwise` in the others.

    A CPU skips `if_true` when no lane needs it. An accelerator always computes it, because it would have to wait for
    the host to decide.
    """

    def chosen() -> Tree:
        return choose(condition, if_true(), otherwise)

    return lax.cond(jnp.any(condition), chosen, lambda: otherwise) if for_cpu() else chosen()


def any_in_each(tests: Sequence[Array]) -> list[Array]:
    """Return `jnp.any(test, axis=0)` for each test.

    The tests are packed into the bits of one integer, so that one reduction serves them all, unless XLA may have to
    partition that reduction over a mesh.
    """
    if jax.sharding.get_abstract_mesh().auto_axes:
        return [jnp.any(test, axis=0) for test in tests]
    bits = computed_once(add_all(test.astype(jnp.int32) << bit for bit, test in enumerate(tests)))
    bits = jnp.bitwise_or.reduce(bits, axis=0)
    return [bits & (1 << bit) != 0 for bit in range(len(tests))]
