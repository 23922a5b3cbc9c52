"""This module solves small quadratic programs with non-negative unknowns, side by side over lanes."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.hints import computed_once, for_cpu
from psajax.kernels.lanes import filled, where_or
from psajax.kernels.matrices import gram

_Carry = tuple[Array, Array, Array, Array]


def nonnegative(rows: Array, linear: Array, ridge: float, signed: Array, priority: Array, most: int) -> Array:
    """Return the `y [m, lanes]` that minimises `(‖Σ yᵢ rowsᵢ‖² + ridge ‖y‖²) / 2 − linear · y`.

    Each `yᵢ` must be non-negative unless `signed` marks it. The rows `[m, columns, lanes]` should have lengths of about
    1. Only the `most` unknowns with the highest `priority` take part, and the others are 0.
    """
    if len(rows) <= most:
        return _by_active_set(rows, linear, ridge, signed)
    chosen = jnp.argsort(-priority, axis=0)[:most].astype(jnp.int32)
    linear_part, signed_part = (jnp.take_along_axis(each, chosen, 0, mode="clip") for each in (linear, signed))
    y = _by_active_set(jnp.take_along_axis(rows, chosen[:, None], 0, mode="clip"), linear_part, ridge, signed_part)
    return jnp.sum(where_or(chosen == jnp.arange(len(rows), dtype=jnp.int32)[:, None, None], y[None], 0), axis=1)


def _by_active_set(rows: Array, linear: Array, ridge: float, signed: Array) -> Array:
    """Solve the program by Lawson and Hanson's active-set method, with pivots on a tableau.

    The tableau's last column holds the best `y` for the unknowns in the set, and the gradient for the others. Every
    step lowers the objective, so the result is usable even if the limit on steps ends the loop early.
    """
    size = len(rows)
    place = jnp.arange(size, dtype=jnp.int32)[:, None]
    matrix = gram(rows, rows) + ridge * jnp.eye(size, dtype=rows.dtype)[..., None]

    def descend(tableau: Array, in_set: Array, y: Array) -> tuple[Array, Array]:
        """Move `y` towards the best point for the set, as far as it stays non-negative.

        Returns the new `y`, and the unknown that next leaves or joins the set, or −1 if `y` is optimal.
        """
        last = tableau[:, -1]
        blocks = in_set & ~signed & (last < 0)
        reach = where_or(blocks, y / (y - last), 1)
        y += jnp.min(reach, axis=0) * (where_or(in_set, last, 0) - y)
        urge = jnp.where(
            blocks.any(axis=0), where_or(blocks, 2 - reach, 0), where_or(~in_set, where_or(~signed, -last, jnp.inf), 0)
        )
        return y, where_or(jnp.max(urge, axis=0) > 0, lax.argmax(urge, 0, jnp.int32), -1)

    def step(carry: _Carry) -> _Carry:
        tableau, in_set, y, pivot = carry
        tableau, in_set = _pivoted(tableau, pivot), in_set ^ (place == pivot)
        return tableau, in_set, *descend(tableau, in_set, y)

    tableau, nobody = jnp.concatenate([matrix, -linear[:, None]], axis=1), filled(linear, linear.shape, False, bool)
    carry, steps = (tableau, nobody, *descend(tableau, nobody, jnp.zeros_like(linear))), size + size // 2
    if for_cpu() and size > 2:
        carry = lax.while_loop(
            lambda both: (both[0] < steps) & jnp.any(both[1][3] >= 0),
            lambda both: (both[0] + 1, step(both[1])),
            (jnp.zeros_like(carry[3][0]), carry),
        )[1]
    else:  # an accelerator takes a fixed number of steps, since a test for the end would wait for the host
        carry = lax.fori_loop(0, steps, lambda _, carry: step(carry), carry, unroll=size == 1)
    return jnp.where(signed, carry[2], jnp.maximum(carry[2], 0))


def _pivoted(tableau: Array, pivot: Array) -> Array:
    """Return the tableau with the unknown `pivot` and its gradient exchanged. A pivot of −1 changes nothing."""
    in_row = jnp.arange(len(tableau), dtype=jnp.int32)[:, None, None] == pivot
    in_column = jnp.arange(len(tableau) + 1, dtype=jnp.int32)[None, :, None] == pivot
    row, column = computed_once(
        (
            jnp.sum(where_or(in_row, tableau, 0), axis=0, keepdims=True),
            jnp.sum(where_or(in_column, tableau, 0), axis=1, keepdims=True),
        )
    )
    row = where_or(~in_column, -row, 1) / where_or(
        pivot >= 0, jnp.sum(where_or(in_column, row, 0), axis=1, keepdims=True), 1
    )
    return jnp.where(in_row, row, where_or(~in_column, tableau, 0) + column * row)
