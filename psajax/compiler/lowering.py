"""This module defers the tracing of a call until it is lowered, when the platform is known.

Under a caller's `jit` or `export` the device is unknown before that. `lax.platform_dependent` would trace the function
for every platform, which takes seconds.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

_deferred = Primitive("psajax_planned")
_deferred.multiple_results = True
_deferred.def_effectful_abstract_eval(lambda *_, function, types, does: (types, does))


def _lowering(platform: str) -> Any:
    return mlir.lower_fun(lambda *leaves, function, **_: function(platform, *leaves), multiple_results=True)


def _at_once(*leaves: Any, function: Callable[..., Any], **_: Any) -> Any:
    """Call the function for the default backend. Without `jit`, and for derivatives, no lowering will come."""
    return function(jax.default_backend(), *leaves)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    return jax.jvp(functools.partial(_at_once, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


_deferred.def_impl(_at_once)
ad.primitive_jvps[_deferred] = _jvp
mlir.register_lowering(_deferred, _lowering("accelerator"))
mlir.register_lowering(_deferred, _lowering("cpu"), platform="cpu")


def by_platform(function: Callable[..., Any], like: Any, effects: frozenset[Any], *arguments: Any) -> Any:
    """Call `function(platform, *arguments)` for the platform that the program is compiled for.

    The function is not traced yet, so `like` must give the types of its results, and `effects` its side effects.
    """
    (leaves, structure), (results, result_structure) = jax.tree.flatten(arguments), jax.tree.flatten(like)
    x64 = jax.enable_x64.value

    def flat(platform: str, *leaves: Any) -> list[Array]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(function(platform, *jax.tree.unflatten(structure, leaves)))

    types = tuple(jax.typeof(result).update(weak_type=False) for result in results)
    return jax.tree.unflatten(result_structure, _deferred.bind(*leaves, function=flat, types=types, does=effects))
