"""This module chooses the shapes of an accelerator's work.

Each run's live rows are cut into tiles of one height, and the tiles of all runs are laid end to end. A *slab* is a
fixed number of those tiles, and is evaluated in one call. It holds whole runs, so it can be ranked by itself.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.generation.structure import Structure

_MOST_SHAPES = 6  # few, because each shape compiles the objective once more
_GROWTH = 4  # the rows grow by up to this factor from shape to shape, or more if the shapes would be too many
_CALLS_PER_GENERATION = 2  # a shape serves until a generation would fill it about this often
_MOST_ROWS = 2**20  # in one call of the objective, unless a single run needs more
MOST_NUMBERS = 2**26  # the limit on the size of one array


class Slab(NamedTuple):
    """A Slab is one shape of the work: `tiles` tiles of `tile_rows` rows each."""

    tiles: int
    tile_rows: int
    serves: int  # the shape serves generations of up to this many rows in all, padding included

    @property
    def rows(self) -> int:
        return self.tiles * self.tile_rows

    def tiles_of(self, popsize: Any) -> Any:
        """Return how many tiles a population needs."""
        return (popsize + (self.tile_rows - 1)) // self.tile_rows


def shapes(structure: Structure, lanes: int) -> tuple[Slab, ...]:
    """Return the shapes of slab for a block, smallest first.

    They are spaced evenly on a log scale, from one for the block's last few runs to one for populations near λmax.
    """
    smallest, largest = structure.min_popsize, structure.max_popsize
    first = min(max(2 * smallest, lanes * smallest // 16), lanes * largest)
    last = max(largest, lanes * largest // 4, first)
    steps = min(math.ceil(math.log(last / first, _GROWTH) - 1e-9), _MOST_SHAPES - 1)
    slabs = [_slab(structure, lanes, round(first * (last / first) ** (k / steps))) for k in range(steps)]
    return (*slabs, _slab(structure, lanes, last, at_least=largest))


def _slab(structure: Structure, lanes: int, rows: int, at_least: int = 1) -> Slab:
    """Return a shape of about `rows` rows, or fewer if memory requires, but with room for `at_least` rows.

    Two tiles for each run limit the padding to half of the slab. More tiles would only copy more matrices.
    """
    tiles = max(min(rows // structure.min_popsize, 2 * lanes - 1), 1)
    tile_rows = -(-rows // tiles)
    fitting = min(_MOST_ROWS // tile_rows, MOST_NUMBERS // max(structure.dim * tile_rows, structure.matrix_entries))
    return Slab(max(min(tiles, fitting), -(-at_least // tile_rows)), tile_rows, _CALLS_PER_GENERATION * rows)


def choose_shape(slabs: tuple[Slab, ...], popsize: Array) -> Array:
    """Return the index of the first shape that serves these populations. `popsize` is 0 for a finished run."""
    chosen = jnp.int32(len(slabs) - 1)
    for index, slab in reversed(list(enumerate(slabs[:-1]))):
        tiles = slab.tiles_of(popsize)
        serves = (jnp.max(tiles) <= slab.tiles) & (jnp.sum(tiles, dtype=jnp.int32) <= slab.serves // slab.tile_rows)
        chosen = jnp.where(serves, index, chosen)
    return chosen


def end_of_slab(slab: Slab, ends: Any, start: Any) -> Array:
    """Return where the slab that begins at tile `start` ends: after the last run that fits in it whole.

    `ends` holds, for each run, the index after its last tile.
    """
    return jnp.max(jnp.where(ends <= start + slab.tiles, ends, start))
