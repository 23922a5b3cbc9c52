"""This module enumerates a point's neighbours: the points that differ from it by 1 in one or two integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.features.integers.lattice import Lattice


def _moves(lattice: Lattice, x: Array) -> tuple[Array, Array, Array]:
    """Return which coordinates can go down by 1, which can go up by 1, and the total number of such moves."""
    down, up = lattice.whole & (x - 1 > lattice.box.lower), lattice.whole & (x + 1 < lattice.box.upper)
    return down, up, jnp.sum(down.astype(jnp.int32) + up.astype(jnp.int32), axis=0, dtype=jnp.int32)


def count_neighbours(lattice: Lattice, x: Array) -> Array:
    """Return how many consecutive `turns` it takes for `neighbours` to give every neighbour of `x`."""
    moves = _moves(lattice, x)[2]
    return moves * jnp.minimum(moves // 2 + 1, np.iinfo(np.int32).max // jnp.maximum(moves, 1))


def neighbours(lattice: Lattice, x: Array, turns: Array) -> Array:
    """Return the neighbours of `x [n, lanes]` that have the numbers `turns [rows, lanes]`, as `[n, rows, lanes]`.

    Think of the single moves as standing in a ring. First each is made alone, then each together with the next one,
    then with the one after that, and so on halfway round, which covers every pair.
    """
    down, up, moves = _moves(lattice, x)
    moves, passed = jnp.maximum(moves, 1), jnp.cumsum(down.astype(jnp.int32) + up.astype(jnp.int32), 0, jnp.int32)
    first = turns % moves
    second = (first + turns // moves % (moves // 2 + 1)) % moves

    def is_made(possible: Array, number: Array) -> Array:
        return (possible[:, None] & ((number[:, None] == first) | (number[:, None] == second))).astype(x.dtype)

    return x[:, None] + is_made(up, passed - 1) - is_made(down, passed - 1 - up.astype(jnp.int32))
