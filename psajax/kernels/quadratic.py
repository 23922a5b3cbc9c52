"""Small quadratic programs with non-negative unknowns, side by side over lanes."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.hints import computed_once, for_cpu
from psajax.kernels.lanes import filled, where_or
from psajax.kernels.matrices import gram

_Carry = tuple[Array, Array, Array, Array]


def nonnegative(rows: Array, linear: Array, ridge: float, signed: Array, priority: Array, most: int) -> Array:
    """The `y [m, lanes]` that minimises `(‖Σ yᵢ rowsᵢ‖² + ridge ‖y‖²) / 2 − linear · y`, with `y ≥ 0` unless `signed`.

    The rows `[m, columns, lanes]` should be about 1 long. Only the `most` with the highest `priority` take part.
    """
    if len(rows) <= most:
        return _by_pivots(rows, linear, ridge, signed)
    chosen = jnp.argsort(-priority, axis=0)[:most].astype(jnp.int32)
    linear_part, signed_part = (jnp.take_along_axis(each, chosen, 0, mode="clip") for each in (linear, signed))
    y = _by_pivots(jnp.take_along_axis(rows, chosen[:, None], 0, mode="clip"), linear_part, ridge, signed_part)
    return jnp.sum(where_or(chosen == jnp.arange(len(rows), dtype=jnp.int32)[:, None, None], y[None], 0), axis=1)


def _by_pivots(rows: Array, linear: Array, ridge: float, signed: Array) -> Array:
    """Lawson and Hanson's active sets, on a tableau. Every step descends, so a last one may come early.

    The last column holds the best `y` for the unknowns in the set, and the gradient for the others.
    """
    size = len(rows)
    place = jnp.arange(size, dtype=jnp.int32)[:, None]
    matrix = gram(rows, rows) + ridge * jnp.eye(size, dtype=rows.dtype)[..., None]

    def descend(tableau: Array, in_set: Array, y: Array) -> tuple[Array, Array]:
        """As far as `y` stays non-negative, and the unknown that then leaves or joins the set; −1 at the end."""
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
        tableau, in_set = _exchanged(tableau, pivot), in_set ^ (place == pivot)
        return tableau, in_set, *descend(tableau, in_set, y)

    tableau, nobody = jnp.concatenate([matrix, -linear[:, None]], axis=1), filled(linear, linear.shape, False, bool)
    carry, steps = (tableau, nobody, *descend(tableau, nobody, jnp.zeros_like(linear))), size + size // 2
    if for_cpu() and size > 2:
        carry = lax.while_loop(
            lambda both: (both[0] < steps) & jnp.any(both[1][3] >= 0),
            lambda both: (both[0] + 1, step(both[1])),
            (jnp.zeros_like(carry[3][0]), carry),
        )[1]
    else:  # an accelerator would wait for the host to learn that all are done
        carry = lax.fori_loop(0, steps, lambda _, carry: step(carry), carry, unroll=size == 1)
    return jnp.where(signed, carry[2], jnp.maximum(carry[2], 0))


def _exchanged(tableau: Array, pivot: Array) -> Array:
    """With an unknown and its gradient in each other's place."""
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
