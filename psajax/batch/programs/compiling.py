"""`jax.jit` for functions that take a caller's program: it forgets, so that any series of problems fits in memory."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

_REMEMBERED = 12  # for each function; a compiled search holds 7 to 25 MB


def compiled(function: Callable[..., Any], *static: Hashable, options: dict[str, Any] | None = None) -> Any:
    """`function` with its leading arguments fixed. `options` are the compiler's."""
    return _recent(function)(static, tuple((options or {}).items()))


@functools.cache
def _recent(function: Callable[..., Any]) -> Any:
    @functools.lru_cache(maxsize=_REMEMBERED)
    def jitted(static: tuple[Hashable, ...], options: tuple[tuple[str, Any], ...]) -> Any:
        def call(*arguments: Any) -> Any:
            return function(*static, *arguments)

        call.__name__ = call.__qualname__ = function.__name__
        return jax.jit(call, compiler_options=dict(options) or None)

    return jitted
