"""CEC 2006's G problems as pymoo ships them, and COCO's bbob-constrained and bbob-mixint."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from studies.problems.classic import Vector

EQUALITY_TOLERANCE = 1e-4  # CEC 2006 sets this, and also the gap between the optimum and the target
_G_DIMS = (13, 20, 10, 5, 4, 2, 10, 2, 7, 8, 2, 3, 5, 10, 3, 5, 6, 9, 15, 24, 7, 22, 9, 2)

SUITES = {
    "g": {f"g{number}": dim for number, dim in enumerate(_G_DIMS, 1)},
    **{f"constrained-{n}": {f"constrained-{n}-f{f}": n for f in range(1, 55)} for n in (5, 10)},
    **{f"mixint-{n}": {f"mixint-{n}-f{f}": n for f in range(1, 25)} for n in (5, 10)},
}
DIMS = {name: dim for suite in SUITES.values() for name, dim in suite.items()}


class Problem(NamedTuple):
    outputs: Callable[[Any], tuple[Any, Any, Any]]  # points [k, n] -> values [k], inequalities and equalities [k, m]
    target: float
    lower: Vector
    upper: Vector
    start: Vector
    integers: int = 0  # the number of leading coordinates that are whole

    @property
    def is_whole(self) -> Any:
        return np.arange(len(self.start)) < self.integers

    @property
    def sigma(self) -> Any:
        return (self.upper - self.lower + self.is_whole) / 4


def coco_problem(suite_name: str, function: int, dim: int, instance: int) -> tuple[Any, float, Any]:
    """Return one of COCO's problems, its optimal value, and its suite, which must live for as long as it is used."""
    import cocoex

    suite = cocoex.Suite(suite_name, f"instances:{instance}", f"dimensions:{dim} function_indices:{function}")
    problem = suite[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")  # COCO tells its optimum only in this file
        return problem, problem(np.loadtxt("._bbob_problem_best_parameter.txt")), suite


def _g12(x: Any) -> tuple[Any, Any, Any]:
    """Compute G12 without pymoo's Python loop over 729 distances, which takes too long to compile."""
    nearest = x.round().clip(1, 9)
    return 0.01 * ((x - 5) ** 2).sum(axis=1) - 1, ((x - nearest) ** 2).sum(axis=1, keepdims=True) - 0.0625, x[:, :0]


def _g_problem(name: str, seed: int, xp: Any) -> Problem:
    from pymoo import gradient
    from pymoo.problems import get_problem

    gradient.activate("numpy")
    problem = get_problem(name)
    optimum, lower, upper = float(np.min(problem.pareto_front())), 1.0 * problem.xl, 1.0 * problem.xu

    def outputs(x: Any) -> tuple[Any, Any, Any]:
        gradient.activate("numpy" if xp is np else "jax")
        found: dict[str, Any] = {}
        problem._evaluate(x, found)
        columns = (found.get(kind, xp.zeros((len(x), 0))) for kind in "GH")
        g, h = (
            xp.column_stack(each) if isinstance(each, list) else each.reshape(len(x), each.size // len(x))
            for each in columns
        )
        return xp.ravel(found["F"]), g, h

    return Problem(outputs, optimum + 1e-4, lower, upper, np.random.default_rng(seed).uniform(lower, upper))


@functools.lru_cache(1)
def _from_coco(name: str, instance: int) -> Problem:
    kind, dim, function = name.split("-")
    problem, optimum, suite = coco_problem(f"bbob-{kind}", int(function[1:]), int(dim), instance)

    def outputs(x: Any, _alive: Any = suite) -> tuple[Any, Any, Any]:
        none = np.zeros((len(x), 0))
        g = np.array([problem.constraint(row) for row in x]) if problem.number_of_constraints else none
        return np.array([problem(row) for row in x]), g, none

    lower, upper = problem.lower_bounds.copy(), problem.upper_bounds.copy()
    start, integers = problem.initial_solution.astype(float), problem.number_of_integer_variables
    return Problem(outputs, optimum + (1e-7 if integers else 1e-6), lower, upper, start, integers)


@functools.cache
def _through_callbacks(n: int, m: int) -> Callable[[Any, Any], tuple[Any, Any, Any]]:
    """Return COCO's C functions as callbacks, with central differences in place of JAX's gradients.

    The function and the instance are data, so problems of one shape share a program.
    """
    import jax

    def on_host(function: Callable[[Problem, Vector], Vector], *shape: int) -> Callable[[Any, Any], Any]:
        def call(x: Any, which: Any) -> Vector:
            number, instance = np.ravel(which)[:2].tolist()
            problem, x = _from_coco(f"constrained-{n}-f{number}", instance), np.asarray(x)
            return function(problem, x.reshape(-1, n)).reshape(*x.shape[:-1], *shape)

        return lambda x, which: jax.pure_callback(
            call, jax.ShapeDtypeStruct((len(x), *shape), float), x, which, vmap_method="expand_dims"
        )

    def differences(problem: Problem, x: Vector, step: float = 1e-9) -> Vector:
        shifted = (x[:, None] + sign * step * np.eye(n) for sign in (1, -1))
        above, below = (problem.outputs(each.reshape(-1, n))[1] for each in shifted)
        return (above - below) / (2 * step)  # type: ignore[no-any-return]

    value, slopes = on_host(lambda problem, x: problem.outputs(x)[0]), on_host(differences, n, m)
    inequalities = jax.custom_jvp(on_host(lambda problem, x: problem.outputs(x)[1], m))
    inequalities.defjvps(lambda dx, _, x, which: (dx[..., None] * slopes(x, which)).sum(axis=-2), None)
    return lambda x, which: (value(jax.lax.stop_gradient(x), which), inequalities(x, which), np.zeros((len(x), 0)))


def load(name: str, run: int) -> Problem:
    """Return a problem. `run` is the instance of a COCO function, or seeds the start of a G problem."""
    return _g_problem(name, run, np) if name in SUITES["g"] else _from_coco(name, run)


def traceable(name: str, run: int) -> tuple[Callable[..., tuple[Any, Any, Any]], tuple[Any, ...]]:
    """Return a problem's `outputs` in a form that JAX can trace, and their further arguments."""
    import jax.numpy as jnp

    if name in SUITES["g"]:
        return _g12 if name == "g12" else _g_problem(name, run, jnp).outputs, ()
    problem, which = _from_coco(name, run), np.array([int(name.rpartition("f")[2]), run])
    return _through_callbacks(DIMS[name], problem.outputs(problem.start[None])[1].size), (which,)
