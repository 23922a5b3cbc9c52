"""This module detects and clears JAX's cached traces of the bodies of `scan`, `while_loop`, `cond` and `checkpoint`.

JAX remembers such a body by its function, with the globals that it read then, so a changed global goes unnoticed. No
public call forgets those traces alone: `jax.clear_caches` drops every compiled program, and a trace under a new
`make_user_context` is never freed. So this module uses two private caches. If they move, it clears all of JAX's.
"""

import importlib
from typing import Any

import jax

from psajax.compiler import jaxprs, names

_PLACES = {"jax._src.interpreters.partial_eval": "trace_to_jaxpr", "jax._src.ad_checkpoint": "_trace_to_jaxpr"}


def _caches() -> list[Any]:
    """Return JAX's two private caches of traces, or an empty list if this version does not have them."""
    try:
        caches = [getattr(importlib.import_module(module), name) for module, name in _PLACES.items()]
    except (ImportError, AttributeError):
        return []
    return caches if all(hasattr(cache, "cache_info") and hasattr(cache, "cache_clear") for cache in caches) else []


CACHES = _caches()


def may_be_in(jaxpr: Any) -> bool:
    """Say whether a jaxpr may hold a body that JAX caches."""
    return jaxprs.has_wrappers(jaxpr) or any(
        each.primitive.name not in names.HOLD_NO_BODY and jaxprs.nested(each) for each in jaxprs.equations(jaxpr)
    )


def reuses() -> list[int]:
    """Return how many hits each cache has had so far."""
    return [cache.cache_info().hits for cache in CACHES]


def may_be_stale(jaxpr: Any, reuses_before: list[int]) -> bool:
    """Say whether the trace that made this jaxpr may have reused an old body.

    Every `jit` uses the first cache too, so a hit there counts only if the jaxpr shows a body. A hit in the cache of
    checkpoints always counts, because a derivative hides checkpoints from the jaxpr.
    """
    if not CACHES:
        return True
    any_body, checkpoint = (now != before for now, before in zip(reuses(), reuses_before, strict=True))
    shares_the_cache = any(getattr(jax.config, flag, False) for flag in names.UPGRADE_FLAGS)
    return checkpoint or (any_body and (shares_the_cache or may_be_in(jaxpr)))


def forget() -> None:
    """Clear the cached bodies, so that the next trace reads its globals again."""
    for cache in CACHES:
        cache.cache_clear()
    if not CACHES:
        jax.clear_caches()
