"""This module finds a fit's covariance from its Jacobian. Every array has a leading axis of runs."""

from typing import Any, NamedTuple

import numpy as np

from psajax.arrays import decomposed, lengths_along, namespace
from psajax.solve.results.remarks import Doubt

_ON_BOUND = 1e-3  # a parameter within this share of its standard error of a bound counts as on the bound
_LAST_DIGITS = 64  # an effect below this multiple of the dtype's precision is taken for rounding
_VAGUE = 100.0  # an error of so many times a parameter's size says nothing


class Linearised(NamedTuple):
    """This is the linear model of a fit at one point."""

    x: Any  # [runs, n], in the caller's units
    sizes: Any  # how large a change in each parameter must be to matter
    box: tuple[Any, Any]  # the lower and the upper bounds
    factor: Any  # [runs, n, n + 1]: R and Qᵀr, where the Jacobian is QR
    precision: Any  # [runs], the relative error of the Jacobian's entries
    total: Any  # [runs], Σ r²
    counts: Any  # [runs], the number of residuals, without any that is always 0

    @property
    def effects(self) -> Any:
        """Return the length of each column of the Jacobian."""
        return lengths_along(self.factor[..., :-1], 1)


def _unit_columns(fit: Linearised, held: Any, eps: float) -> tuple[Any, Any]:
    """Return R with columns of length 1, which makes it free of units, and the factor on each column.

    That factor is 0 for a parameter that is held, or whose effect is lost in the rounding of the others'.
    """
    xp, factor = namespace(fit), fit.factor[..., :-1]
    factor = xp.where(held[..., None, :] | ~xp.isfinite(factor).all(axis=1, keepdims=True), 0, factor)
    lengths = lengths_along(factor, 1)
    is_felt = lengths * fit.sizes > _LAST_DIGITS * eps * xp.max(lengths * abs(fit.x), axis=1, keepdims=True)
    scales = xp.nan_to_num(xp.where(is_felt, 1 / lengths, 0), posinf=0)
    return factor * scales[:, None], scales


def _inverse_root(fit: Linearised, whole: Any, eps: float) -> tuple[Any, Any]:
    """Return a B with `BᵀB = (JᵀJ)⁺`, and the parameters that a direction without effect moves."""
    xp, (columns, scales) = namespace(fit), _unit_columns(fit, whole, eps)
    _, singular, directions = decomposed("svd", columns)
    counts = singular > fit.precision[:, None] * singular[:, :1]
    unseen = xp.sqrt(xp.sum(xp.where(counts[..., None], 0, directions**2), axis=1))
    root = directions * xp.where(counts, 1 / singular, 0)[..., None] * scales[:, None]
    return root, (scales == 0) | (unseen > fit.precision[:, None] ** 0.5)


@np.errstate(all="ignore")
def newton_step(fit: Linearised, held: Any) -> tuple[Any, Any, Any]:
    """Return each run's Gauss-Newton step, the gain that it promises, and whether rounding hides a direction."""
    xp, (columns, scales) = namespace(fit), _unit_columns(fit, held, 0)
    left, singular, directions = decomposed("svd", columns)
    counts = singular > fit.precision[:, None] * singular[:, :1]
    along = xp.where(counts, xp.einsum("rik,ri->rk", left, xp.nan_to_num(fit.factor[..., -1])), 0)
    step = -scales * xp.einsum("rki,rk->ri", directions, along / xp.where(counts, singular, 1))
    return step, xp.sum(along**2, axis=1), counts.sum(axis=1) < xp.minimum((scales != 0).sum(axis=1), fit.counts)


@np.errstate(all="ignore")
def covariance(fit: Linearised, whole: Any, is_absolute: bool, eps: float) -> tuple[Any, Any]:
    """Return the covariance, scaled as by SciPy's `curve_fit`, and each parameter's `Doubt`."""
    xp, spare = namespace(fit), fit.counts - len(whole)
    root, is_undetermined = _inverse_root(fit, whole, eps)
    root = root if is_absolute else root * xp.sqrt(fit.total / xp.maximum(spare, 1))[:, None, None]
    matrix = root.swapaxes(1, 2) @ root
    errors = xp.where(is_undetermined, 0, xp.sqrt(xp.diagonal(matrix, axis1=1, axis2=2)))
    room = xp.minimum(fit.x - fit.box[0], fit.box[1] - fit.x)
    # An exact fit has no errors to measure the distance by, so a bound within the model's rounding counts too.
    rounding = _LAST_DIGITS * eps * xp.max(fit.effects * abs(fit.x), axis=1, keepdims=True)
    is_within_rounding = (room * fit.effects <= rounding) & (room <= _LAST_DIGITS * eps**0.5 * fit.sizes)
    cases = {
        Doubt.WHOLE: whole,
        Doubt.ON_BOUND: (room <= _ON_BOUND * xp.minimum(errors, fit.sizes)) | is_within_rounding,
        Doubt.UNDETERMINED: is_undetermined | ~(errors <= _VAGUE * fit.sizes),
        Doubt.NO_SCATTER: (spare[:, None] <= 0) & (not is_absolute),
    }
    doubts = xp.select(xp.broadcast_arrays(*cases.values()), list(map(np.int8, cases)), np.int8(Doubt.NONE))
    has_value = xp.isfinite(fit.total)[:, None]
    return xp.where(has_value[..., None], without_errors(matrix, doubts), np.nan), xp.where(
        has_value, doubts, np.int8(0)
    )


def without_errors(matrix: Any, doubts: Any) -> Any:
    """Give each parameter that is in doubt an infinite variance, and NaN for its covariances."""
    in_doubt, unknown = doubts != 0, np.where(np.eye(doubts.shape[1], dtype=bool), np.inf, np.nan)
    return namespace(matrix).where(in_doubt[:, None] | in_doubt[..., None], unknown, matrix)
