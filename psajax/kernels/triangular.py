"""This module finds Cholesky factors and solves triangular systems, for small matrices side by side over lanes."""

import jax.numpy as jnp
from jax import Array, lax

from psajax.kernels.hints import computed_once, for_cpu, materialised
from psajax.kernels.lanes import lanes_first, lanes_last

# Up to these sizes a CPU eliminates row by row across the lanes, unrolled or in a loop. That is faster than a library
# call for each matrix.
_UNROLLED, _LOOPED = 4, 20
# Up to this size a GPU works in panels of rows. That is faster than its library, whose calls no CUDA graph can hold.
_LARGEST_IN_PANELS = 32
_TALLEST_PANEL = 8  # in rows; each thread of a panel's kernel works through the panel's whole triangle

# A small lower triangle as rows of entries, each [1, lanes]. The diagonal entries are stored as their reciprocals.
_Triangle = list[list[Array]]


def solve_lower(lower: Array, right: Array) -> Array:
    """Return `lower⁻¹ right`, for lower triangular `[n, n, lanes]` and right-hand sides `[n, rows, lanes]`."""
    if not for_cpu() and len(lower) <= _LARGEST_IN_PANELS:
        return _solved_in_panels(lower, right)
    solved = lax.linalg.triangular_solve(lanes_first(lower), lanes_first(right), left_side=True, lower=True)
    return lanes_last(solved)


def cholesky_and_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor `L` of `matrix`, and `L⁻¹ vector`."""
    n = len(matrix)
    if n > (_LOOPED if for_cpu() else _LARGEST_IN_PANELS):
        lower = lanes_last(lax.linalg.cholesky(lanes_first(matrix), symmetrize_input=False))
        return lower, solve_lower(lower, vector[:, None])[:, 0]

    # With the vector as one more column, eliminating the matrix also solves for it.
    work = jnp.concatenate([matrix, vector[:, None]], axis=1)
    work = _eliminated_by_rows(work) if for_cpu() or n <= _UNROLLED else _eliminated_in_panels(work)
    upper = jnp.where(lax.broadcasted_iota(jnp.int32, (n, n + 1, 1), 1) >= _row_numbers(n), work, 0)
    return jnp.swapaxes(upper[:, :n], 0, 1), upper[:, n]


def _row_numbers(n: int) -> Array:
    return jnp.arange(n, dtype=jnp.int32)[:, None, None]


def _eliminated_by_rows(work: Array) -> Array:
    """Turn `[matrix, vector]` into `[Lᵀ, L⁻¹ vector]` one row at a time. Entries below the diagonal are meaningless."""
    n, row_index = len(work), _row_numbers(len(work))

    def eliminate(k: Array | int, work: Array) -> Array:
        row = lax.dynamic_index_in_dim(work, k, keepdims=False)
        row = computed_once(row * lax.rsqrt(lax.dynamic_index_in_dim(row, k)))
        return jnp.where(row_index == k, row[None], work - jnp.where(row_index > k, row[:n, None], 0) * row[None])

    if n > _UNROLLED:
        return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, work)  # type: ignore[no-any-return]
    for k in range(n):
        work = eliminate(k, work)
    return work


def _panels(n: int) -> list[int]:
    """Return the heights of the fewest panels, of nearly equal size, that cover n rows."""
    count = -(-n // _TALLEST_PANEL)
    return [(n + k) // count for k in range(count)]


def _entry(block: Array, row: int, column: int) -> Array:
    return lax.slice(block, (row, column, 0), (row + 1, column + 1, block.shape[2]))


def _minus_products(minuend: Array, left: list[Array], right: list[Array]) -> Array:
    """Return `minuend − Σ left[k] right[k]`, over the length of the shorter list."""
    for a, b in zip(left, right, strict=False):
        minuend = minuend - a * b
    return minuend


def _forward_substituted(triangle: _Triangle, right: Array) -> Array:
    """Solve the triangle against as many leading rows of `right` as it has itself."""
    rows: list[Array] = []
    for k, entries in enumerate(triangle):
        rows.append(lax.mul(_minus_products(lax.slice_in_dim(right, k, k + 1), entries, rows), entries[k]))
    return materialised(jnp.concatenate(rows))


def _without_panel(rest: Array, columns: Array, rows: Array) -> Array:
    """Return `rest − columnsᵀ rows`, unrolled so that it compiles to one kernel."""
    return materialised(_minus_products(rest, [column[:, None] for column in columns], [row[None] for row in rows]))


def _eliminated_in_panels(work: Array) -> Array:
    """Do what `_eliminated_by_rows` does in two kernels a panel: one factorises its rows, and one updates the rest."""
    n, done, work = len(work), [], materialised(work)
    for height in _panels(n):
        triangle: _Triangle = []
        for row in range(height):
            entries: list[Array] = []
            for column, above in enumerate(triangle):
                entries.append(lax.mul(_minus_products(_entry(work, column, row), entries, above), above[column]))
            triangle.append([*entries, lax.rsqrt(_minus_products(_entry(work, row, row), entries, entries))])
        rows = _forward_substituted(triangle, work)
        done.append(jnp.pad(rows, ((0, 0), (n - len(work), 0), (0, 0))))
        work = _without_panel(work[height:, height:], rows[:, height:-1], rows[:, height:])
    return jnp.concatenate(done)


def _solved_in_panels(lower: Array, right: Array) -> Array:
    """Return `lower⁻¹ right` by forward substitution, one panel of rows at a time."""
    done = []
    for height in _panels(len(lower)):
        triangle = [[*(_entry(lower, i, k) for k in range(i)), 1 / _entry(lower, i, i)] for i in range(height)]
        done.append(_forward_substituted(triangle, right))
        right = _without_panel(right[height:], jnp.swapaxes(lower[height:, :height], 0, 1), done[-1])
        lower = lower[height:, height:]
    return jnp.concatenate(done)
