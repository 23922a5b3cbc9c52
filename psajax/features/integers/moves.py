"""The points that differ from one in one or two integers, each by 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.features.integers.lattice import Lattice


def _moves(lattice: Lattice, x: Array) -> tuple[Array, Array, Array]:
    """Which coordinates can go down by 1 and which up, and how many such moves there are."""
    down, up = lattice.whole & (x - 1 > lattice.box.lower), lattice.whole & (x + 1 < lattice.box.upper)
    return down, up, jnp.sum(down.astype(jnp.int32) + up.astype(jnp.int32), axis=0, dtype=jnp.int32)


def count_neighbours(lattice: Lattice, x: Array) -> Array:
    """`neighbours` gives them all in any so many turns in a row."""
    moves = _moves(lattice, x)[2]
    return moves * jnp.minimum(moves // 2 + 1, np.iinfo(np.int32).max // jnp.maximum(moves, 1))


def neighbours(lattice: Lattice, x: Array, turns: Array) -> Array:
    """`x [n, lanes]` after one or two moves, as `[n, rows, lanes]` for `turns [rows, lanes]`.

    The moves stand in a ring. Each is paired with itself, then with the next one, and so on halfway round.
    """
    down, up, moves = _moves(lattice, x)
    moves, passed = jnp.maximum(moves, 1), jnp.cumsum(down.astype(jnp.int32) + up.astype(jnp.int32), 0, jnp.int32)
    first = turns % moves
    second = (first + turns // moves % (moves // 2 + 1)) % moves

    def is_made(possible: Array, number: Array) -> Array:
        return (possible[:, None] & ((number[:, None] == first) | (number[:, None] == second))).astype(x.dtype)

    return x[:, None] + is_made(up, passed - 1) - is_made(down, passed - 1 - up.astype(jnp.int32))
