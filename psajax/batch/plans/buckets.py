"""This module chooses the shapes of a CPU's work, so that it stays in the cache.

A few *buckets* span the populations from λmin to λmax. Each has a capacity of rows, and the shape of tile that serves
it.
"""

import math
from typing import NamedTuple

from psajax.core.constants import default_popsize
from psajax.generation.structure import Structure

_TILE_NUMBERS = 2**13  # the size that a tile aims for
_TILES_PER_BUCKET = 8  # every bucket but the last holds up to this many tiles
# Clearing a buffer of up to this many numbers in each generation costs less than compiling one more bucket.
_CHEAP_BUFFER = 2**17
# From this dimension on, a small population's steps update the Cholesky factor directly, in O(λn²) and not O(n³).
_STEPS_FROM = 128
_DIMENSIONS_PER_RANK = 3  # that update is used while n is at least this many times λ
# A large-scale form stores at most this many numbers of a generation's steps. A larger generation is drawn twice.
_MOST_STORED = 2**22
# Up to this many numbers a tile gets extra rows, which speeds up an objective of many small steps such as an episode.
_TALL_TILE = 2**18
# A tile that would be larger has this many rows. Few of them are then masked, and they still fill a CPU's vectors.
_SHORT_TILE = 16
# For each bucket, a block's lanes are cut into at least this many chunks, down to chunks of one lane. The larger a
# population, the fewer runs have it.
_CHUNKS_PER_BLOCK = (8, 64, 1024)


class Bucket(NamedTuple):
    """A Bucket serves runs of up to `capacity` rows. It takes `lanes` runs at a time, in tiles of `tile_rows` rows."""

    capacity: int
    tile_rows: int
    lanes: int
    stores_steps: bool = False  # the steps go to the update as a `LowRank`, and not as an n × n matrix
    draws_twice: bool = False  # the steps are not stored during evaluation, but drawn again once they are ranked


def power_of_two_below(value: float) -> int:
    """Return the largest power of two that is at most `value`, but at least 1."""
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


def _capacities(structure: Structure, most: int) -> list[tuple[int, int]]:
    """Return up to `most` pairs of a capacity and the rows of its tile, from the smallest up to λmax."""
    tile_rows, largest = structure.min_popsize, structure.max_popsize
    steps = []
    for _ in range(most - 1):
        if tile_rows * _TILES_PER_BUCKET < largest:
            steps.append((tile_rows * _TILES_PER_BUCKET, tile_rows))
            tile_rows *= _TILES_PER_BUCKET
    return [*steps, (largest, tile_rows)]


def _storing_steps(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Return the buckets for the low-rank update of a Cholesky factor, or none if λmin is not small compared with n.

    That update's cost grows with the bucket's capacity, so λmin gets a bucket of its own.
    """
    smallest, largest = structure.min_popsize, structure.max_popsize
    tiles = min(structure.dim // (_DIMENSIONS_PER_RANK * smallest), _TILES_PER_BUCKET)
    if not structure.form.takes_steps or structure.dim < _STEPS_FROM or not tiles:
        return ()
    found = [Bucket(capacity, smallest, lanes, True) for capacity in sorted({smallest, min(tiles * smallest, largest)})]
    if found[-1].capacity < largest:
        found.append(Bucket(largest, min(max(tiles, 2) * smallest, largest), lanes))
    return tuple(found)


def _large_scale(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Return the buckets for a large-scale form whose λmax steps are too many to store, and otherwise none."""
    smallest, largest, fitting = structure.min_popsize, structure.max_popsize, _MOST_STORED // structure.dim
    if not structure.form.is_large_scale or largest <= fitting:
        return ()
    usual = min(smallest, 2 * default_popsize(structure.dim))
    is_tall = 2 * smallest * structure.dim <= _TALL_TILE
    rows = 2 * smallest if is_tall else max(usual, min(smallest, fitting))
    found, most = [Bucket(smallest, smallest, lanes)] * (smallest <= rows), min(fitting, _TILES_PER_BUCKET * rows)
    if found and not is_tall:
        rows = min(rows, _SHORT_TILE)
    stored = min(most - most % rows, largest)
    found += [Bucket(stored, rows, lanes)] * (stored > smallest)
    return (*found, *[Bucket(largest, rows, lanes, draws_twice=True)] * (not found or smallest < largest))


def for_block(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Return the buckets for a block of this many lanes. They are few, since each compiles the objective once more."""
    if found := _storing_steps(structure, lanes) or _large_scale(structure, lanes):
        return found
    if not structure.adapts_population:
        return (Bucket(structure.max_popsize, structure.max_popsize, lanes),)
    # A few runs gain less from a third bucket than it costs to compile.
    steps = _capacities(structure, 2 if lanes < 16 else 3)
    return tuple(
        Bucket(capacity, rows, power_of_two_below(min(_TILE_NUMBERS / (structure.dim * rows), lanes / chunks)))
        for (capacity, rows), chunks in zip(steps, _CHUNKS_PER_BLOCK, strict=False)
    )


def on_host(structure: Structure) -> tuple[Bucket, ...]:
    """Return the buckets for one run that Python steps. The host picks one, and compiles it when it is first needed."""
    # All of a generation's candidates go to the host at once, so the capacities double and fit closely.
    if found := _large_scale(structure, 1):
        first = max([structure.min_popsize, *(bucket.capacity // 2 for bucket in found[:-1])])
        largest, rows = structure.max_popsize, min(found[0].tile_rows, structure.min_popsize)
        capacities = (min(first * 2**k, largest) for k in range(math.ceil(math.log2(largest / first)) + 1))
        return tuple(Bucket(capacity, rows, 1) for capacity in capacities)
    low = tuple(bucket for bucket in _storing_steps(structure, 1) if bucket.stores_steps)
    if structure.form.is_large_scale:  # moving a larger bucket's masked rows would cost as much as the update
        low = (Bucket(structure.min_popsize, structure.min_popsize, 1),)
    served = low[-1].capacity if low else 0
    steps = _capacities(structure, 2 if structure.dim * structure.max_popsize <= _CHEAP_BUFFER else 3)
    return (*low, *(Bucket(capacity, rows, 1) for capacity, rows in steps if capacity > served))
