"""This module finds out how much memory this process may use, on the host and on an accelerator."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_FOR_COMPILING = 2**30  # bytes of address space that are left free for the compiler
_MEMBERSHIP, _CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")


def available_bytes() -> float:
    """Return the bytes that this process may use on the host, or infinity if the system does not say.

    That is the least of the machine's memory, the limits of the process's control groups, and what `ulimit` leaves.
    """
    limits = [float("inf"), *_left_by_ulimit()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files(_MEMBERSHIP, _CONTROL_GROUPS):
        with contextlib.suppress(OSError, ValueError):  # the file is absent, or says "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _left_by_ulimit() -> Iterator[int]:
    """Yield the bytes that each of the process's `ulimit`s on memory still allows.

    These limits count mapped memory, and JAX's threads map gigabytes that they never touch. So the memory that is
    already mapped is subtracted.
    """
    try:
        import resource

        sizes = dict(re.findall(r"(Vm\w+):\s+(\d+) kB", _STATUS.read_text()))
    except (ImportError, OSError):  # only Linux has both the module and the file
        return
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = max(limit - 1024 * int(sizes.get(name, 0)), 0)
            yield max(left - _FOR_COMPILING, left // 4)


def _limit_files(membership: Path, root: Path) -> Iterator[Path]:
    """Yield the files that may hold a memory limit for this process's control groups and for all groups above them.

    The root's file is not enough, because a scheduler such as SLURM sets its limit on the job's group.
    """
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


def device_bytes(device: Any) -> int | None:
    """Return the memory that JAX may use on an accelerator, or None for a device that does not report it."""
    return (device.memory_stats() or {}).get("bytes_limit")


def require(what: str, size: float, remedy: str, available: float | None = None) -> None:
    """Raise a MemoryError that names the remedy, if `size` bytes are more than are available."""
    available = available_bytes() if available is None else available
    if size > available:
        raise MemoryError(f"{what} would need about {size / 1e9:,.1f} GB, of {available / 1e9:,.1f} GB; {remedy}")
