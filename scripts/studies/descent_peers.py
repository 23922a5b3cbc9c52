"""The peers of psajax's descents. They work in units of σ₀ around the start, so that they know all that psajax does."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from studies.problems.classic import Vector
from studies.problems.descents import Problem
from studies.trials import Counter

GRADIENT = 3  # the cost of a gradient, in evaluations
_TOLERANCE = 1e-12


@functools.lru_cache(maxsize=1)
def _compiled(function: Callable[[Any], Any], has_residuals: bool) -> tuple[Any, Any, Any]:
    """Return the function, its Jacobian, and its value with the gradient."""
    value = (lambda x: jnp.sum(function(x) ** 2)) if has_residuals else function
    return jax.jit(function), jax.jit(jax.jacfwd(function)), jax.jit(jax.value_and_grad(value))


class Scaled:
    """A problem as a peer sees it: in its free coordinates, in units of σ₀, and with every call counted."""

    def __init__(self, problem: Problem, counter: Counter) -> None:
        self.problem, self.budget = problem, counter.budget
        sides = np.broadcast_arrays(problem.lower, problem.upper, problem.start)[:2]
        self._is_free = sides[0] < sides[1]
        self.lower, self.upper = (((side - problem.start) / problem.sigma)[self._is_free] for side in sides)
        function, jacobian, both = _compiled(problem.function, problem.has_residuals)
        function = function if problem.is_traceable else problem.function
        self.residuals = counter.wrap(lambda z: np.array(function(self._point(z))), lambda found: [found @ found])
        self.jacobian = counter.wrap(
            lambda z: self._slopes(jacobian(self._point(z))), lambda _: [np.inf], cost=len(self.lower)
        )
        self._both = counter.wrap(lambda z: both(self._point(z)), lambda pair: pair[:1], cost=1 + GRADIENT)
        # SciPy's own tolerances suit a cluster's target, and are too loose for the other suites.
        options = {"ftol": _TOLERANCE, "gtol": 1e-8} if problem.target is None else {}
        bounds = optimize.Bounds(self.lower, self.upper)
        self.quasi_newton = {"method": "L-BFGS-B", "jac": True, "bounds": bounds, "options": options}

    def _point(self, scaled: Vector) -> Vector:
        x = self.problem.start.copy()
        x[self._is_free] += self.problem.sigma[self._is_free] * scaled
        return x

    def _slopes(self, derivatives: Any) -> Any:
        return (np.asarray(derivatives) * self.problem.sigma)[..., self._is_free]

    def with_gradient(self, scaled: Vector) -> tuple[float, Vector]:
        value, gradient = self._both(scaled)
        return float(np.nan_to_num(np.asarray(value), nan=np.inf)), self._slopes(gradient)

    def starts(self, seed: int) -> Iterator[Vector]:
        """Yield the problem's own start, and then normal draws around it."""
        draw, n = np.random.default_rng([seed, 1]).normal, len(self.lower)
        for number in itertools.count():
            yield np.clip(draw(size=n) * (number > 0), self.lower, self.upper)


def _restarted(scaled: Scaled, seed: int) -> None:
    """Restart SciPy's `least_squares`, or L-BFGS-B if there are no residuals."""
    settings = {"ftol": _TOLERANCE, "xtol": _TOLERANCE, "gtol": _TOLERANCE, "max_nfev": 10_000}
    for start in scaled.starts(seed):
        if scaled.problem.has_residuals:
            with contextlib.suppress(ValueError):  # it cannot begin where the residuals are not finite
                optimize.least_squares(
                    scaled.residuals, start, scaled.jacobian, (scaled.lower, scaled.upper), **settings
                )
        else:
            optimize.minimize(scaled.with_gradient, start, **scaled.quasi_newton)


def _hopping(scaled: Scaled, seed: int) -> None:
    """Run basin hopping with steps of one σ₀. On a cluster that is 0.5, SciPy's default."""
    local, start = scaled.quasi_newton, next(scaled.starts(seed))
    optimize.basinhopping(scaled.with_gradient, start, 10**9, stepsize=1.0, minimizer_kwargs=local, rng=seed)


def _dfols(scaled: Scaled, seed: int) -> None:
    import dfols

    np.random.seed(seed)
    for start in scaled.starts(seed):
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            dfols.solve(scaled.residuals, start, maxfun=int(scaled.budget), do_logging=False)


def trace_of(name: str, problem: Problem, budget: int, seed: int) -> list[tuple[int, float]]:
    """Run a peer, and return the cost and the value of each new best point."""
    counter = Counter([] if problem.target is None else [problem.target], budget)
    with counter.until_over(), np.errstate(all="ignore"):
        {"restarted": _restarted, "hopping": _hopping, "DFO-LS": _dfols}[name](Scaled(problem, counter), seed)
    return counter.trace
