"""This module estimates how much memory a traced program needs, or asks XLA for the exact figure."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var

from psajax.compiler import jaxprs


def _bytes_of(variable: Any) -> int:
    """Return the size of an array. Tokens and other values without a dtype take no memory."""
    dtype = getattr(variable.aval, "dtype", None)
    return 0 if dtype is None else int(variable.aval.size * dtype.itemsize)


def peak_bytes(jaxpr: Any) -> int:
    """Return the most that the program's intermediate arrays hold at one time.

    The estimate errs on the high side, because XLA never stores an array that it can fuse into its consumers.
    """
    peaks: dict[int, int] = {}

    def peak_of(program: Any) -> int:
        if id(program) not in peaks:
            body = jaxprs.parts(program)[0]
            inputs = {*body.constvars, *body.invars}
            # Going backwards, an array is alive from its last use to the equation that makes it.
            alive = {atom for atom in body.outvars if isinstance(atom, Var)} - inputs
            peak = held = sum(map(_bytes_of, alive))
            for equation in reversed(body.eqns):
                read = {atom for atom in equation.invars if isinstance(atom, Var)} - inputs - alive
                made = alive.intersection(equation.outvars)
                held += sum(map(_bytes_of, read))
                peak = max(peak, held + max(map(peak_of, jaxprs.nested(equation)), default=0))
                held -= sum(map(_bytes_of, made))
                alive |= read
            peaks[id(program)] = peak
        return peaks[id(program)]

    return peak_of(jaxpr)


def peak_bytes_of_call(function: Callable[[], Any]) -> int:
    """Trace a function without arguments, and return its `peak_bytes`."""
    return peak_bytes(jax.make_jaxpr(function)())


def compiled_bytes(jaxpr: Any, device: Any) -> int:
    """Compile a program whose constants are hoisted, and return XLA's own account of its scratch and results."""
    body = jaxprs.parts(jaxpr)[0]
    types = [[each.aval for each in inputs] for inputs in (body.constvars, body.invars)]
    with jax.default_device(device):
        lowered = jax.jit(lambda constants, arguments: jax.core.eval_jaxpr(body, constants, *arguments)).lower(*types)
    use: Any = lowered.compile().memory_analysis()
    return int(use.temp_size_in_bytes + use.output_size_in_bytes)
