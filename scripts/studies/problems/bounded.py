"""Classic functions for global optimisation, in their usual boxes."""

from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from studies.problems.classic import Vector, bounded


def _numbers(x: Vector) -> Any:
    return np.arange(1, len(x) + 1)


def drop_wave(x: Vector) -> Any:
    return -(1 + cos(12 * sqrt(x @ x))) / (x @ x / 2 + 2)


def branin(x: Vector) -> Any:
    a, b = x
    return (b - 5.1 * a * a / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10


def salomon(x: Vector) -> Any:
    return 1 - cos(2 * pi * sqrt(x @ x)) + sqrt(x @ x) / 10


def goldstein_price(x: Vector) -> Any:
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b))


def six_hump_camel(x: Vector) -> Any:
    a, b = x
    return (4 - 2.1 * a * a + a**4 / 3) * a * a + a * b + 4 * (b * b - 1) * b * b


def shubert(x: Vector) -> Any:
    k = np.arange(1, 6)
    return np.prod(cos(np.outer(x, k + 1) + k) @ k)


def easom(x: Vector) -> Any:
    return -cos(x).prod() * exp(-np.sum((x - pi) ** 2))


def eggholder(x: Vector) -> Any:
    a, b = x[0], x[1] + 47
    return -b * sin(sqrt(abs(a / 2 + b))) - a * sin(sqrt(abs(a - b)))


def holder_table(x: Vector) -> Any:
    return -abs(sin(x[0]) * cos(x[1]) * exp(abs(1 - sqrt(x @ x) / pi)))


def cross_in_tray(x: Vector) -> Any:
    return -1e-4 * (abs(sin(x).prod() * exp(abs(100 - sqrt(x @ x) / pi))) + 1) ** 0.1


def bukin_six(x: Vector) -> Any:
    return 100 * sqrt(abs(x[1] - x[0] ** 2 / 100)) + abs(x[0] + 10) / 100


def schaffer_two(x: Vector) -> Any:
    return 0.5 + (sin(x[0] ** 2 - x[1] ** 2) ** 2 - 0.5) / (1 + x @ x / 1000) ** 2


def bohachevsky(x: Vector) -> Any:
    return x[0] ** 2 + 2 * x[1] ** 2 - 0.3 * cos(3 * pi * x[0]) - 0.4 * cos(4 * pi * x[1]) + 0.7


def bird(x: Vector) -> Any:
    a, b = x
    return sin(a) * exp((1 - cos(b)) ** 2) + cos(b) * exp((1 - sin(a)) ** 2) + (a - b) ** 2


def mccormick(x: Vector) -> Any:
    a, b = x
    return sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


def himmelblau(x: Vector) -> Any:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def gramacy_lee(x: Vector) -> Any:
    return sin(10 * pi * x[0]) / (2 * x[0]) + (x[0] - 1) ** 4


def forrester(x: Vector) -> Any:
    return (6 * x[0] - 2) ** 2 * sin(12 * x[0] - 4)


def _hartmann(x: Vector, widths: Any, centres: Any) -> Any:
    return -exp(-np.sum(np.array(widths) * (x - np.array(centres) / 1e4) ** 2, axis=1)) @ [1, 1.2, 3, 3.2]


def hartmann_three(x: Vector) -> Any:
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]]
    return _hartmann(x, [[3, 10, 30], [0.1, 10, 35]] * 2, centres)


def hartmann_six(x: Vector) -> Any:
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _hartmann(x, widths, centres)


def shekel_five(x: Vector) -> Any:
    centres = np.tile([[4, 4], [1, 1], [8, 8], [6, 6], [3, 7]], 2)
    return -np.sum(1 / (np.sum((x - centres) ** 2, axis=1) + np.array([0.1, 0.2, 0.2, 0.4, 0.4])))


def ackley(x: Vector) -> Any:
    return 20 + np.e - 20 * exp(-0.2 * sqrt(np.mean(x**2))) - exp(np.mean(cos(2 * pi * x)))


def griewank(x: Vector) -> Any:
    return 1 + x @ x / 4000 - cos(x / sqrt(_numbers(x))).prod()


def levy(x: Vector) -> Any:
    w = 1 + (x - 1) / 4
    middle = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def michalewicz(x: Vector) -> Any:
    return -sin(x) @ sin(_numbers(x) * x**2 / pi) ** 20


def styblinski_tang(x: Vector) -> Any:
    return np.sum(x**4 - 16 * x**2 + 5 * x) / 2


def dixon_price(x: Vector) -> Any:
    return (x[0] - 1) ** 2 + _numbers(x)[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2


def zakharov(x: Vector) -> Any:
    half = _numbers(x) @ x / 2
    return x @ x + half**2 + half**4


def trid(x: Vector) -> Any:
    return np.sum((x - 1) ** 2) - x[1:] @ x[:-1]


def alpine(x: Vector) -> Any:
    return np.sum(abs(x * sin(x) + x / 10))


def power_sum(x: Vector) -> Any:
    return np.sum((np.sum(x ** _numbers(x)[:, None], axis=1) - [8, 18, 44, 114]) ** 2)


def perm(x: Vector) -> Any:
    j = _numbers(x)
    return np.sum(np.sum((j ** j[:, None] + 0.5) * ((x / j) ** j[:, None] - 1), axis=1) ** 2)


def schwefel_sine(x: Vector) -> Any:
    return -x @ sin(sqrt(abs(x)))


def largest_coordinate(x: Vector) -> Any:
    return abs(x).max()


def qing(x: Vector) -> Any:
    return np.sum((x**2 - _numbers(x)) ** 2)


def paviani(x: Vector) -> Any:
    return np.sum(np.log(x - 2) ** 2 + np.log(10 - x) ** 2) - x.prod() ** 0.2


# The function, its bounds, a solution, and the minimum unless it is 0.
_TABLE: list[tuple[Any, ...]] = [
    (drop_wave, -5.12, 5.12, [0, 0], -1),
    (branin, [-5, 0], [10, 15], [pi, 2.275], 0.39788736),
    (salomon, -100, 100, [0, 0]),
    (goldstein_price, -2, 2, [0, -1], 3),
    (six_hump_camel, [-3, -2], [3, 2], [0.0898, -0.7126], -1.03162845),
    (shubert, -10, 10, [-7.0835, 4.858], -186.730909),
    (easom, -100, 100, [pi, pi], -1),
    (eggholder, -512, 512, [512, 404.23], -959.640663),
    (holder_table, -10, 10, [8.055, 9.665], -19.2085026),
    (cross_in_tray, -10, 10, [1.3494, 1.3494], -2.06261187),
    (bukin_six, [-15, -3], [-5, 3], [-10, 1]),
    (schaffer_two, -100, 100, [0, 0]),
    (bohachevsky, -100, 100, [0, 0]),
    (bird, -2 * pi, 2 * pi, [4.701, 3.153], -106.764537),
    (mccormick, [-1.5, -3], 4, [-0.5472, -1.5472], -1.91322295),
    (himmelblau, -5, 5, [3, 2]),
    (gramacy_lee, 0.5, 2.5, [0.5486], -0.86901113),
    (forrester, 0, 1, [0.7572], -6.02074006),
    (hartmann_three, 0, 1, [0.1146, 0.5556, 0.8525], -3.86278215),
    (hartmann_six, 0, 1, [0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573], -3.32236801),
    (shekel_five, 0, 10, np.full(4, 4), -10.1531997),
    (ackley, -32.768, 32.768, np.zeros(10)),
    (griewank, -600, 600, np.zeros(10)),
    (levy, -10, 10, np.ones(10)),
    (michalewicz, 0, pi, [2.203, 1.571, 1.285, 1.923, 1.72], -4.68765818),
    (styblinski_tang, -5, 5, np.full(10, -2.9035), -391.661657),
    (dixon_price, -10, 10, 2 ** (2 / 2.0 ** np.arange(1, 6) - 1)),
    (zakharov, -5, 10, np.zeros(10)),
    (trid, -36, 36, [6, 10, 12, 12, 10, 6], -50),
    (alpine, -10, 10, np.zeros(5)),
    (power_sum, 0, 4, [1, 2, 2, 3]),
    (perm, -4, 4, [1, 2, 3, 4]),
    (schwefel_sine, -500, 500, np.full(5, 420.9687), -2094.914436),
    (largest_coordinate, -100, 100, np.zeros(10)),
    (qing, -500, 500, sqrt(np.arange(1, 6))),
    (paviani, 2.001, 9.999, np.full(10, 9.3503), -45.7784697),
]
PROBLEMS = [bounded(function.__name__, function, *rest) for function, *rest in _TABLE]
