"""Levenberg and Marquardt's method, as a trust region (Moré, 1978)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from psajax.features.descents.walk import Frame, Outcome, Proposal, Walker
from psajax.features.restarts.state import APART
from psajax.kernels import orthogonal
from psajax.kernels.hints import for_cpu
from psajax.kernels.lanes import choose, where_or

_FIRST_RADIUS = 0.5  # times a random step of the first search
POOR, GOOD = 0.25, 0.75  # of the gain that was promised
_CORRECTION = 0.2  # of the step that it corrects
_CHANCES = 4  # misses in a row, after which none is corrected
_NEWTON_STEPS = 6
_MOST_ROTATED = 8  # parameters; up to here Jacobi's method is faster on a CPU than a call to LAPACK for each run


class Region(NamedTuple):
    factor: Array  # [n, n + 1]
    radius: Array
    length: Array  # of the last step
    corrects: Array  # the trial is that step's second chance


def factor_of(jacobian: Array, residuals: Array) -> Array:
    """`[R, Qᵀr]` for `J = QR`: all that a step needs, without squaring J's condition number."""
    (m, n), both = jacobian.shape, jnp.column_stack([jacobian, residuals])
    if m <= n:
        return jnp.pad(both, ((0, n - m), (0, 0)))
    return jnp.linalg.qr(both, mode="r")[:n] if for_cpu() else orthogonal.leading_rows_of_r(both, n)


def product(matrix: Array, vector: Array) -> Array:
    """At full precision on any device."""
    return jnp.sum(matrix * vector[None], axis=1)


def length_of(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector))


def _within(matrix: Array, right: Array, radius: Array) -> Array:
    """The p, no longer than `radius`, that minimises `‖matrix p + right‖`."""
    matrix = where_or(jnp.isfinite(matrix), matrix, 0)
    if for_cpu() and len(matrix) > _MOST_ROTATED:
        left, singular, rows = jnp.linalg.svd(matrix, full_matrices=False)
        along, largest = product(left.T, right), singular[0]
    else:
        along, singular, rows = orthogonal.singular_system(matrix, right[:, None])
        along, largest = along[:, 0], jnp.max(singular)
    counts = singular > 4 * float(jnp.finfo(singular.dtype).eps) * largest
    relative, along = where_or(counts, singular / largest, 1), where_or(counts, along / largest, 0)
    pull = relative * along / radius

    def damped(_: Array, damping: Array) -> Array:
        """Newton's method on the reciprocal length rises to the root."""
        step = pull / (relative**2 + damping)
        length = length_of(step)
        return damping + where_or(length > 1, (length - 1) / jnp.sum((step / length) ** 2 / (relative**2 + damping)), 0)

    least = jnp.maximum(jnp.max(jnp.abs(pull) - relative**2), 0)
    damping = lax.fori_loop(jnp.int32(0), jnp.int32(_NEWTON_STEPS), damped, least, unroll=False)
    return -radius * product(rows.T, pull / (relative**2 + damping))


def _scales(matrix: Array, widths: Array) -> Array:
    """The widths, but narrower where one coordinate's effect would hide a typical one's in rounding."""
    effect = widths * jnp.max(jnp.abs(matrix), axis=0)
    is_felt = effect > 0
    typical = jnp.exp(
        jnp.sum(where_or(is_felt, jnp.log(effect), 0)) / jnp.maximum(jnp.sum(is_felt), 1).astype(effect.dtype)
    )
    gap = float(jnp.finfo(effect.dtype).eps) ** -0.25
    # Columns that differ so much are often nearly parallel too, as powers of a date are, and need digits for that.
    most = typical * where_or(jnp.max(effect) > typical * gap, jnp.full_like(typical, gap**0.5), gap)
    return widths * where_or(effect > most, most / effect, 1)


def trial_of(factor: Array, x: Array, radius: Array, frame: Frame, is_bounded: bool) -> tuple[Array, Array, Array]:
    """The point, the gain that it promises, and its step's length in the region's units."""
    matrix, right = factor[:, :-1], factor[:, -1]
    scales = _scales(matrix, frame.widths)

    def solve(_: Array | None, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A coordinate that would cross a bound stops on it, and the others make up for it in the next pass."""
        trial, is_free = carry
        fixed = where_or(~is_free, trial - x, 0)
        step = scales * _within(matrix * where_or(is_free, scales, 0)[None], right + product(matrix, fixed), radius)
        wanted = jnp.where(is_free, x + step, trial)
        return frame.clip(wanted), is_free & (frame.clip(wanted) == wanted)

    first = (x, frame.can_move(x, -product(matrix.T, right)))
    trial = (lax.fori_loop(jnp.int32(0), jnp.int32(2), solve, first) if is_bounded else solve(None, first))[0]
    change = product(matrix, trial - x)
    return trial, -jnp.sum(change * (2 * right + change)), length_of((trial - x) / scales)


@dataclasses.dataclass(frozen=True)
class Marquardt(Walker):
    """It is told `factor_of` the Jacobian."""

    name: ClassVar[str] = "marquardt"
    share: ClassVar[float] = 1.0

    @property
    def price(self) -> int:
        return 1 + self.dim

    @property
    def credit(self) -> int:
        return 500 + 100 * self.dim

    @property
    def numbers(self) -> int:
        return 4 * self.dim**2

    def empty(self, x: Array) -> Region:
        radius = jnp.full_like(x[0], _FIRST_RADIUS * self.dim**0.5)
        return Region(jnp.zeros_like(x, shape=(self.dim, self.dim + 1)), radius, radius, radius < 0)

    def advance(self, memory: Region, outcome: Outcome, frame: Frame, is_bounded: bool) -> Proposal:
        """A step that runs up the side of a curved valley gets a second chance: a short one from where it ended."""
        found, gain, promised = outcome.found.reshape(memory.factor.shape), outcome.gain, jnp.abs(outcome.promised)
        factor = jnp.where(outcome.accepted, found, memory.factor)
        corrects = (
            ~outcome.accepted & ~memory.corrects & (_hope(found) + gain > POOR * promised) & (outcome.misses < _CHANCES)
        )
        # Ever faster, or the last digits would take dozens of steps.
        shorter = jnp.minimum(memory.length, memory.radius) * 0.5 ** (
            1 + outcome.misses.astype(gain.dtype) - memory.corrects
        )
        radius = jnp.where(gain > GOOD * promised, jnp.maximum(memory.radius, 2 * memory.length), memory.radius)
        radius = jnp.where(outcome.starts | corrects, memory.radius, jnp.where(gain > POOR * promised, radius, shorter))
        second = (found, outcome.x + outcome.step, _CORRECTION * memory.length)
        trial, *step = trial_of(*choose(corrects, second, (factor, outcome.x, radius)), frame, is_bounded)
        promised, length = choose(corrects, [promised, memory.length], step)
        # Data may be tiny beside the first residuals. A gain that seems negligible may then need a long step.
        is_long = jnp.any(jnp.abs(trial - outcome.x) > APART * frame.widths) & (promised > POOR * outcome.f)
        rests = (jnp.abs(promised) <= outcome.negligible) & ~is_long
        return Proposal(Region(factor, radius, length, corrects), trial, promised, _hope(factor), rests)


def _hope(factor: Array) -> Array:
    return jnp.sum(factor[:, -1] ** 2)
