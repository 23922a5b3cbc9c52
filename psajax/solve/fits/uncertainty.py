"""From the Jacobian at a fit to its covariance, in NumPy, with a leading axis of runs."""

import enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]

_ON_BOUND = 1e-3  # of a standard error
_LAST_DIGITS = 64  # times the dtype's precision
_VAGUE = 100.0  # an error of so many times a parameter's size says nothing


class Doubt(enum.IntEnum):
    """Why a parameter has no useful error. Files hold these numbers."""

    NONE = 0
    UNDETERMINED = 1
    ON_BOUND = 2
    WHOLE = 3
    NO_SCATTER = 4  # there are no more residuals than parameters
    NO_MINIMUM = 5  # the search ended short of one


class Linearised(NamedTuple):
    x: Numbers  # [runs, n], in the caller's units
    sizes: Numbers  # of a change that matters
    box: tuple[Numbers, Numbers]  # the lower and the upper bounds
    factor: Numbers  # [runs, n, n + 1]: R and Qᵀr, where the Jacobian is QR
    precision: Numbers  # [runs], relative, of its entries
    total: Numbers  # [runs], Σ r²
    counts: NDArray[np.int64]  # [runs], of the residuals that are data. One that is always 0 is none
    size: int  # of the vector of residuals


def _unit_columns(fit: Linearised, held: NDArray[np.bool_], eps: float) -> tuple[Numbers, Numbers]:
    """Return R with columns of length 1, which makes it free of units, and the factor on each column.

    That factor is 0 for a parameter that is held, or whose effect is lost in the rounding of the others'.
    """
    factor = fit.factor[..., :-1]
    factor = np.where(held[..., None, :] | ~np.isfinite(factor).all(axis=1, keepdims=True), 0, factor)
    lengths = np.linalg.norm(factor, axis=1)
    is_felt = lengths * fit.sizes > _LAST_DIGITS * eps * np.max(lengths * np.abs(fit.x), axis=1, keepdims=True)
    scales = np.divide(1, lengths, where=is_felt, out=np.zeros_like(lengths))
    return factor * scales[:, None], scales


def _inverse(fit: Linearised, whole: NDArray[np.bool_], eps: float) -> tuple[Numbers, NDArray[np.bool_]]:
    """Return `(JᵀJ)⁺`, and the parameters that a direction without effect moves."""
    columns, scales = _unit_columns(fit, whole, eps)
    _, singular, directions = np.linalg.svd(columns)
    counts = singular > fit.precision[:, None] * singular[:, :1]
    unseen = np.sqrt(np.einsum("rk,rki->ri", ~counts, directions**2))
    root = directions * np.where(counts, 1 / singular, 0)[..., None] * scales[:, None]
    return root.swapaxes(1, 2) @ root, (scales == 0) | (unseen > fit.precision[:, None] ** 0.5)


def newton_step(fit: Linearised, held: NDArray[np.bool_]) -> tuple[Numbers, Numbers, NDArray[np.bool_]]:
    """Return each run's Gauss-Newton step, the gain that it promises, and whether rounding hides a direction."""
    columns, scales = _unit_columns(fit, held, 0)
    left, singular, directions = np.linalg.svd(columns)
    counts = singular > fit.precision[:, None] * singular[:, :1]
    along = np.where(counts, np.einsum("rik,ri->rk", left, np.nan_to_num(fit.factor[..., -1])), 0)
    step = -scales * np.einsum("rki,rk->ri", directions, along / np.where(counts, singular, 1))
    rank = np.minimum(np.count_nonzero(scales, axis=1), fit.counts)
    return step, np.sum(along**2, axis=1), counts.sum(axis=1) < rank


def covariance(
    fit: Linearised, whole: NDArray[np.bool_], is_absolute: bool, eps: float
) -> tuple[Numbers, NDArray[np.int8]]:
    """Scaled as by SciPy's `curve_fit`, with each parameter's `Doubt`. One in doubt has infinite variance."""
    spare, n = fit.counts - len(whole), len(whole)
    with np.errstate(all="ignore"):
        inverse, is_undetermined = _inverse(fit, whole, eps)
        matrix = inverse if is_absolute else inverse * (fit.total / np.maximum(spare, 1))[:, None, None]
        errors = np.where(is_undetermined, 0, np.sqrt(np.diagonal(matrix, axis1=1, axis2=2)))
    is_undetermined |= ~(errors <= _VAGUE * fit.sizes)
    room, lengths = np.minimum(fit.x - fit.box[0], fit.box[1] - fit.x), np.linalg.norm(fit.factor[..., :-1], axis=1)
    with np.errstate(invalid="ignore"):
        # An exact fit has no errors to measure the distance by, so a bound within the model's rounding counts too.
        rounding = _LAST_DIGITS * eps * np.max(lengths * np.abs(fit.x), axis=1, keepdims=True)
        is_on_bound = (room <= _ON_BOUND * np.minimum(errors, fit.sizes)) | (
            (room * lengths <= rounding) & (room <= _LAST_DIGITS * eps**0.5 * fit.sizes)
        )
    cases = {
        Doubt.WHOLE: whole,
        Doubt.ON_BOUND: is_on_bound,
        Doubt.UNDETERMINED: is_undetermined,
        Doubt.NO_SCATTER: (spare[:, None] <= 0) & (not is_absolute),
    }
    doubts = np.select(np.broadcast_arrays(*cases.values()), list(cases), Doubt.NONE).astype(np.int8)
    has_value = np.isfinite(fit.total)[:, None]
    in_doubt = doubts != Doubt.NONE
    matrix = np.where(in_doubt[:, None] | in_doubt[..., None], np.where(np.eye(n, dtype=bool), np.inf, np.nan), matrix)
    return np.where(has_value[..., None], matrix, np.nan), np.where(has_value, doubts, np.int8(Doubt.NONE))
