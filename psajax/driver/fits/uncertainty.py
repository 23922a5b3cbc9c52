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


class Linearised(NamedTuple):
    x: Numbers  # [runs, n], in the caller's units
    sizes: Numbers  # of a change that matters
    room: Numbers  # to the nearer bound
    factor: Numbers  # [runs, rows, n]: any matrix with the Jacobian's JᵀJ
    precision: Numbers  # [runs], relative, of its entries
    total: Numbers  # [runs], Σ r²


def _inverse(fit: Linearised, whole: NDArray[np.bool_], eps: float) -> tuple[Numbers, NDArray[np.bool_]]:
    """`(JᵀJ)⁺`, and the parameters that a direction without effect moves. Unit columns make both free of units."""
    runs, rows, n = fit.factor.shape
    factor = np.where(whole | ~np.isfinite(fit.factor).all(axis=1, keepdims=True), 0, fit.factor)
    lengths = np.linalg.norm(factor, axis=1)
    effects = lengths * fit.sizes
    is_felt = effects > _LAST_DIGITS * eps * np.max(lengths * np.abs(fit.x), axis=1, keepdims=True)
    scales = np.where(is_felt, 1 / lengths, 0)
    columns = np.concatenate([factor * scales[:, None], np.zeros((runs, max(n - rows, 0), n))], axis=1)
    _, singular, directions = np.linalg.svd(columns, full_matrices=False)
    counts = singular > fit.precision[:, None] * singular[:, :1]
    unseen = np.sqrt(np.einsum("rk,rki->ri", ~counts, directions**2))
    root = directions * np.where(counts, 1 / singular, 0)[..., None] * scales[:, None]
    return root.swapaxes(1, 2) @ root, ~is_felt | (unseen > fit.precision[:, None] ** 0.5)


def covariance(
    fit: Linearised, whole: NDArray[np.bool_], residuals: int, is_absolute: bool, eps: float
) -> tuple[Numbers, NDArray[np.int8]]:
    """Scaled as by SciPy's `curve_fit`, with each parameter's `Doubt`. One in doubt has infinite variance."""
    spare, n = residuals - len(whole), len(whole)
    with np.errstate(all="ignore"):
        inverse, is_undetermined = _inverse(fit, whole, eps)
        matrix = inverse if is_absolute else inverse * (fit.total / max(spare, 1))[:, None, None]
        errors = np.where(is_undetermined, 0, np.sqrt(np.diagonal(matrix, axis1=1, axis2=2)))
    is_undetermined |= ~(errors <= _VAGUE * fit.sizes)
    near = np.maximum(
        _ON_BOUND * np.minimum(errors, fit.sizes), _LAST_DIGITS * eps * np.minimum(fit.sizes, np.abs(fit.x) + 1)
    )
    cases = {
        Doubt.WHOLE: whole,
        Doubt.ON_BOUND: fit.room <= near,
        Doubt.UNDETERMINED: is_undetermined,
        Doubt.NO_SCATTER: np.array(spare <= 0 and not is_absolute),
    }
    doubts = np.select(np.broadcast_arrays(*cases.values()), list(cases), Doubt.NONE).astype(np.int8)
    has_value = np.isfinite(fit.total)[:, None]
    in_doubt = doubts != Doubt.NONE
    matrix = np.where(in_doubt[:, None] | in_doubt[..., None], np.where(np.eye(n, dtype=bool), np.inf, np.nan), matrix)
    return np.where(has_value[..., None], matrix, np.nan), np.where(has_value, doubts, np.int8(Doubt.NONE))
