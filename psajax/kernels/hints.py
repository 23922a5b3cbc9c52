"""Hints to XLA. None changes a value."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.lanes import Tree

_BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)


def computed_once(tree: Tree) -> Tree:
    """Stop XLA's CPU compiler from fusing a costly producer into each of its consumers.

    An accelerator's compiler weighs that cost itself, and would pay for a barrier with a kernel launch.
    """
    if jax.default_backend() != "cpu":
        return tree
    if not _BARRIERS_STOP_FUSION:
        # Older XLA drops barriers before it fuses, but it never repeats a division.
        tree = jax.tree.map(_divided_by_hidden_one, tree)
    return lax.optimization_barrier(tree)


def _divided_by_hidden_one(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    return lax.div(leaf, lax.select(lax.ne(leaf, leaf), leaf, lax.full_like(leaf, 1)))
