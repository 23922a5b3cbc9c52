"""Refuse at once what cannot fit."""

import functools
from typing import Any

from psajax.core.constants import default_popsize
from psajax.generation.structure import Structure
from psajax.machine import available_bytes, device_bytes, require

_SURELY_FITS = 2**25  # bytes, far fewer than importing JAX takes
_STATE_COPIES = 3  # at the start, on the device, and in the result
_WORKING_MATRICES = 6  # of the update for a large population
_FEWER_RUNS = "split them over several calls with different seeds, or use float32"


def require_runs(runs: int, dim: int) -> None:
    """The least that any method needs, for a caller that makes arrays of its own before it has a structure."""
    require(f"{runs:,} runs of dimension {dim:,}", _STATE_COPIES * runs * 4 * _vector_numbers(dim), _FEWER_RUNS)


def _vector_numbers(dim: int) -> int:
    return 12 * dim + 20


def state_numbers(structure: Structure) -> int:
    of_stages = sum(sum(stage.numbers(structure)) for stage in structure.stages)
    return 2 * structure.matrix_entries + _vector_numbers(structure.dim) + of_stages


def _buffer_bytes(structure: Structure, itemsize: int, on_host: bool = False) -> int:
    """The candidates, and the table of constants."""
    rows = structure.max_popsize
    if structure.form.is_large_scale and not on_host:
        rows = min(rows, structure.min_popsize, 2 * default_popsize(structure.dim))
    return rows * 4 * structure.dim * itemsize + 300 * structure.max_popsize


def search_bytes(structure: Structure, runs: int, itemsize: int) -> int:
    """Of the states. Runs advance a block at a time, so only those grow with their number."""
    return _STATE_COPIES * runs * itemsize * state_numbers(structure)


def require_search(structure: Structure, runs: int, itemsize: int, on_host: bool = False) -> None:
    n, state, buffers = structure.dim, itemsize * state_numbers(structure), _buffer_bytes(structure, itemsize, on_host)
    remedy = "use factorization='low_rank'" if structure.form.takes_matrix else "search fewer coordinates"
    if (total := search_bytes(structure, runs, itemsize) + buffers) < _SURELY_FITS:
        return
    fits = functools.partial(require, available=available_bytes())
    working = _WORKING_MATRICES * itemsize * structure.matrix_entries * structure.adapts_population
    fits(f"one run of dimension {n:,}", 2 * _STATE_COPIES * state + working, remedy)
    fits(f"a population of {structure.max_popsize:,} in dimension {n:,}", buffers, "lower max_popsize or popsize")
    fits(f"{runs:,} runs of dimension {n:,}", total, _FEWER_RUNS)


def require_on_device(device: Any, structure: Structure, runs: int, history_numbers: int, itemsize: int) -> None:
    """For the `runs` that this device is given, and its buffer of history."""
    if limit := device_bytes(device):
        size = itemsize * (runs * state_numbers(structure) + history_numbers) + _buffer_bytes(structure, itemsize)
        require(f"{runs:,} runs on each device", size, _FEWER_RUNS, limit)
