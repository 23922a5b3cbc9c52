"""The walker that suits an objective, and for a JAX function the program that tells it what it needs."""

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

Vectors = Callable[[Array, Any], Array]  # of the point and the arguments' arrays
Found = tuple[Walker, Offer, tuple[Array, ...]]  # with the offer's constants

_LARGEST_FACTORED, _LARGEST_INTERPOLATED = 500, 200  # dimensions; a step costs n³
_MOST_UNIT_VECTORS = 2**22  # numbers


class NoDerivative(Exception):
    """JAX has none for this function."""


def jacobians(m: int, n: int) -> list[Callable[..., Any]]:
    """The cheaper mode first, since a function may allow only one. The dearer is left out if it is out of reach."""
    modes: list[Callable[..., Any]] = [jax.jacfwd, jax.jacrev] if n <= m else [jax.jacrev, jax.jacfwd]
    return modes[: 1 + (max(m, n) ** 2 <= _MOST_UNIT_VECTORS)]


def _traced(walker: Walker, outputs: Callable[[Array, Any], tuple[Array, Array]], x: Any, arrays: Any) -> Found:
    def joined(x: Array, arrays: Any) -> Array:
        value, found = outputs(x, arrays)
        return jnp.concatenate([value.reshape(1), jnp.ravel(found)])

    program, constants = compiler.trace(joined, x, arrays)
    return walker, Offer(NAME, program, len(constants), replaces_value=True), constants


def _differentiated(
    walker: Walker, function: Vectors, m: int, told: Callable[[Array, Array], Any], whole: NDArray[Any], *examples: Any
) -> Found:
    """`told(jacobian, vector)` gives the value, and what the walker is told beside it."""
    reasons = []  # as text: a traceback would keep JAX's copies of the caller's arrays alive
    for mode in jacobians(m, walker.dim):

        def outputs(x: Array, arrays: Any, mode: Any = mode) -> Any:
            jacobian, vector = mode(lambda x: (function(x, arrays),) * 2, has_aux=True)(x)
            # NaN mostly stands for 0 × ∞, as in sqrt(0 x). Where it does not, descents fail and the searches go on.
            return told(where_or(~(jnp.isnan(jacobian) | whole[None]), jacobian, 0), vector)

        try:
            return _traced(walker, outputs, *examples)
        except Exception as error:  # each primitive that has no derivative says so in its own way
            reasons.append(f"{type(error).__name__}: {error}".splitlines()[0][:200])
    raise NoDerivative(reasons[0])


def for_gradients(value: Vectors, whole: NDArray[Any], x: Any, arrays: Any) -> Found:
    def vector(x: Array, arrays: Any) -> Array:
        return value(x, arrays)[None]

    return _differentiated(QuasiNewton(x.size), vector, 1, lambda slope, f: (f, slope), whole, x, arrays)


def without_derivatives(n: int, m: int) -> Walker | None:
    return Interpolation(n, m) if n <= _LARGEST_INTERPOLATED else None


def for_residuals(residuals: Vectors, gradients: bool | None, whole: NDArray[Any], x: Any, arrays: Any) -> Found | None:
    """With `gradients` None it takes derivatives if there are any."""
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
