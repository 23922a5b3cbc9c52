"""The shapes of a CPU's work, which should stay in its cache.

A *rung* is a capacity of rows with the shape that serves it, and a *ladder* the few rungs from λmin to λmax.
"""

import math
from typing import NamedTuple

from psajax.policy.structure import Structure

_TILE_NUMBERS = 2**13
_TILES_PER_RUNG = 8
_LOW_RANK_FROM = 128  # dimensions
_DIMENSIONS_PER_RANK = 3
_CHUNKS_PER_BLOCK = (8, 64, 1024)  # by rung: the larger the population, the fewer runs share it


class Rung(NamedTuple):
    """Runs of up to `capacity` rows go through selection `lanes` at a time, in tiles of `tile_rows`."""

    capacity: int
    tile_rows: int
    lanes: int
    low_rank: bool = False  # its steps go to the update as they are, not as an n × n matrix


def power_of_two_below(value: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


def _capacities(structure: Structure, most: int) -> list[tuple[int, int]]:
    """Up to `most` pairs of a capacity and its tile's rows, smallest first."""
    tile_rows, largest = structure.min_popsize, structure.max_popsize
    steps = []
    for _ in range(most - 1):
        if tile_rows * _TILES_PER_RUNG < largest:
            steps.append((tile_rows * _TILES_PER_RUNG, tile_rows))
            tile_rows *= _TILES_PER_RUNG
    return [*steps, (largest, tile_rows)]


def _low_rank_ladder(structure: Structure, lanes: int) -> tuple[Rung, ...]:
    """Empty unless the smallest population is small beside the dimension. An update costs by the rung's capacity."""
    smallest, largest = structure.min_popsize, structure.max_popsize
    tiles = min(structure.dim // (_DIMENSIONS_PER_RANK * smallest), _TILES_PER_RUNG)
    if structure.factorization != "cholesky" or structure.dim < _LOW_RANK_FROM or not tiles:
        return ()
    ladder = [Rung(capacity, smallest, lanes, True) for capacity in sorted({smallest, min(tiles * smallest, largest)})]
    if ladder[-1].capacity < largest:
        ladder.append(Rung(largest, min(max(tiles, 2) * smallest, largest), lanes))
    return tuple(ladder)


def rungs(structure: Structure, lanes: int) -> tuple[Rung, ...]:
    """The ladder for a block. Each rung compiles the objective once more, so there are few."""
    if ladder := _low_rank_ladder(structure, lanes):
        return ladder
    if not structure.adapts_population:
        return (Rung(structure.max_popsize, structure.max_popsize, lanes),)
    # A few runs gain less from a third rung than it costs to compile.
    steps = _capacities(structure, 2 if lanes < 16 else 3)
    return tuple(
        Rung(capacity, rows, power_of_two_below(min(_TILE_NUMBERS / (structure.dim * rows), lanes / chunks)))
        for (capacity, rows), chunks in zip(steps, _CHUNKS_PER_BLOCK, strict=False)
    )


def host_rungs(structure: Structure) -> tuple[Rung, ...]:
    """For one run whose caller picks the rung, and compiles it when it is first needed."""
    low = tuple(rung for rung in _low_rank_ladder(structure, 1) if rung.low_rank)
    served = low[-1].capacity if low else 0
    return (*low, *(Rung(capacity, rows, 1) for capacity, rows in _capacities(structure, 3) if capacity > served))
