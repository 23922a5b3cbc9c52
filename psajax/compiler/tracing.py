"""From a Python function to a `Program` that equals any other that computes the same.

`jax.jit` knows a function by its identity: a new lambda compiles again, and a changed global goes unnoticed.
Compiling the step takes seconds and stale data give wrong answers, so a function is traced on every call and the
program decides. The arrays and floats that it closes over become arguments, which an outer `vmap` may batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from psajax import checks
from psajax.compiler import bodies, jaxprs
from psajax.compiler.identity import identity


class Program:
    """A traced function. Call it with its hoisted constants, if it has any, and then its arguments."""

    def __init__(self, jaxpr: Any, results: Any) -> None:
        self._jaxpr, self._results = jaxpr, results
        self._identity = (identity(jaxpr), results)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __call__(self, *arguments: Any) -> Any:
        body, baked = jaxprs.parts(self._jaxpr)
        inputs, count = [*baked, *jax.tree.leaves(arguments)], len(body.constvars)
        return self._results.unflatten(jax.core.eval_jaxpr(body, inputs[:count], *inputs[count:]))

    @property
    def length(self) -> int:
        return sum(1 for _ in jaxprs.equations(self._jaxpr))

    @property
    def holds_tracers(self) -> bool:
        return checks.is_traced(jaxprs.parts(self._jaxpr)[1])

    @property
    def types(self) -> list[Any]:
        """Of the results."""
        return [atom.aval for atom in jaxprs.parts(self._jaxpr)[0].outvars]

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset(self._jaxpr.effects)

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in jaxprs.equations(self._jaxpr))

    @functools.cached_property
    def callbacks(self) -> list[JaxprEqn]:
        """Its calls of Python."""
        return [each for each in jaxprs.equations(self._jaxpr) if each.primitive.name.endswith(("callback", "print"))]


def key_type() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def detached(value: Any) -> Any:
    """A NumPy array as a copy that nobody else holds.

    The caller may refill theirs. And JAX remembers its float32 version of a float64 array for as long as that lives,
    so a compiled program that kept it would make the next trace read the old numbers.
    """
    is_shared = isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)
    return np.array(checks.unmasked(value)) if is_shared else value


def _traced(function: Callable[..., Any], examples: tuple[Any, ...]) -> tuple[Any, Any]:
    def once() -> tuple[Any, Any]:
        # A new lambda, which JAX's own cache of traces cannot know.
        return jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)

    reuses = bodies.reuses()
    jaxpr, results = once()
    if bodies.reuses() != reuses and any(each.primitive.name in bodies.OPERATIONS for each in jaxprs.equations(jaxpr)):
        del jaxpr  # it would keep JAX's old copies of arrays alive
        bodies.forget()
        jaxpr, results = once()
    return jaxprs.rewritten(jaxpr, change_constant=detached), jax.tree.structure(results)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, tuple[Array, ...]]:
    """The program, and the constants to call it with."""
    jaxpr, results = _traced(function, examples)
    body, constants = jaxprs.hoisted(jaxpr)
    return Program(body, results), tuple(constants)


def freeze(function: Callable[..., Any], *examples: Any) -> Program:
    """For a small function with one result: its constants are part of the program."""
    return Program(*_traced(lambda *arguments: jnp.asarray(function(*arguments)), examples))
