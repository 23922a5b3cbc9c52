"""This module traces a Python function into a `Program`, which equals any other that computes the same.

`jax.jit` knows a function by its identity, so a new lambda compiles again and a changed global goes unnoticed.
Compiling the step takes seconds, and stale data give wrong answers. So psajax traces a function on every call, and the
program decides whether to compile. The arrays and floats that the function closes over are hoisted: they become
arguments, which an outer `vmap` may batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from psajax import checks
from psajax.compiler import bodies, footprint, jaxprs, names
from psajax.compiler.identity import identity
from psajax.compiler.small_loops import with_loops_as_kernels


class Program:
    """A program is a traced function that can be hashed and compared, and so can be a static argument.

    Call it with its hoisted constants, if it has any, and then with its arguments. Do not differentiate it: take
    derivatives before tracing.
    """

    def __init__(self, jaxpr: Any, results: Any) -> None:
        self._jaxpr, self._results = jaxpr, results
        self._identity = (identity(jaxpr), results)
        self._hash = hash(self._identity)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._identity == other._identity)

    def __call__(self, *arguments: Any) -> Any:
        return self._evaluate(self._jaxpr, *arguments)

    def _evaluate(self, jaxpr: Any, *arguments: Any) -> Any:
        body, baked = jaxprs.parts(jaxpr)
        inputs, count = [*baked, *jax.tree.leaves(arguments)], len(body.constvars)
        with full_precision():  # a `custom_vmap` rule is traced only now
            return self._results.unflatten(jax.core.eval_jaxpr(body, inputs[:count], *inputs[count:]))

    def point_by_point(self, *arguments: Any) -> Any:
        """Call the program on a CPU, so that a `vmap` takes its points in turn if its `while` loops are small.

        Each such loop then runs as one kernel. See `small_loops.py`.
        """
        if self._with_kernels is None:
            return self(*arguments)
        # The whole program goes point by point, since the code after a loop may insist that the loop's count of
        # iterations is the same for a whole batch.
        return sequential_vmap(functools.partial(self._evaluate, self._with_kernels))(*arguments)

    @functools.cached_property
    def _with_kernels(self) -> Any:
        return with_loops_as_kernels(self._jaxpr)

    def silenced(self) -> "Program":
        """Return the program without its prints, and without any other calls that have no result."""
        return Program(jaxprs.rewritten(self._jaxpr, jaxprs.silenced), self._results)

    @property
    def length(self) -> int:
        """Return the number of equations, counting those of nested programs."""
        return sum(1 for _ in jaxprs.equations(self._jaxpr))

    @functools.cached_property
    def peak_bytes(self) -> int:
        """Return a high estimate of the memory that one call needs, beyond its arguments."""
        return footprint.peak_bytes(self._jaxpr)

    def compiled_bytes(self, device: Any) -> int:
        """Return the memory that one call really needs on this device, at the cost of compiling the program."""
        return footprint.compiled_bytes(self._jaxpr, device)

    @property
    def embedded_constants(self) -> list[Any]:
        """Return the numbers and arrays that are part of the program, at any depth, and so were not hoisted."""
        return list(jaxprs.numbers(self._jaxpr))

    @property
    def holds_tracers(self) -> bool:
        """Say whether any of the program's constants is a value from an enclosing trace."""
        return checks.is_traced(jaxprs.parts(self._jaxpr)[1])

    @property
    def types(self) -> list[Any]:
        """Return the shape and dtype of each result."""
        return [atom.aval for atom in jaxprs.parts(self._jaxpr)[0].outvars]

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset(self._jaxpr.effects)

    @functools.cached_property
    def _operations(self) -> frozenset[str]:
        """Return the names of the program's primitives. An unknown wrapper may hide any, so it counts as all."""
        hidden = [names.FFT, names.WHILE, names.BRANCH, *names.CALLBACK_ENDINGS] * jaxprs.has_wrappers(self._jaxpr)
        return frozenset([*hidden, *(each.primitive.name for each in jaxprs.equations(self._jaxpr))])

    @property
    def has_fft(self) -> bool:
        return names.FFT in self._operations

    @property
    def has_while_loop(self) -> bool:
        """Say whether the program has a loop whose length depends on the data."""
        return names.WHILE in self._operations

    @property
    def has_branch(self) -> bool:
        return names.BRANCH in self._operations

    @property
    def calls_python(self) -> bool:
        return any(name.endswith(names.CALLBACK_ENDINGS) for name in self._operations)

    @property
    def dtypes_through_python(self) -> set[str]:
        """Return the dtypes that go into and out of the program's Python callbacks that have results."""
        calls = (each for each in jaxprs.equations(self._jaxpr) if each.primitive.name.endswith(names.CALLBACK_ENDINGS))
        atoms = (atom for call in calls if call.outvars for atom in (*call.invars, *call.outvars))
        return {str(getattr(atom.aval, "dtype", None)) for atom in atoms}

    @property
    def reads_its_argument(self) -> bool:
        """Say whether any equation uses the program's last argument."""
        body = jaxprs.parts(self._jaxpr)[0]
        return any(atom is body.invars[-1] for equation in body.eqns for atom in equation.invars)


def full_precision() -> Any:
    """Return a context in which matrix products keep all their digits, unless the caller has chosen a precision.

    By default a GPU rounds the operands of a float32 product to about three digits. A function would then have seven
    digits at one point, where `A @ x` is no such product, and three in a batch.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def key_type() -> Any:
    """Return the shape and dtype of one Threefry key, to serve as an example in a trace."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def detached(value: Any) -> Any:
    """Return a private copy of a NumPy array, and any other value as it is.

    The caller may refill their array. Also, JAX remembers its float32 version of a float64 array for as long as that
    array lives, so a compiled program that held the original would make the next trace read the old numbers.
    """
    is_shared = isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)
    return np.array(checks.unmasked(value)) if is_shared else value


def traced(function: Callable[..., Any], examples: tuple[Any, ...]) -> tuple[Any, Any]:
    """Trace a function afresh, and return its jaxpr and the structure of its results.

    If JAX may have reused an old trace of a loop's or a branch's body, those are forgotten and it is traced again.
    """

    def once() -> tuple[Any, Any]:
        errors: list[Exception] = []

        def new_function(*arguments: Any) -> Any:
            """Call the function from a new object, which JAX's cache of traces cannot know.

            An error is raised only after the trace, because a trace that it ended would hold old arrays for ever.
            """
            try:
                return function(*arguments)
            except Exception as error:
                errors.append(error)
            return None

        with full_precision():
            found = jax.make_jaxpr(new_function, return_shape=True)(*examples)
        if errors:
            raise errors.pop()
        return found

    reuses = bodies.reuses()
    jaxpr, results = once()
    if bodies.may_be_stale(jaxpr, reuses):
        del jaxpr  # it would keep JAX's old copies of arrays alive
        bodies.forget()
        jaxpr, results = once()
    jaxpr = jaxprs.rewritten(jaxpr, jaxprs.unwrapped)
    return jaxprs.rewritten(jaxpr, change_constant=detached), jax.tree.structure(results)


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, tuple[Array, ...]]:
    """Trace a function, and return its `Program` and the hoisted constants with which to call that."""
    jaxpr, results = traced(function, examples)
    body, constants = jaxprs.hoisted(jaxpr)
    return Program(body, results), tuple(constants)


def staged(function: Callable[[], Any]) -> tuple[Program, tuple[Array, ...]]:
    """Do what `trace` does for a function that reaches the caller's code only through other programs."""
    with full_precision():
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)()
    body, constants = jaxprs.hoisted(jaxprs.rewritten(jaxpr, jaxprs.unwrapped))
    return Program(body, jax.tree.structure(results)), tuple(constants)


def closure_converted(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Return an equivalent function that takes the closed-over values as its first argument, and those values.

    Unlike a `Program`, the new function keeps every rule for derivatives.
    """
    with full_precision():
        jaxpr, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    (body, constants), structure = jaxprs.parts(jaxpr), jax.tree.structure(results)

    def converted(constants: list[Any], *arguments: Any) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(body, constants, *jax.tree.leaves(arguments)))

    return converted, constants


def freeze(function: Callable[..., Any], *examples: Any) -> Program:
    """Trace a small function with one result into a `Program` that holds its own constants."""
    return Program(*traced(lambda *arguments: jnp.asarray(function(*arguments)), examples))
