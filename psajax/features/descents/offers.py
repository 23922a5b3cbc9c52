"""This module chooses the walker for an objective, and traces the program that gives its derivatives or residuals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from psajax import compiler
from psajax.batch.objective import Offer
from psajax.features.descents.interpolation import Interpolation
from psajax.features.descents.kind import NAME
from psajax.features.descents.marquardt import Marquardt, factor_of
from psajax.features.descents.quasi_newton import QuasiNewton
from psajax.features.descents.walk import Walker
from psajax.kernels.lanes import where_or

Vectors = Callable[[Array, Any], Array]  # a function of the point and of the arguments' arrays
Found = tuple[Walker, Offer, tuple[Array, ...]]  # a walker, its program, and that program's constants

_LARGEST_FACTORED, _LARGEST_INTERPOLATED = 500, 200  # limits on the dimension, because a step costs n³
_MOST_UNIT_VECTORS = 2**22  # a limit on the numbers in the identity matrix that a Jacobian starts from


class NoDerivative(Exception):
    """This error is raised when JAX cannot differentiate the function in any mode."""


def jacobians(m: int, n: int) -> list[Callable[..., Any]]:
    """Return the modes in which to try an m × n Jacobian, cheaper first, since a function may allow only one.

    The costlier mode is left out if it would need too much memory.
    """
    modes: list[Callable[..., Any]] = [jax.jacfwd, jax.jacrev] if n <= m else [jax.jacrev, jax.jacfwd]
    return modes[: 1 + (max(m, n) ** 2 <= _MOST_UNIT_VECTORS)]


def _traced(walker: Walker, outputs: Callable[[Array, Any], tuple[Array, Array]], x: Any, arrays: Any) -> Found:
    """Trace `outputs` into a program that returns one vector: the value, followed by the walker's data."""

    def joined(x: Array, arrays: Any) -> Array:
        value, found = outputs(x, arrays)
        return jnp.concatenate([value.reshape(1), jnp.ravel(found)])

    program, constants = compiler.trace(joined, x, arrays)
    return walker, Offer(NAME, program, len(constants), replaces_value=True), constants


def _differentiated(
    walker: Walker, function: Vectors, m: int, pack: Callable[[Array, Array], Any], whole: NDArray[Any], *examples: Any
) -> Found:
    """Trace `function`, which has `m` outputs, with its Jacobian, in the first mode that JAX supports for it.

    `pack(jacobian, vector)` returns the objective's value and the walker's data. The derivatives by the integer
    coordinates, which `whole` marks, are set to 0.
    """
    reasons = []  # only the text, because a traceback would keep JAX's copies of the caller's arrays alive
    for mode in jacobians(m, walker.dim):

        def outputs(x: Array, arrays: Any, mode: Any = mode) -> Any:
            jacobian, vector = mode(lambda x: (function(x, arrays),) * 2, has_aux=True)(x)
            # A NaN counts as 0, since it mostly comes from 0 × ∞, as in sqrt(0 * x). Where that is wrong, the descents
            # fail and the other searches go on.
            return pack(where_or(~(jnp.isnan(jacobian) | whole[None]), jacobian, 0), vector)

        try:
            return _traced(walker, outputs, *examples)
        except Exception as error:  # primitives without a derivative raise errors of many types
            reasons.append(f"{type(error).__name__}: {error}".splitlines()[0][:200])
    raise NoDerivative(reasons[0])


def for_gradients(value: Vectors, whole: NDArray[Any], x: Any, arrays: Any) -> Found:
    """Return the L-BFGS walker, with a program for the value and its gradient."""

    def vector(x: Array, arrays: Any) -> Array:
        return value(x, arrays)[None]

    return _differentiated(QuasiNewton(x.size), vector, 1, lambda slope, f: (f, slope), whole, x, arrays)


def without_derivatives(n: int, m: int) -> Walker | None:
    """Return the derivative-free walker for `n` parameters and `m` residuals, or None if `n` is too large."""
    return Interpolation(n, m) if n <= _LARGEST_INTERPOLATED else None


def for_residuals(residuals: Vectors, gradients: bool | None, whole: NDArray[Any], x: Any, arrays: Any) -> Found | None:
    """Return the walker and the program for a fit, or None if it is too large to descend without derivatives.

    `gradients=None` uses derivatives if JAX has them, True insists on them, and False does without.
    """
    m, n = jax.eval_shape(lambda *given: residuals(*given), x, arrays).size, x.size

    def factored(jacobian: Array, vector: Array) -> tuple[Array, Array]:
        return jnp.sum(vector * vector), factor_of(jacobian, vector)

    def alone(x: Array, arrays: Any) -> tuple[Array, Array]:
        vector = residuals(x, arrays)
        return jnp.sum(vector * vector), vector

    try:
        if gradients is not False and n > _LARGEST_FACTORED:
            return for_gradients(lambda *given: alone(*given)[0], whole, x, arrays)
        if gradients is not False:
            return _differentiated(Marquardt(n), residuals, m, factored, whole, x, arrays)
    except NoDerivative:
        if gradients:
            raise
    walker = without_derivatives(n, m)
    return None if walker is None else _traced(walker, alone, x, arrays)
