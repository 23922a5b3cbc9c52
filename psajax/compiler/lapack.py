"""This module keeps batched LAPACK calls from hanging a CPU.

Before 0.11.1, jaxlib hands a large batch of matrices to its thread pool and waits, often on a thread of that pool.
Once as many calls wait as the pool has threads, nothing moves again. Two of our threads do that on two cores, and so do
two independent calls in one objective. A small batch stays on its thread, so every call is cut into small ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version
from jax import lax
from jax.extend.core import JaxprEqn

from psajax.compiler import jaxprs, names

Results = TypeVar("Results")

_CAN_HANG = jaxlib.version.__version_info__ < (0, 11, 1)
_STAYS_ON_THREAD = 200_000  # jaxlib uses no other thread for a batch that it estimates at fewer operations
_OPERATIONS_PER_CUBE = 32  # times n³, this is above jaxlib's estimate for any routine on one matrix


def without_hangs(function: Callable[..., Results]) -> Callable[..., Results]:
    """Wrap a function that runs under `jit`, so that its LAPACK calls are cut into small batches.

    The function must enclose every `vmap`, since those make the batches.
    """
    if not _CAN_HANG:
        return function

    @functools.wraps(function)
    def guarded(*arguments: Any) -> Any:
        jaxpr, results = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        body, constants = jaxprs.parts(jaxprs.rewritten(jaxpr, _in_small_batches))
        return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(body, constants))

    return guarded


def _in_small_batches(equation: JaxprEqn) -> JaxprEqn:
    """Replace a LAPACK call on a large batch by a loop over small ones, on a CPU only."""
    if equation.primitive.name not in names.LAPACK:
        return equation
    types: list[Any] = [atom.aval for atom in equation.invars]
    batch = max((each.shape for each in types), key=len)[:-2]
    cube = max(math.prod(each.shape[len(batch) :]) * min(each.shape[len(batch) :], default=1) for each in types)
    size = max(_STAYS_ON_THREAD // (_OPERATIONS_PER_CUBE * max(cube, 1)), 1)
    if math.prod(batch) <= size:
        return equation

    def whole(*operands: Any) -> Any:
        return equation.primitive.bind(*operands, **equation.params)

    def in_parts(*operands: Any) -> Any:
        flat = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
        results = lax.map(lambda part: whole(*part), flat, batch_size=size if size > 1 else None)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    @jax.jit
    def by_platform(*operands: Any) -> Any:
        return lax.platform_dependent(*operands, cpu=in_parts, default=whole)

    return jaxprs.as_call(by_platform, equation)
