"""This module makes the key under which one of psajax's own programs is cached on disk.

The key is the same from process to process. In any case of doubt a program gets no key, and is not cached.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from psajax.compiler import source

# These lines of /proc/cpuinfo tell which machine code a processor can run.
_PROCESSOR = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU implementer", "CPU part")
_PLAIN = (bool, int, float, str, enum.Enum)
_FIRST_XLA_FLAGS = os.environ.get("XLA_FLAGS")
_SAME_PROGRAMS = re.compile("_cache|_log_|logging|traceback")  # matches the settings of JAX that change no program


class _CannotDescribe(Exception):
    """A value belongs to the caller, or is of a type that is not known to describe itself fully."""


def jax_settings() -> tuple[tuple[str, str], ...]:
    """Return those of JAX's settings that may shape a program, as they are on this thread."""
    return tuple(
        (name, str(value))
        for name, value in jax.config.values.items()
        if _may_shape(name) and isinstance(value, _PLAIN)
    )


@functools.cache
def _may_shape(name: str) -> bool:
    return not _SAME_PROGRAMS.search(name)


def fingerprint(*parts: Any) -> str | None:
    """Return a digest of `parts`, psajax's source, JAX and the machine, or None if one cannot be described."""
    if source.is_patched() or source.digest() is None:
        return None
    try:
        described = _described(parts)
    except _CannotDescribe:
        return None
    versions = (jax.__version__, jaxlib.version.__version__, np.__version__, sys.version)
    flags = _FIRST_XLA_FLAGS, os.environ.get("XLA_FLAGS")  # XLA reads them once, between the import and now
    whole = (source.digest(), versions, _processor(), flags, sorted(jax_settings()), described)
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _described(value: Any) -> Any:
    """Return a value as nested tuples whose `repr` is the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.dtype | np.number | np.bool_):
        return repr(value)
    if kind in (tuple, list):
        return kind.__name__, *map(_described, value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", _described(value.node_data()), *map(_described, value.children())
    if isinstance(value, type | types.FunctionType) or hasattr(value, "__wrapped__"):
        return _name(value)
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if isinstance(value, tuple):
        return _name(kind), *map(_described, value)
    if dataclasses.is_dataclass(value):
        return _name(kind), *(_described(getattr(value, field.name)) for field in dataclasses.fields(value))
    raise _CannotDescribe


def _name(value: Any) -> str:
    """Return the qualified name of a function or a class that psajax's source defines, or of a built-in container."""
    if not source.is_ours(value) and value not in (tuple, list, dict, type(None)):
        raise _CannotDescribe
    return f"{value.__module__}.{value.__qualname__}"


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _processor() -> Any:
    """Describe the processor. If the system does not list its features, the host's name stands in for them."""
    try:
        with Path("/proc/cpuinfo").open(encoding="utf-8", errors="replace") as file:
            listed = sorted({line for line in file if line.partition(":")[0].strip() in _PROCESSOR})
    except OSError:
        listed = []
    return sys.platform, platform.machine(), listed or platform.node(), cores()
