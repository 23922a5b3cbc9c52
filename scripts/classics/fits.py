"""NIST's reference fits, each from the farther of its two starts. All data but Lanczos3's are measured."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import exp

from classics.problem import Problem, Vector, sum_of_squares

_MODELS: dict[str, Callable[[Vector, Vector], Any]] = {
    "Lanczos3": lambda b, x: exp(-np.outer(x, b[1::2])) @ b[::2],
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Thurber": lambda b, x: np.polyval(b[3::-1], x) / (1 + x * np.polyval(b[:3:-1], x)),
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
}


def _fit(name: str, x: list[float], y: list[float], **known: Any) -> Problem:
    model, (at, measured) = _MODELS[name], np.array([x, y], float)
    return sum_of_squares(name, lambda b: model(b, at) - measured, **known)


_FITS = json.loads(Path(__file__).with_name("nist.json").read_text(encoding="utf-8"))["fits"]
PROBLEMS = [_fit(name, **_FITS[name]) for name in _MODELS]
