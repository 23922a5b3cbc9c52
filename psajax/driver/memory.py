"""Refuse at once what cannot fit."""

import os
from pathlib import Path

import jax

from psajax.batch import ladder
from psajax.core.structure import Structure

_STATE_COPIES = 3  # at the start, on the device, and in the result


def available_bytes() -> float:
    """The machine's memory, or its container's; infinite where the system does not say."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require(what: str, size: float, remedy: str, available: float | None = None) -> None:
    available = available_bytes() if available is None else available
    if size > available:
        raise MemoryError(f"{what} would need about {size / 1e9:,.1f} GB, of {available / 1e9:,.1f} GB; {remedy}")


def require_search(structure: Structure, runs: int, itemsize: int) -> None:
    """Runs advance a block at a time, so only their states grow with their number."""
    n, entries = structure.dim, ladder.matrix_entries(structure)
    matrices = 2 if structure.scheme is None else 5
    state = itemsize * (matrices * (entries + 3 * n + 10) + 6 * n)
    buffers = structure.max_popsize * (4 * n * itemsize + 300)  # candidates, and the table of constants
    remedy = "use factorization='diagonal'" if entries > n else "search fewer coordinates"
    require(f"one run of dimension {n:,}", 2 * _STATE_COPIES * state, remedy)
    require(f"a population of {structure.max_popsize:,} in dimension {n:,}", buffers, "lower max_popsize or popsize")
    remedy = "split them over several calls with different seeds, or use float32"
    require(f"{runs:,} runs of dimension {n:,}", _STATE_COPIES * runs * state + buffers, remedy)
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if on_device:
        require(f"{runs:,} runs on each device", runs * state / jax.device_count() + buffers, remedy, on_device)
