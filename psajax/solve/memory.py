"""This module estimates a search's memory, so that one that cannot fit is refused before it starts."""

import functools
from typing import Any

from psajax.core.constants import default_popsize
from psajax.generation.structure import Structure
from psajax.machine import available_bytes, device_bytes, require

_SURELY_FITS = 2**25  # a search of fewer bytes is not checked, since importing JAX takes far more
_STATE_COPIES = 3  # a state is held at the start, on the device, and in the result
_WORKING_MATRICES = 6  # the temporary matrices in the update of a large population
_FEWER_RUNS = "split them over several calls with different seeds, or use float32"


def require_runs(runs: int, dim: int) -> None:
    """Raise `MemoryError` if no method could fit these runs. It serves code that has no `Structure` yet."""
    require(f"{runs:,} runs of dimension {dim:,}", _STATE_COPIES * runs * 4 * _vector_numbers(dim), _FEWER_RUNS)


def _vector_numbers(dim: int) -> int:
    """Return about how many numbers a state holds in its vectors and scalars."""
    return 12 * dim + 20


def state_numbers(structure: Structure) -> int:
    """Return about how many numbers one run's state holds."""
    of_stages = sum(sum(stage.numbers(structure)) for stage in structure.stages)
    return 2 * structure.matrix_entries + _vector_numbers(structure.dim) + of_stages


def _buffer_bytes(structure: Structure, itemsize: int, on_host: bool = False) -> int:
    """Return the bytes of the buffers of candidates, and of the table of constants for each population size."""
    rows = structure.max_popsize
    if structure.form.is_large_scale and not on_host:
        rows = min(rows, structure.min_popsize, 2 * default_popsize(structure.dim))
    return rows * 4 * structure.dim * itemsize + 300 * structure.max_popsize


def peak_state_bytes(structure: Structure, runs: int, itemsize: int) -> int:
    """Return the bytes of the three copies of all runs' states, which are all that grows with the number of runs."""
    return _STATE_COPIES * runs * itemsize * state_numbers(structure)


def require_search(structure: Structure, runs: int, itemsize: int, on_host: bool = False) -> None:
    """Raise `MemoryError` if one run, its population or all runs would not fit, with the remedy for that case."""
    n, state, buffers = structure.dim, itemsize * state_numbers(structure), _buffer_bytes(structure, itemsize, on_host)
    remedy = "use factorization='low_rank'" if structure.form.takes_matrix else "search fewer coordinates"
    if (total := peak_state_bytes(structure, runs, itemsize) + buffers) < _SURELY_FITS:
        return
    fits = functools.partial(require, available=available_bytes())
    working = _WORKING_MATRICES * itemsize * structure.matrix_entries * structure.adapts_population
    fits(f"one run of dimension {n:,}", 2 * _STATE_COPIES * state + working, remedy)
    fits(f"a population of {structure.max_popsize:,} in dimension {n:,}", buffers, "lower max_popsize or popsize")
    fits(f"{runs:,} runs of dimension {n:,}", total, _FEWER_RUNS)


def require_on_device(device: Any, structure: Structure, runs: int, history_numbers: int, itemsize: int) -> None:
    """Raise `MemoryError` if a device cannot hold the `runs` that it is given, and its buffer of history."""
    if limit := device_bytes(device):
        size = itemsize * (runs * state_numbers(structure) + history_numbers) + _buffer_bytes(structure, itemsize)
        require(f"{runs:,} runs on each device", size, _FEWER_RUNS, limit)
