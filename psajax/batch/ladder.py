"""How a batch is cut up. Nothing here changes a result, only its cost."""

import math
from typing import NamedTuple

import jax

from psajax.policy.structure import Structure

_TILES_PER_RUNG = 8
_CHUNKS_PER_BLOCK = (8, 64, 1024)  # by rung: the larger the population, the fewer runs share it


class Rung(NamedTuple):
    """Runs of up to `capacity` rows go through selection `lanes` at a time, in tiles of `tile_rows`."""

    capacity: int
    tile_rows: int
    lanes: int


class Appetite(NamedTuple):
    """How many numbers a platform likes to work on at once."""

    tile: int
    block: int


# A CPU wants its work in cache; an accelerator wants few, large kernels.
_CPU = Appetite(tile=2**13, block=2**15)
_ACCELERATOR = Appetite(tile=2**21, block=2**24)


def appetite() -> Appetite:
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR


def _power_of_two_below(value: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


def matrix_entries(structure: Structure) -> int:
    return structure.dim if structure.factorization == "diagonal" else structure.dim**2


def block_lanes(structure: Structure, runs: int) -> int:
    """How many runs advance together: equal blocks, as few as fit."""
    per_run = matrix_entries(structure) + 28
    if not structure.adapts_population:
        per_run = max(per_run, 2 * structure.dim * structure.max_popsize)
    largest = _power_of_two_below(appetite().block / per_run)
    blocks = -(-runs // largest)
    return -(-runs // blocks)


def shared_block_lanes(structure: Structure, runs: int, workers: int) -> int:
    """`block_lanes` for runs that `workers` share. A CPU takes powers of two, so similar batches compile once."""
    share = -(-runs // workers)
    if appetite() is _CPU and share >= 64:
        share = _power_of_two_below(share)
    return block_lanes(structure, share)


def steady_block_lanes(structure: Structure) -> int | None:
    """For a CPU, one small block size for a series of batches: it compiles once, and a slow run holds few others up."""
    return max(block_lanes(structure, 2**20) // 4, 1) if appetite() is _CPU else None


def _capacities(structure: Structure, most: int) -> list[tuple[int, int]]:
    """Up to `most` pairs of a capacity and its tile's rows, smallest first."""
    tile_rows, largest = structure.min_popsize, structure.max_popsize
    steps = []
    for _ in range(most - 1):
        if tile_rows * _TILES_PER_RUNG < largest:
            steps.append((tile_rows * _TILES_PER_RUNG, tile_rows))
            tile_rows *= _TILES_PER_RUNG
    return [*steps, (largest, tile_rows)]


def rungs(structure: Structure, lanes: int) -> tuple[Rung, ...]:
    """The ladder for a block. Each rung compiles the objective once more, so there are few."""
    if not structure.adapts_population:
        return (Rung(structure.max_popsize, structure.max_popsize, lanes),)
    # A few runs gain less from a third rung than it costs to compile.
    steps = _capacities(structure, 2 if lanes < 16 else 3)
    return tuple(
        Rung(capacity, rows, _power_of_two_below(min(appetite().tile / (structure.dim * rows), lanes / chunks)))
        for (capacity, rows), chunks in zip(steps, _CHUNKS_PER_BLOCK, strict=False)
    )


def host_rungs(structure: Structure) -> tuple[Rung, ...]:
    """For one run whose caller picks the rung, and compiles it when it is first needed."""
    return tuple(Rung(capacity, rows, 1) for capacity, rows in _capacities(structure, 3))
