"""The shapes of a CPU's work, which should stay in its cache.

A few *buckets* span the populations from λmin to λmax. Each has a capacity of rows, and the shape that serves it.
"""

import math
from typing import NamedTuple

from psajax.core.constants import default_popsize
from psajax.generation.structure import Structure

_TILE_NUMBERS = 2**13
_TILES_PER_BUCKET = 8
_CHEAP_BUFFER = 2**17  # numbers; clearing so many in each generation costs less than compiling one more bucket
_STEPS_FROM = 128  # dimensions
_DIMENSIONS_PER_RANK = 3
_MOST_STORED = 2**22  # numbers, of the steps of a form for many dimensions
_TALL_TILE = 2**18  # numbers; up to here an objective of many small steps, such as an episode, gains by more rows
_SHORT_TILE = 16  # rows, where those are too many numbers: few are masked, and they fill a CPU's vectors
_CHUNKS_PER_BLOCK = (8, 64, 1024)  # by bucket: the larger the population, the fewer runs share it


class Bucket(NamedTuple):
    """Runs of up to `capacity` rows go through selection `lanes` at a time, in tiles of `tile_rows`."""

    capacity: int
    tile_rows: int
    lanes: int
    stores_steps: bool = False  # its steps go to the update as they are, not as an n × n matrix
    draws_twice: bool = False  # it keeps no steps while it evaluates, and draws them again once they are ranked


def power_of_two_below(value: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


def _capacities(structure: Structure, most: int) -> list[tuple[int, int]]:
    """Up to `most` pairs of a capacity and its tile's rows, smallest first."""
    tile_rows, largest = structure.min_popsize, structure.max_popsize
    steps = []
    for _ in range(most - 1):
        if tile_rows * _TILES_PER_BUCKET < largest:
            steps.append((tile_rows * _TILES_PER_BUCKET, tile_rows))
            tile_rows *= _TILES_PER_BUCKET
    return [*steps, (largest, tile_rows)]


def _storing_steps(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Empty unless the smallest population is small beside the dimension. An update costs by the bucket's capacity."""
    smallest, largest = structure.min_popsize, structure.max_popsize
    tiles = min(structure.dim // (_DIMENSIONS_PER_RANK * smallest), _TILES_PER_BUCKET)
    if not structure.form.takes_steps or structure.dim < _STEPS_FROM or not tiles:
        return ()
    found = [Bucket(capacity, smallest, lanes, True) for capacity in sorted({smallest, min(tiles * smallest, largest)})]
    if found[-1].capacity < largest:
        found.append(Bucket(largest, min(max(tiles, 2) * smallest, largest), lanes))
    return tuple(found)


def _large_scale(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Empty unless λmax steps are too many to keep."""
    smallest, largest, fitting = structure.min_popsize, structure.max_popsize, _MOST_STORED // structure.dim
    if not structure.form.is_large_scale or largest <= fitting:
        return ()
    usual = min(smallest, 2 * default_popsize(structure.dim))
    is_tall = 2 * smallest * structure.dim <= _TALL_TILE
    rows = 2 * smallest if is_tall else max(usual, min(smallest, fitting))
    found, most = [Bucket(smallest, smallest, lanes)] * (smallest <= rows), min(fitting, _TILES_PER_BUCKET * rows)
    if found and not is_tall:
        rows = min(rows, _SHORT_TILE)
    kept = min(most - most % rows, largest)
    found += [Bucket(kept, rows, lanes)] * (kept > smallest)
    return (*found, *[Bucket(largest, rows, lanes, draws_twice=True)] * (not found or smallest < largest))


def for_block(structure: Structure, lanes: int) -> tuple[Bucket, ...]:
    """Each bucket compiles the objective once more, so there are few."""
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
    """For one run whose caller picks the bucket, and compiles it when it is first needed."""
    if found := _large_scale(structure, 1):  # all of a generation's candidates go out at once, so these fit closely
        first = max([structure.min_popsize, *(bucket.capacity // 2 for bucket in found[:-1])])
        largest, rows = structure.max_popsize, min(found[0].tile_rows, structure.min_popsize)
        capacities = (min(first * 2**k, largest) for k in range(math.ceil(math.log2(largest / first)) + 1))
        return tuple(Bucket(capacity, rows, 1) for capacity in capacities)
    low = tuple(bucket for bucket in _storing_steps(structure, 1) if bucket.stores_steps)
    if structure.form.is_large_scale:  # moving the masked rows of a larger one would cost as much as the update
        low = (Bucket(structure.min_popsize, structure.min_popsize, 1),)
    served = low[-1].capacity if low else 0
    steps = _capacities(structure, 2 if structure.dim * structure.max_popsize <= _CHEAP_BUFFER else 3)
    return (*low, *(Bucket(capacity, rows, 1) for capacity, rows in steps if capacity > served))
