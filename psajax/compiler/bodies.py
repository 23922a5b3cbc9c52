"""JAX remembers the body of a `scan`, `while_loop`, `cond` or `checkpoint` by its function, with the globals it read.

No public call forgets those alone: `jax.clear_caches` drops every compiled program, and a trace under a new
`make_user_context` is kept for ever. So this reaches for the two caches. Should they move, it clears them all.
"""

import importlib
from typing import Any

import jax

from psajax.compiler import jaxprs, names

_PLACES = {"jax._src.interpreters.partial_eval": "trace_to_jaxpr", "jax._src.ad_checkpoint": "_trace_to_jaxpr"}


def _caches() -> list[Any]:
    try:
        caches = [getattr(importlib.import_module(module), name) for module, name in _PLACES.items()]
    except (ImportError, AttributeError):
        return []
    return caches if all(hasattr(cache, "cache_info") and hasattr(cache, "cache_clear") for cache in caches) else []


CACHES = _caches()


def may_be_in(jaxpr: Any) -> bool:
    return jaxprs.has_wrappers(jaxpr) or any(
        each.primitive.name not in names.HOLD_NO_BODY and jaxprs.nested(each) for each in jaxprs.equations(jaxpr)
    )


def reuses() -> object:
    """It changes whenever JAX reuses a body."""
    return [cache.cache_info().hits for cache in CACHES] or object()


def forget() -> None:
    for cache in CACHES:
        cache.cache_clear()
    if not CACHES:
        jax.clear_caches()
