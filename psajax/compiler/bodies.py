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


def reuses() -> list[int]:
    return [cache.cache_info().hits for cache in CACHES]


def may_be_stale(jaxpr: Any, reuses_before: list[int]) -> bool:
    """Every `jit` uses the first cache too, so there the program must show a body. A derivative hides checkpoints."""
    if not CACHES:
        return True
    any_body, checkpoint = (now != before for now, before in zip(reuses(), reuses_before, strict=True))
    shares_the_cache = any(getattr(jax.config, flag, False) for flag in names.UPGRADE_FLAGS)
    return checkpoint or (any_body and (shares_the_cache or may_be_in(jaxpr)))


def forget() -> None:
    for cache in CACHES:
        cache.cache_clear()
    if not CACHES:
        jax.clear_caches()
