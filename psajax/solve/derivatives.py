"""This module differentiates a minimum with respect to all that its function and its bounds depend on.

The search is never differentiated. At a minimum the gradient of the Lagrangian and the active constraints are 0, and
the implicit function theorem gives the derivative of that solution (Blondel et al., arXiv 2105.15183). Nothing here is
traced or compiled until a derivative is asked for.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from psajax.arrays import decomposed, varying
from psajax.batch.derivatives import nan_tangents
from psajax.compiler import full_precision
from psajax.kernels.lanes import lane_broadcasting

_MOST_PARAMETERS = 2000  # the Hessian is a full matrix
_NEAR = 1e-2  # of a coordinate's size: Newton's method may move so far, and a constraint so near may be active
# The first iterations only settle the active set and the multipliers. The Newton steps after them also move the point.
_GUESSES, _NEWTON_STEPS = 5, 3
# The last Newton step must be at most this share of the first. At a kink the steps jump to and fro instead.
_CONTRACTION = 0.7
_ROUNDINGS = 16  # a number within this many times its rounding error counts as 0
_SCALING_PASSES = 6  # iterations of the scaling in `_inverted`


class Inputs(NamedTuple):
    """These are all the values with respect to which a minimum can be differentiated."""

    arguments: Any  # of the function, with what it closes over
    lower: Array
    upper: Array


class Found(NamedTuple):
    """This is where one run has ended."""

    x: Array
    fun: Array
    sizes: Array  # how large a change in each coordinate must be to matter
    is_feasible: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    """These define a minimum's first-order conditions. Their *rows* are each coordinate's bound, then the excesses."""

    outputs: Callable[[Array, Any], Array]  # from a point and the arguments to the value and any excesses
    whole: np.ndarray  # the integer coordinates, which do not move
    sides: np.ndarray  # of each excess: 1 and −1 for the two sides of an equality, and 0 for an inequality
    is_bounded: bool
    prefers_forward: bool  # reverse mode would multiply the NaN of missing data by 0


class _Solution(NamedTuple):
    """This is a solution of the first-order conditions, with what their derivative needs."""

    x: Array
    multipliers: Array  # of each row
    is_active: Array
    is_upper: Array  # which bound each coordinate's row stands for
    inverse: Array  # of the conditions' Jacobian
    x_has_derivative: Array
    fun_has_derivative: Array


def _rows(conditions: Conditions, x: Array, inputs: Inputs, at: Array, is_upper: Array) -> Array:
    """Return the value and then the rows, each of which holds at or below 0. Integers are held `at` their values."""
    outputs, bound = jnp.ravel(conditions.outputs(x, inputs.arguments)), jnp.where(is_upper, inputs.upper, inputs.lower)
    bound = jnp.where(conditions.whole, at, bound)
    gaps = jnp.where(jnp.isfinite(bound), jnp.where(is_upper, x - bound, bound - x), -1)
    return jnp.concatenate([outputs[:1], gaps, outputs[1:]])


def _lagrangian(rows: Array, multipliers: Array, is_active: Array) -> Array:
    """Return the value plus the active rows, each weighted by its multiplier."""
    return rows[0] + jnp.sum(jnp.where(is_active, multipliers, 0) * jnp.where(is_active, rows[1:], 0))


def _inverted(matrix: Array) -> tuple[Array, Array, Array]:
    """Return a symmetric matrix's pseudo-inverse, and how many eigenvalues are negative and how many are 0.

    Rows and columns are first scaled to a largest entry of 1 (Ruiz, 2001), so that units do not matter.
    """
    matrix, scales = jnp.nan_to_num((matrix + matrix.T) / 2, posinf=0, neginf=0), jnp.ones_like(matrix[0])
    for _ in range(_SCALING_PASSES):
        largest = jnp.max(abs(matrix * scales * scales[:, None]), axis=1)
        scales *= jnp.where(largest > 0, lax.rsqrt(largest), 1)
    values, vectors = decomposed("eigh", matrix * scales * scales[:, None])
    counts, vectors = (
        abs(values) > _ROUNDINGS * jnp.finfo(values.dtype).eps * abs(values).max(),
        scales[:, None] * vectors,
    )
    return (vectors * jnp.where(counts, 1 / values, 0)) @ vectors.T, jnp.sum(counts & (values < 0)), jnp.sum(~counts)


def _solved(conditions: Conditions, gradient: Callable[..., Any], found: Found, inputs: Inputs) -> _Solution:
    """Find the active rows, sharpen the point by Newton's method, and judge whether it is a smooth minimum."""
    n, sizes, eps = len(found.x), found.sizes, float(jnp.finfo(found.x.dtype).eps)
    is_held = conditions.whole | (inputs.lower == inputs.upper)
    is_equality = jnp.concatenate([is_held, jnp.asarray(conditions.sides == 1)])
    may_bind = np.concatenate([np.ones(n, bool), conditions.sides >= 0])
    guesses = _GUESSES if conditions.is_bounded or len(conditions.sides) else 0
    is_upper = inputs.upper - found.x < found.x - inputs.lower

    def rows_at(x: Array) -> Array:
        return _rows(conditions, x, inputs, found.x, is_upper)

    def turn(carry: tuple[Array, Array, Array], number: Array) -> tuple[Any, Any]:
        """Make one iteration: solve the linearised conditions for the active rows, and choose the next active rows."""
        x, multipliers, was_active = carry

        def slope(x: Array) -> Array:
            return gradient(lambda x: _lagrangian(rows_at(x), multipliers, was_active))(x)  # type: ignore[no-any-return]

        rows, slopes, hessian = rows_at(x), gradient(rows_at)(x), _hessian(slope, x)
        gaps, reach = rows[1:], abs(slopes[1:]) @ sizes
        is_near = (gaps > -_NEAR * reach) & (reach > 0)
        is_active = is_equality | (may_bind & jnp.where(number == 0, is_near, was_active))
        normals = jnp.where(is_active[:, None], slopes[1:], 0)
        matrix = jnp.block([[hessian, normals.T], [normals, jnp.diag(jnp.where(is_active, 0, jnp.ones_like(gaps)))]])
        right = -jnp.concatenate([slopes[0], jnp.where(is_active, gaps, 0)])
        inverse, negative, zero = _inverted(matrix)
        step, multipliers = jnp.split(inverse @ right, [n])
        ahead = gaps + slopes[1:] @ step
        will_be_active = is_equality | (may_bind & jnp.where(is_active, multipliers > 0, ahead > 0))

        # The sizes of the terms in each coordinate's equation give the scale by which its residual is judged.
        forces = abs(hessian) @ sizes + abs(multipliers) @ abs(normals)
        is_stationary = (abs((matrix @ (inverse @ right) - right)[:n]) <= eps ** (1 / 3) * forces).all()
        # A row that is met with a multiplier of 0 gives the point a different derivative on each side.
        stiffness = jnp.where(slopes[1:] != 0, abs(hessian) @ sizes * sizes, 0).sum(axis=1)
        is_weak = (abs(ahead) <= _ROUNDINGS * eps * reach) & (abs(multipliers) * reach <= _ROUNDINGS * eps * stiffness)
        is_weak &= may_bind & ~is_equality & (reach > 0)
        is_sound = is_stationary & (negative == is_active.sum()) & ((will_be_active == is_active) | is_weak).all()
        is_sound &= jnp.isfinite(matrix).all() & jnp.isfinite(right).all()
        solution = _Solution(
            x, multipliers, is_active, is_upper, inverse, is_sound & (zero == 0) & ~is_weak.any(), is_sound
        )
        x = jnp.where(number >= guesses, jnp.clip(x + step, inputs.lower, inputs.upper), x)
        return (x, multipliers, will_be_active), (solution, jnp.max(abs(step) / sizes))

    none = jnp.zeros(len(may_bind), found.x.dtype)

    def remembering(number: Array, carry: Any) -> Any:
        """Make one iteration, and carry along its solution and the lengths of the first and the last step."""
        after, (solution, length) = turn(carry[0], number)
        return varying((after, solution, jnp.where(number == guesses, length, carry[2]), length))

    first, false = (found.x, none, none > 0), none[0] > 0
    blank = _Solution(found.x, none, none > 0, is_upper, jnp.zeros((n + len(none),) * 2, none.dtype), false, false)
    _, solution, first_step, last_step = lax.fori_loop(
        0, guesses + _NEWTON_STEPS, remembering, varying((first, blank, none[0], none[0]))
    )
    is_minimum = (
        found.is_feasible & (first_step <= _NEAR) & (last_step <= jnp.maximum(_CONTRACTION * first_step, eps**0.5))
    )
    # A coordinate that is held between equal bounds follows the one that it presses on.
    flips = (inputs.lower == inputs.upper) & (solution.multipliers[:n] < 0)
    signs = jnp.concatenate([jnp.where(flips, -1, jnp.ones_like(found.x)), jnp.ones_like(none[n:])])
    both = jnp.concatenate([jnp.ones_like(found.x), signs])
    has_x, has_fun = is_minimum & solution.x_has_derivative, is_minimum & solution.fun_has_derivative
    return _Solution(
        jnp.where(has_fun, solution.x, found.x),
        jnp.where(has_fun, signs * solution.multipliers, 0),
        solution.is_active,
        is_upper ^ flips,
        jnp.where(has_x, solution.inverse * both * both[:, None], 0),
        has_x,
        has_fun,
    )


def _hessian(slope: Callable[[Array], Array], x: Array) -> Array:
    """Differentiate a gradient in forward mode, or in reverse mode if the function allows only that."""
    try:
        return jax.jacfwd(slope)(x)  # type: ignore[no-any-return]
    except TypeError:
        return jax.jacrev(slope)(x)  # type: ignore[no-any-return]


def _as_functions(
    conditions: Conditions, gradient: Callable[..., Any], solution: _Solution, inputs: Inputs
) -> tuple[Array, Array]:
    """Return the minimum and its value as functions of the inputs that JAX can differentiate, to any order."""
    n, is_active = len(solution.x), solution.is_active

    def slope_and_rows(both: Array) -> tuple[Array, Array]:
        """Take the rows from the gradient's own pass, which forward mode can enter even with a `custom_vjp`."""

        def lagrangian(x: Array) -> tuple[Array, Array]:
            rows = _rows(conditions, x, inputs, solution.x, solution.is_upper)
            return _lagrangian(rows, both[n:], is_active), rows

        return gradient(lagrangian, has_aux=True)(both[:n])  # type: ignore[no-any-return]

    def equations(both: Array) -> Array:
        slope, rows = slope_and_rows(both)
        return jnp.concatenate([slope, jnp.where(is_active, rows[1:], both[n:])])

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(linear, right, lambda _, right: solution.inverse @ right, symmetric=True)  # type: ignore[no-any-return]

    both = lax.custom_root(
        equations, jnp.concatenate([solution.x, solution.multipliers]), lambda _, both: both, tangent_solve
    )
    # The Lagrangian is stationary, so its first derivative needs none of the point's.
    return both[:n], _lagrangian(slope_and_rows(both)[1], both[n:], is_active)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(conditions: Conditions, found: Found, inputs: Inputs) -> tuple[Array, Array]:
    """Return the point and the value that were found, with the derivatives of a minimum."""
    return found.x, found.fun


def _with_tangents(conditions: Conditions, primals: tuple[Found, Inputs], tangents: Any) -> tuple[Any, Any]:
    """Compute the JVP of `differentiable`. The tangent of a point or a value that has no derivative is NaN."""
    found, inputs = primals
    if len(found.x) > _MOST_PARAMETERS:
        raise ValueError(
            f"a derivative of the result needs the Hessian of at most {_MOST_PARAMETERS} parameters, but x0 has "
            f"{len(found.x)}; for that of fun, evaluate your function at jax.lax.stop_gradient(result.x)"
        )
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: each for i, each in enumerate(jax.tree.leaves(tangents[1])) if not isinstance(each, SymbolicZero)}
    with lane_broadcasting(), full_precision():
        gradient = _gradient_mode(conditions, *lax.stop_gradient((found.x, inputs.arguments)))
        try:
            solution = _solved(conditions, gradient, *lax.stop_gradient((found, inputs)))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise TypeError(
                "a derivative of the result needs second derivatives of fun, which JAX cannot take; "
                "with diffrax pass adjoint=diffrax.DirectAdjoint(), or wrap the arguments in jax.lax.stop_gradient"
            ) from error

        def minimum(moved: dict[int, Array]) -> tuple[Array, Array]:
            inputs = jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return _as_functions(conditions, gradient, solution, inputs)

        changes = jax.jvp(minimum, ({i: leaves[i] for i in moving},), (moving,))[1]
        exist = solution.x_has_derivative, solution.fun_has_derivative
        changes = tuple(
            jnp.where(exists, change, 0) + nan_tangents(list(moving.values()), like, ~exists)
            for change, exists, like in zip(changes, exist, found[:2], strict=True)
        )
    return differentiable(conditions, found, inputs), changes


differentiable.defjvp(_with_tangents, symbolic_zeros=True)


def _gradient_mode(conditions: Conditions, x: Array, arguments: Any) -> Callable[..., Any]:
    """Return `jax.jacrev`, or `jax.jacfwd` for a function that has no reverse mode, as with a `while_loop`."""
    first, second = (jax.jacfwd, jax.jacrev) if conditions.prefers_forward else (jax.jacrev, jax.jacfwd)
    try:
        jax.eval_shape(first(conditions.outputs), x, arguments)
    except (TypeError, ValueError, NotImplementedError):
        return second  # type: ignore[no-any-return]
    return first  # type: ignore[no-any-return]
