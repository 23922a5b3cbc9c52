"""Sums of squares from Moré, Garbow and Hillstrom, "Testing unconstrained optimization software" (1981)."""

from typing import Any

import numpy as np
from numpy import cos, exp, sin

from studies.problems.classic import Vector, sum_of_squares


def _from_one(last: int) -> Vector:
    return np.arange(1.0, last + 1)


def _neighbours(x: Vector) -> tuple[Vector, Vector]:
    padded = np.pad(x, 1)
    return padded[:-2], padded[2:]


def rosenbrock(x: Vector) -> Any:
    return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x: Vector) -> Any:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def powell_badly_scaled(x: Vector) -> Any:
    return [1e4 * x.prod() - 1, exp(-x).sum() - 1.0001]


def brown_badly_scaled(x: Vector) -> Any:
    return [x[0] - 1e6, x[1] - 2e-6, x.prod() - 2]


def beale(x: Vector) -> Any:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def jennrich_sampson(x: Vector) -> Any:
    i = _from_one(10)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def helical_valley(x: Vector) -> Any:
    turns = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turns), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def bard(x: Vector) -> Any:
    y = np.array([14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]) / 100
    u = _from_one(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x: Vector) -> Any:
    rising = np.array([9, 44, 175, 540, 1295, 2420, 3521, 3989]) / 1e4
    t = (8 - _from_one(15)) / 2
    return x[0] * exp(-x[1] * (t - x[2]) ** 2 / 2) - np.concatenate([rising, rising[-2::-1]])


def gulf(x: Vector) -> Any:
    t = _from_one(99) / 100
    return exp(-(np.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box_three_dimensional(x: Vector) -> Any:
    t = _from_one(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Vector) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def wood(x: Vector) -> Any:
    a, b, c, d = x
    return [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def brown_dennis(x: Vector) -> Any:
    t = _from_one(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs_exp6(x: Vector) -> Any:
    t = _from_one(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Vector) -> Any:
    t, degree = _from_one(29)[:, None] / 29, np.arange(len(x))
    return np.append(degree * t ** (degree - 1.0) @ x - (t**degree @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def penalty_one(x: Vector) -> Any:
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def variably_dimensioned(x: Vector) -> Any:
    total = _from_one(len(x)) @ (x - 1)
    return np.append(x - 1, [total, total**2])


def brown_almost_linear(x: Vector) -> Any:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def boundary_value(x: Vector) -> Any:
    h, (before, after) = 1 / (len(x) + 1), _neighbours(x)
    return 2 * x - before - after + h * h * (x + h * _from_one(len(x)) + 1) ** 3 / 2


def broyden_tridiagonal(x: Vector) -> Any:
    before, after = _neighbours(x)
    return (3 - 2 * x) * x - before - 2 * after + 1


def chebyquad(x: Vector) -> Any:
    integrals = [0 if degree % 2 else 1 / (1 - degree**2) for degree in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(axis=0) - integrals


_GRID = _from_one(10) / 11
# The residuals, the start, a solution, and the minimum unless it is 0.
_TABLE: list[tuple[Any, ...]] = [
    (rosenbrock, [-1.2, 1], [1, 1]),
    (freudenstein_roth, [0.5, -2], [5, 4]),
    (powell_badly_scaled, [0, 1], [1.098159e-5, 9.106147]),
    (brown_badly_scaled, [1, 1], [1e6, 2e-6]),
    (beale, [1, 1], [3, 0.5]),
    (jennrich_sampson, [0.3, 0.4], [0.2578, 0.2578], 124.362),
    (helical_valley, [-1, 0, 0], [1, 0, 0]),
    (bard, [1, 1, 1], [0.0824, 1.133, 2.344], 8.21487e-3),
    (gaussian, [0.4, 1, 0], [0.399, 1, 0], 1.12793e-8),
    (gulf, [5, 2.5, 0.15], [50, 25, 1.5]),
    (box_three_dimensional, [0, 10, 20], [1, 10, 1]),
    (powell_singular, [3, -1, 0, 1], [0, 0, 0, 0]),
    (wood, [-3, -1, -3, -1], [1, 1, 1, 1]),
    (brown_dennis, [25, 5, -5, -1], [-11.59, 13.2, -0.4034, 0.2368], 85822.2),
    (biggs_exp6, [1, 2, 1, 1, 1, 1], [1, 10, 1, 5, 4, 3]),
    (watson, np.zeros(6), [-0.0157, 1.012, -0.233, 1.26, -1.514, 0.993], 2.28767e-3),
    (penalty_one, _from_one(4), np.full(4, 0.25), 2.24997e-5),
    (variably_dimensioned, 1 - _from_one(10) / 10, np.ones(10)),
    (brown_almost_linear, np.full(10, 0.5), np.ones(10)),
    (boundary_value, _GRID * (_GRID - 1), -np.array([43, 82, 114, 141, 160, 170, 169, 155, 125, 75]) / 1e3),
    (broyden_tridiagonal, -np.ones(10), -np.array([57, 68, 70, 71, 70, 70, 69, 67, 60, 42]) / 100),
    (chebyquad, _from_one(8) / 9, [0.0432, 0.193, 0.266, 0.5, 0.5, 0.734, 0.807, 0.957], 3.51687e-3),
]
PROBLEMS = [sum_of_squares(residuals.__name__, residuals, *rest) for residuals, *rest in _TABLE]
