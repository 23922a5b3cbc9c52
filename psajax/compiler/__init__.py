"""This package holds all code that reads a traced program, names an option of XLA or relies on JAX's internals.

The rest of psajax imports only the names that this module exports.
"""

from psajax.compiler.compiling import compiled, compiler_options
from psajax.compiler.disk_cache import caches_on_disk, disk_cached, for_any_program, parallel_compilation, placed
from psajax.compiler.fingerprint import cores
from psajax.compiler.footprint import peak_bytes_of_call
from psajax.compiler.forks import require_unforked
from psajax.compiler.identity import content
from psajax.compiler.lapack import without_hangs
from psajax.compiler.lowering import by_platform
from psajax.compiler.one_kernel import one_kernel
from psajax.compiler.source import note_imported
from psajax.compiler.splitting import split
from psajax.compiler.store import folder_for_jax
from psajax.compiler.tracing import (
    Program,
    closure_converted,
    detached,
    freeze,
    full_precision,
    key_type,
    staged,
    trace,
)

__all__ = [
    "Program",
    "by_platform",
    "caches_on_disk",
    "closure_converted",
    "compiled",
    "compiler_options",
    "content",
    "cores",
    "detached",
    "disk_cached",
    "folder_for_jax",
    "for_any_program",
    "freeze",
    "full_precision",
    "key_type",
    "note_imported",
    "one_kernel",
    "parallel_compilation",
    "peak_bytes_of_call",
    "placed",
    "require_unforked",
    "split",
    "staged",
    "trace",
    "without_hangs",
]
