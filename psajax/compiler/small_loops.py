"""On a CPU, this module compiles a small `while` loop as one kernel, which serves one point at a time.

Under `vmap`, each iteration of an adaptive solver is hundreds of tiny kernels, and every point waits for the slowest.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from psajax.compiler import jaxprs, names
from psajax.compiler.one_kernel import LARGEST_REDUCED, as_kernel_of_any, may_abort

_LARGEST = 2**12  # the most numbers in any array of the loop, since a kernel has neither threads nor libraries
_LARGEST_FACTOR = 64  # a matrix product whose arrays all have more numbers is taken to need a library


def with_loops_as_kernels(jaxpr: Any) -> Any | None:
    """Return the jaxpr with each `while` loop as a kernel, or None if it has no loop or one does not qualify."""
    calls = {}
    for loop in _outermost_loops(jaxpr):
        kernel = jax.jit(as_kernel_of_any(functools.partial(loop.primitive.bind, **loop.params)))
        if may_abort() or loop.effects or not _is_small(loop) or not _compiles(kernel, loop):
            return None
        calls[id(loop)] = jaxprs.as_call(kernel, loop)
    return jaxprs.rewritten(jaxpr, lambda equation: calls.get(id(equation), equation)) if calls else None


def _outermost_loops(jaxpr: Any) -> Iterator[JaxprEqn]:
    def is_loop(equation: JaxprEqn) -> bool:
        return equation.primitive.name == names.WHILE

    return filter(is_loop, jaxprs.equations(jaxpr, stays_out=is_loop))


def _is_small(loop: JaxprEqn) -> bool:
    every = [loop, *(each for body in jaxprs.nested(loop) for each in jaxprs.equations(body))]
    return all(max(_sizes(each), default=0) <= _LARGEST and not _is_for_a_library(each) for each in every)


def _sizes(equation: JaxprEqn) -> list[int]:
    return [getattr(atom.aval, "size", _LARGEST + 1) for atom in (*equation.invars, *equation.outvars)]


def _is_for_a_library(equation: JaxprEqn) -> bool:
    """Say whether an equation is one of those that XLA usually hands to a library.

    This saves a trial compilation, whose failure XLA would report on the terminal.
    """
    name, sizes = equation.primitive.name, _sizes(equation)
    if name == names.PRODUCT:
        return min(sizes) > _LARGEST_FACTOR
    if name in names.REDUCE:
        return max(sizes) > LARGEST_REDUCED
    return name in names.LAPACK | names.ALWAYS_LIBRARY or name.endswith(names.CALLBACK_ENDINGS)


def _compiles(kernel: Any, loop: JaxprEqn) -> bool:
    """Compile the kernel on trial, and say whether that worked.

    Only XLA knows what it would hand to a library, and what another package's primitive becomes.
    """
    try:
        with loop.ctx.manager, jax.default_device(jax.devices("cpu")[0]):
            program = kernel.lower(*(atom.aval for atom in loop.invars))
            return names.IS_KERNEL in program.compile(names.QUICKLY).as_text()
    except Exception:  # each operation refuses in its own way
        return False
