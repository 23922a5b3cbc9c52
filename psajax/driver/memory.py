"""Refuse at once what cannot fit."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from psajax.core.constants import default_popsize
from psajax.generation.structure import Structure

_SURELY_FITS = 2**25  # bytes, far fewer than importing JAX takes
_FOR_COMPILING = 2**30  # bytes of address space
_STATE_COPIES = 3  # at the start, on the device, and in the result
_WORKING_MATRICES = 6  # of the update for a large population
_FEWER_RUNS = "split them over several calls with different seeds, or use float32"
_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")


def available_bytes() -> float:
    """The machine's memory, its container's, or what `ulimit` leaves; infinite where the system does not say."""
    limits = [float("inf"), *_left_by_ulimit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files(_MEMBERSHIP, _CONTROL_GROUPS):
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _left_by_ulimit() -> Iterator[int]:
    """These limits count what is mapped, and JAX's threads map gigabytes that they never touch."""
    try:
        import resource

        sizes = dict(re.findall(r"(Vm\w+):\s+(\d+) kB", _STATUS.read_text()))
    except (ImportError, OSError):  # only Linux has both
        return
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = max(limit - 1024 * int(sizes.get(name, 0)), 0)
            yield max(left - _FOR_COMPILING, left // 4)


def _limit_files(membership: Path, root: Path) -> Iterator[Path]:
    """Of this process's control groups and all above them: a scheduler such as SLURM limits the job, not the root."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        lines = []
    for line in ["0::/", "0:memory:/", *lines]:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for each in (group, *group.parents):
            if not controllers:
                yield root / each / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "memory" / each / "memory.limit_in_bytes"


def require(what: str, size: float, remedy: str, available: float | None = None) -> None:
    available = available_bytes() if available is None else available
    if size > available:
        raise MemoryError(f"{what} would need about {size / 1e9:,.1f} GB, of {available / 1e9:,.1f} GB; {remedy}")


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
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        size = itemsize * (runs * state_numbers(structure) + history_numbers) + _buffer_bytes(structure, itemsize)
        require(f"{runs:,} runs on each device", size, _FEWER_RUNS, limit)
