"""NIST's reference fits, each from the farther of its two starts."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from studies.problems.classic import Problem, sum_of_squares

FITS = json.loads(Path(__file__).with_name("nist.json").read_text(encoding="utf-8"))["fits"]


def _decays(xp: Any, b: Any, x: Any) -> Any:
    return xp.exp(-xp.outer(x, b[1::2])) @ b[::2]


def _saturation(xp: Any, b: Any, x: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _rational(xp: Any, b: Any, x: Any) -> Any:
    degree = len(b) // 2
    return xp.polyval(b[degree::-1], x) / (1 + x * xp.polyval(b[:degree:-1], x))


def _chwirut(xp: Any, b: Any, x: Any) -> Any:
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _peaks(xp: Any, b: Any, x: Any) -> Any:
    return b[0] * xp.exp(-b[1] * x) + sum(b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


def _cycles(xp: Any, b: Any, x: Any) -> Any:
    angles = {1: 2 * np.pi * x / 12, 4: 2 * np.pi * x / b[3], 7: 2 * np.pi * x / b[6]}
    return b[0] + sum(b[i] * xp.cos(angle) + b[i + 1] * xp.sin(angle) for i, angle in angles.items())


# Each takes an array module, the parameters and the predictors. The first twelve are among the classic problems.
_MODELS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "Lanczos3": _decays,
    "Misra1a": _saturation,
    "MGH09": lambda xp, b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "BoxBOD": _saturation,
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Thurber": _rational,
    "Chwirut2": _chwirut,
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Chwirut1": _chwirut,
    "ENSO": _cycles,
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),  # of log y
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
}


def _misfit(name: str, xp: Any, x: Any, y: Any, b: Any) -> Any:
    return _MODELS[name](xp, b, x) - y


def residuals_of(name: str, xp: Any = np) -> Callable[[Any], Any]:
    """Return the residuals of a fit as a function of its parameters, computed with the array module `xp`."""
    x, y = (np.array(FITS[name][column], float) for column in "xy")
    return functools.partial(_misfit, name, xp, x, np.log(y) if name == "Nelson" else y)


def _problem(name: str) -> Problem:
    near = [float(f"{value:.5g}") for value in FITS[name]["solution"]]
    return sum_of_squares(name, residuals_of(name), FITS[name]["start"], near, FITS[name]["minimum"])


PROBLEMS = [_problem(name) for name in list(_MODELS)[:12]]
