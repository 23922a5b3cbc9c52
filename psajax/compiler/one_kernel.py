"""This module compiles a small function as a single kernel for a CPU.

Otherwise it would be a hundred kernels, which take longer to schedule, and to wake threads for, than to run.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import JaxprEqn

from psajax.compiler import jaxprs, names
from psajax.kernels.packing import Layout, pack

# In these versions XLA aborts the process if such a kernel has an argument that it never reads.
_MUST_READ_ARGUMENTS = jaxlib.version.__version_info__ < (0, 12, 1)
LARGEST_REDUCED = 1024  # XLA may hand a reduction of more numbers to a library, which a kernel cannot call


def one_kernel(*, static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that compiles a function as one kernel. All but its first `static` arguments are arrays.

    A function with an operation that is not known to fit into a kernel is compiled as usual.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            jitted, arrays = jax.jit(functools.partial(function, *arguments[:static])), arguments[static:]
            if may_abort() or not all(map(_fits, jaxprs.equations(jitted.trace(*arrays).jaxpr))):
                return jitted(*arrays)
            return as_kernel(jitted)(*arrays)

        return call

    return decorate


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function so that XLA compiles it as one kernel, without checking that it can be."""
    # The kernel also returns its arguments, so that each one counts as read.
    kernel = xla_metadata_call(lambda *arrays: (function(*arrays), arrays), **names.ONE_KERNEL)
    return lambda *arrays: lax.optimization_barrier(kernel(*arrays))[0]


def as_kernel_of_any(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do what `as_kernel` does, for small arguments that may be constants.

    XLA would move a constant into the kernel, and so leave its argument unread. To prevent that, the arguments are
    packed together with a random number, which XLA cannot know.
    """

    def call(*arrays: Array) -> Any:
        unknown = lax.rng_uniform(np.float32(0), np.float32(1), (1,))
        dtypes = dict.fromkeys(array.dtype for array in arrays)
        lanes = [array[..., None] for array in arrays], [unknown.astype(dtype) for dtype in dtypes]
        layout = Layout.of(lanes)
        return as_kernel(lambda joined: function(*(lane[..., 0] for lane in layout.unpack(joined)[0])))(pack(lanes))

    return call if _MUST_READ_ARGUMENTS else as_kernel(function)


def may_abort() -> bool:
    """Say whether a kernel is unsafe, because JAX passes its constants as further arguments that may go unread."""
    return _MUST_READ_ARGUMENTS and getattr(jax.config, names.HOISTS_CONSTANTS, False)


def _fits(equation: JaxprEqn) -> bool:
    """Say whether an equation can be part of a kernel, which means that it calls no library."""
    name = equation.primitive.name
    if name in names.REDUCE:
        return all(atom.aval.size <= LARGEST_REDUCED for atom in equation.invars)  # type: ignore[attr-defined]
    return name in names.CALL_NO_LIBRARY
