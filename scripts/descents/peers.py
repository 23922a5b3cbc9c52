"""Other optimisers, which work in units of σ₀ around the start, so that they know all that psajax does."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from classics.problem import Vector
from scipy import optimize

from descents.problems import Problem

GRADIENT = 3
_TOLERANCE = 1e-12

Trace = list[tuple[float, float]]  # the cost of each new best value, and that value


class _Spent(Exception):
    pass


@functools.lru_cache(maxsize=1)
def _compiled(function: Callable[[Any], Any], has_residuals: bool) -> tuple[Any, Any, Any]:
    value = (lambda x: jnp.sum(function(x) ** 2)) if has_residuals else function
    return jax.jit(function), jax.jit(jax.jacfwd(function)), jax.jit(jax.value_and_grad(value))


class Counted:
    def __init__(self, problem: Problem, budget: float) -> None:
        self.problem, self.budget, self.cost = problem, budget, 0
        self.trace: Trace = []
        sides = np.broadcast_arrays(problem.lower, problem.upper, problem.start)[:2]
        self.is_free = sides[0] < sides[1]
        self.lower, self.upper = (((side - problem.start) / problem.sigma)[self.is_free] for side in sides)
        self._residuals = problem.function
        if problem.is_traceable:
            self._residuals, self._jacobian, self._both = _compiled(problem.function, problem.has_residuals)

    def point(self, scaled: Vector) -> Vector:
        x = self.problem.start.copy()
        x[self.is_free] += self.problem.sigma[self.is_free] * scaled
        return x

    def _note(self, cost: int, value: float = np.inf) -> None:
        self.cost += cost
        if self.cost > self.budget:
            raise _Spent
        if value < (self.trace[-1][1] if self.trace else np.inf):
            self.trace.append((self.cost, float(value)))
        if self.problem.target is not None and value <= self.problem.target:
            raise _Spent

    def residuals(self, scaled: Vector) -> Vector:
        found = np.array(self._residuals(self.point(scaled)))
        self._note(1, found @ found)
        return found

    def jacobian(self, scaled: Vector) -> Vector:
        self._note(len(scaled))
        return (np.asarray(self._jacobian(self.point(scaled))) * self.problem.sigma)[:, self.is_free]  # type: ignore[no-any-return]

    def with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        value, gradient = map(np.asarray, self._both(self.point(scaled)))
        self._note(1 + GRADIENT, float(value))
        return float(np.nan_to_num(value, nan=np.inf)), (gradient * self.problem.sigma)[self.is_free]

    def starts(self, seed: int) -> Iterator[Vector]:
        draw, n = np.random.default_rng([seed, 1]).normal, len(self.lower)
        for number in itertools.count():
            yield np.clip(draw(size=n) * (number > 0), self.lower, self.upper)

    @property
    def quasi_newton(self) -> dict[str, Any]:
        """SciPy's own tolerances suit a cluster's target, and are too loose for the other studies'."""
        options = {"ftol": _TOLERANCE, "gtol": 1e-8} if self.problem.target is None else {}
        return {
            "method": "L-BFGS-B",
            "jac": True,
            "bounds": optimize.Bounds(self.lower, self.upper),
            "options": options,
        }


def descend(counted: Counted, start: Vector) -> None:
    if not counted.problem.has_residuals:
        optimize.minimize(counted.with_gradient, start, **counted.quasi_newton)
        return
    with contextlib.suppress(ValueError):  # it cannot begin where the residuals are not finite
        settings = {"ftol": _TOLERANCE, "xtol": _TOLERANCE, "gtol": _TOLERANCE, "max_nfev": 10_000}
        optimize.least_squares(counted.residuals, start, counted.jacobian, (counted.lower, counted.upper), **settings)


def _restarted(counted: Counted, seed: int) -> None:
    for start in counted.starts(seed):
        descend(counted, start)


def _hopping(counted: Counted, seed: int) -> None:
    """Its steps are 0.5 in the units of a cluster, as by default, which is one σ₀."""
    local, start = counted.quasi_newton, next(counted.starts(seed))
    optimize.basinhopping(counted.with_gradient, start, 10**9, stepsize=1.0, minimizer_kwargs=local, rng=seed)


def _dfols(counted: Counted, seed: int) -> None:
    import dfols

    np.random.seed(seed)
    for start in counted.starts(seed):
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            dfols.solve(counted.residuals, start, maxfun=int(counted.budget), do_logging=False)


PEERS = {"restarted": _restarted, "hopping": _hopping, "DFO-LS": _dfols}


def run(name: str, problem: Problem, budget: float, seed: int) -> Trace:
    counted = Counted(problem, budget)
    with contextlib.suppress(_Spent), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        PEERS[name](counted, seed)
    return counted.trace
