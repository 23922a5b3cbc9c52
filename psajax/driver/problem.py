"""A checked request: the space, the strategy, and each run's numbers and first state."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.fingerprint import fingerprint
from psajax.batch.strategy import PSACMAES
from psajax.core.draws import wrap_keys
from psajax.core.params import UNLIMITED, Params, make_params
from psajax.core.state import State
from psajax.driver import memory, methods, starts
from psajax.driver.request import ARGUMENTS, Request
from psajax.driver.space import Space, as_point

SWEEPABLE = ("kappa", "significance", "alpha", "beta", "correction", "sigma0")


def dtype_of(request: Request) -> np.dtype[Any]:
    if request.dtype is not None:
        return checks.float_dtype(request.dtype)
    return np.dtype(jnp.result_type(float) if request.jit else np.float64)


def precision(dtype: np.dtype[Any]) -> Any:
    """Switches JAX to 64 bits where `dtype` needs it: for this thread, inside a `with`."""
    return jax.enable_x64(dtype == np.float64 or jnp.result_type(float) == np.float64)


class Problem:
    """Runs are numbered through the grid's cells in C order, and within a cell by seed."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.dtype = dtype_of(request)
        self.method = checks.one_of("method", request.method, methods.METHODS)
        self.options = {name: value for name, value in request.options.items() if value is not None}
        for name in request.options:
            checks.keyword(name, (*methods.OPTIONS, *ARGUMENTS))
        self.grid = _checked_grid(request)
        self.seeds = 1 if request.runs is None else checks.whole("runs", request.runs)
        self.shape = (*map(len, self.grid.values()), *(() if request.runs is None else (self.seeds,)))
        self.runs = math.prod(self.shape)
        self.sign = -1 if request.maximize else 1

        self.space = Space.of(starts.tree_of(request.x0), request.lower, request.upper, self.dtype)
        self._start = starts.random_start(request.x0, self.space) if callable(request.x0) else None
        self.es = methods.strategy(self.method, self.space.dim, self.options, self._start)
        self.structure = self.es._structure
        memory.require_search(self.structure, self.runs, self.dtype.itemsize)

        self.max_generations = UNLIMITED
        if request.max_generations is not None:
            self.max_generations = min(checks.whole("max_generations", request.max_generations), UNLIMITED)
        self.max_time = math.inf if request.max_time is None else checks.number("max_time", request.max_time, above=0)
        self.params = self._params()
        self._keys, start_keys = starts.run_keys(request.seed, self.seeds)
        self._means = self._first_means(start_keys)
        self._sigma = self.space.tree.per_coordinate("sigma0", request.sigma0, above=0)[self.space.free]
        self._cov, self._injected = self._first_cov(), self._injected_points()
        self.identity = self._identity()

    def first_state(self) -> State:
        """NumPy arrays with a leading axis of runs."""
        swept = "sigma0" in self.grid
        scale = self._per_run("sigma0") if swept else np.ones(self.runs)
        sigma = np.ones_like(self._sigma) if swept else self._sigma
        with np.errstate(over="ignore"):
            checks.numbers(f"sigma0 in {self.dtype}", sigma.astype(self.dtype), above=0)
        seed = np.arange(self.runs) % self.seeds
        per_run = (self._keys[seed], self._means[seed], scale.astype(self.dtype))
        shared = (sigma.astype(self.dtype), self._cov, self.space.bounds(), self._injected)
        state: State = jax.device_get(_init_runs(self.es, per_run, shared))
        return state

    def _identity(self) -> dict[str, str]:
        """A digest of each argument that a resumed search must share. Budgets and the target may change."""
        request, structure = self.request, self.structure
        numbers = [np.asarray(self.params._asdict()[name]).ravel()[:: self.seeds] for name in ("rule", "alpha", "beta")]
        kappa = "schedule" if callable(self.options.get("kappa")) else np.ravel(self.params.kappa)[:: self.seeds]
        settings = (structure.min_popsize, structure.max_popsize, structure.factorization, structure.active)
        parts = {
            "method": (self.method, structure.scheme is not None),
            "dtype": self.dtype.name,
            "runs or grid": (self.shape, self.grid),
            "seed": starts.seed_words(request.seed),
            # Random starts follow from the seed, and their last digits from JAX's version.
            "x0": (self.space.tree.paths(), self.space.tree.shapes, self._means if self._start is None else None),
            "sigma0 or cov0": (self._sigma, self._cov),
            "lower or upper": (self.space.lower, self.space.upper),
            "inject": self._injected,
            "options": (settings, numbers, kappa, np.ravel(self.params.significance)[:: self.seeds]),
            "maximize or noisy": (bool(request.maximize), bool(request.noisy)),
            "args or run_args": [leaf for leaf in jax.tree.leaves((request.args, request.run_args)) if _is_data(leaf)],
        }
        return {name: fingerprint(part) for name, part in parts.items()}

    def _per_run(self, name: str) -> NDArray[Any]:
        axis = [len(values) if each == name else 1 for each, values in self.grid.items()]
        return np.broadcast_to(self.grid[name].reshape(axis + [1] * (len(self.shape) - len(axis))), self.shape).ravel()

    def _params(self) -> Params:
        request, n = self.request, self.space.dim
        limits: dict[str, Any] = {}
        if request.max_evals is not None:
            limits["max_evals"] = int(min(checks.number("max_evals", request.max_evals, finite=False), UNLIMITED))
            if limits["max_evals"] < self.es.min_popsize:
                raise ValueError(
                    f"max_evals = {request.max_evals} is less than one population of {self.es.min_popsize}; "
                    "raise it, or lower popsize"
                )
        elif request.max_generations is None and request.max_time is None:
            limits = {
                "max_evals": max(min(100_000 * n, 10**7), self.es.min_popsize),
                "patience": min(20_000 * n, 10**6),
            }
        if request.target is not None:
            limits["target"] = self.sign * checks.number("target", request.target, finite=False)
        for name in methods.NUMBERS:
            if name in self.options and not callable(self.options[name]):
                checks.number(name, self.options[name], finite=False)
        swept = {name: self._per_run(name) for name in self.grid if name != "sigma0"}
        params = methods.parameters(self.method, self.options | swept, **limits)
        per_run: Params = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self.runs,)), params)
        return per_run

    def _first_means(self, keys: NDArray[np.uint32]) -> NDArray[Any]:
        space = self.space
        if self._start is None:
            mean = space.free_part("x0", space.tree.flatten("x0", as_point(self.request.x0)))
            return np.broadcast_to(mean, (self.seeds, space.dim))
        drawn = checks.numbers("x0(key)", starts.draw_starts(self._start, keys))
        return space.free_part("x0(key)", np.where(space.lower == space.upper, space.lower, drawn))

    def _first_cov(self) -> NDArray[Any] | None:
        if self.request.cov0 is None:
            return None
        diagonal, free = self.es.factorization == "diagonal", self.space.free
        cov: NDArray[Any] = checks.covariance(self.request.cov0, self.space.tree.size, diagonal, "cov0")
        return (cov[free] if diagonal else cov[np.ix_(free, free)]).astype(self.dtype)

    def _injected_points(self) -> NDArray[Any] | None:
        points, tree = self.request.inject, self.space.tree
        if points is None or not len(points):
            return None
        if isinstance(points, dict) or (tree.is_array and np.shape(points) == tree.shapes[0]):
            points = [points]
        return self.space.free_part("inject", np.stack([tree.flatten("inject", as_point(point)) for point in points]))


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, int | float | str | np.generic | np.ndarray | Array)


def _checked_grid(request: Request) -> dict[str, NDArray[Any]]:
    grid = {}
    for name, values in request.grid.items():
        checks.one_of("grid key", name, SWEEPABLE)
        if request.options.get(name) is not None:
            raise ValueError(f"{name} is both in grid and a keyword; give it once")
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(f"grid[{name!r}] must be a list of at least one value, not {values!r}")
        if name == "correction":
            grid[name] = np.array([checks.one_of(name, value, methods.RULES) for value in values])
        else:
            limits: dict[str, Any] = {"above": 0} if name == "sigma0" else {"finite": False}
            grid[name] = checks.numbers(name, values, **limits)
            if name != "sigma0":
                make_params(0, **{name: values})
    return grid


@functools.partial(jax.jit, static_argnums=0)
def _init_runs(es: PSACMAES, per_run: tuple[Array, Array, Array], shared: Any) -> State:
    sigma, cov, bounds, injected = shared
    lower, upper = bounds or (None, None)

    def init(key: Array, mean: Array, scale: Array) -> State:
        return es.init(wrap_keys(key), mean, scale * sigma, cov=cov, lower=lower, upper=upper, inject=injected)

    return jax.vmap(init)(*per_run)
