"""This module holds the argument checks that all of psajax shares. Each error names the argument and the remedy."""

import difflib
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

ASYMMETRY = 1e-5  # the largest asymmetry of a correlation matrix that counts as rounding


def is_traced(value: Any) -> bool:
    """Say whether any leaf of a pytree is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require_fixed(name: str, value: Any) -> None:
    """Raise a TypeError if an argument that must be known at compile time is traced."""
    if is_traced(value):
        raise TypeError(f"{name} shapes the program, so it cannot be traced; pass a Python value or a NumPy array")


def unmasked(value: Any) -> Any:
    """Replace the masked entries of masked arrays by NaN. NumPy's conversions would reveal the numbers under a mask."""
    if isinstance(value, list | tuple) and any(isinstance(item, list | tuple | np.ndarray) for item in value):
        return [unmasked(item) for item in value]
    if type(value) is not np.ndarray and isinstance(value, np.ndarray) and np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    return value


def numbers(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    finite: bool = True,
) -> Any:
    """Return `value` as a new float64 array, or raise a ValueError if it is not numeric or not within the limits.

    NaN is always refused, and infinities are refused if `finite` is true. A traced value cannot be checked, and is
    returned as a JAX array.
    """
    if is_traced(value):
        return jax.numpy.asarray(value)
    try:
        array = np.asarray(unmasked(value))
        if array.dtype.kind not in "biufV":  # kind V covers bfloat16 and similar types
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a real number or an array of them, not {value!r}") from None
    rules = [(np.isfinite(array), "finite") if finite else (~np.isnan(array), "a number")]
    if at_least is not None and at_most is not None:
        rules.append(((array >= at_least) & (array <= at_most), f"between {at_least:g} and {at_most:g}"))
    elif at_least is not None:
        rules.append((array >= at_least, f"at least {at_least:g}"))
    elif at_most is not None:
        rules.append((array <= at_most, f"at most {at_most:g}"))
    if above is not None:
        rules.append((array > above, f"greater than {above:g}"))
    for holds, wanted in rules:
        if not holds.all():
            index = tuple(int(i) for i in np.argwhere(~holds)[0])
            place = f"{name}{list(index)}" if index else "it"
            raise ValueError(f"{name} must be {wanted}, but {place} is {array[index]:g}")
    return array


def number(name: str, value: Any, **limits: Any) -> Any:
    """Return `value` as a float if it is in range, or as it is if it is traced."""
    array = numbers(name, value, **limits)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but it has shape {array.shape}")
    return array if is_traced(array) else float(array)


def whole(name: str, value: Any, at_least: int = 1) -> int:
    """Return `value` as an int, or raise an error unless it is a whole number in range. Floats such as `1e6` count."""
    require_fixed(name, value)
    if isinstance(value, bool) or not number(name, value, at_least=at_least).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def is_unlimited(value: Any) -> bool:
    """Say whether a limit is None or infinity, which both mean that there is no limit."""
    return value is None or (not is_traced(value) and np.ndim(value) == 0 and bool(value == np.inf))


def limit(name: str, value: Any, at_least: int = 1) -> int | None:
    """Return a limit as an int, or None if there is no limit."""
    return None if is_unlimited(value) else whole(name, value, at_least)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of the choices, and otherwise raise a ValueError that suggests the closest."""
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"unknown {name} {value!r}{_suggestion(str(value), choices)}; choose from {', '.join(choices)}")


def float_dtype(dtype: Any) -> np.dtype[Any]:
    """Return `dtype` as a NumPy dtype, or raise a ValueError unless it is float32 or float64."""
    for allowed in (np.float32, np.float64):
        try:
            if np.dtype(dtype) == allowed:
                return np.dtype(allowed)
        except TypeError:
            break
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")


def inside(name: str, points: Any, lower: Any, upper: Any, coordinate_name: Any = "[{}]".format) -> None:
    """Raise a ValueError if the bounds cross, or if any of the points `[..., n]` lies outside them.

    The bounds may have a leading axis of runs. Traced values are not checked.
    """
    if is_traced((points, lower, upper)):
        return
    for index in map(tuple, np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]):
        at, low, high = coordinate_name(index[-1]), lower[index], upper[index]
        raise ValueError(
            f"lower{at} = {low:g} leaves no room below upper{at} = {high:g}{in_run(index)}; swap or widen them"
        )
    for index in map(tuple, np.argwhere((points < lower) | (points > upper))[:1]):
        own = index[-np.ndim(lower) :]
        point = np.broadcast_arrays(points, lower)[0][index]
        raise ValueError(
            f"{name}{coordinate_name(index[-1])} = {point:g} is outside its bounds "
            f"[{lower[own]:g}, {upper[own]:g}]{in_run(own)}; move it inside or widen them"
        )


def in_run(index: tuple[Any, ...]) -> str:
    """Return " in run i" for an error message if the index is (run, coordinate), and "" if it has no run."""
    return f" in run {index[0]}" if len(index) > 1 else ""


def points(name: str, value: Any, dim: int) -> Any:
    """Check one point or several, and return them as an array `[k, dim]`."""
    array = numbers(name, value)
    if array.ndim not in (1, 2) or array.shape[-1] != dim or not array.size:
        raise ValueError(f"{name} must be one or more points of {dim} coordinates, but it has shape {array.shape}")
    return array.reshape(-1, dim)


def covariance(value: Any, dim: int, diagonal: bool, name: str = "cov") -> Any:
    """Check and return a covariance: positive variances if `diagonal`, or else a symmetric positive definite matrix."""
    cov = numbers(name, value, above=0 if diagonal else None)
    shape = (dim,) if diagonal else (dim, dim)
    if cov.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {cov.shape}")
    if not diagonal and not is_traced(cov):
        scale = np.sqrt(np.abs(np.outer(np.diag(cov), np.diag(cov))))
        if (np.abs(cov - cov.T) > ASYMMETRY * scale).any():
            raise ValueError(f"{name} must be symmetric; pass ({name} + {name}.T) / 2")
        try:
            np.linalg.cholesky(cov)
        except np.linalg.LinAlgError:
            raise ValueError(f"{name} must be positive definite; add a small multiple of the identity") from None
    return cov


def keyword(name: str, known: Collection[str]) -> None:
    """Raise a TypeError that suggests the closest known keyword, if `name` is not known."""
    if name not in known:
        raise TypeError(f"unknown keyword {name!r}{_suggestion(name, known)}; the keywords are {', '.join(known)}")


def _suggestion(word: str, choices: Collection[str]) -> str:
    """Return " (did you mean ...?)" for an error message, or "" if no choice is close to the word."""
    close = difflib.get_close_matches(word, choices, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
