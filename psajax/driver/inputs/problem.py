"""A checked request: the space, the strategy, and each run's numbers and first state."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.batch.frozen import with_frozen_functions
from psajax.compiler import Program, for_any_program, kept, placed, without_hangs
from psajax.driver import memory
from psajax.driver.context import devices_for, require_concrete
from psajax.driver.inputs import bounds, labels, methods, starts
from psajax.driver.inputs.digest import digest, digest_of_arguments
from psajax.driver.inputs.request import Request
from psajax.driver.inputs.space import Space
from psajax.driver.inputs.tree import Tree, Vector, as_point
from psajax.driver.results import history
from psajax.features.constraints.spelling import Constraints
from psajax.features.constraints.stage import Constrained
from psajax.features.noise import BestDraw
from psajax.features.restarts.stage import Restarting
from psajax.features.start import first_state, joined_by, usable_deviation
from psajax.features.surrogate.stage import NOT_WITH_CONSTRAINTS, Surrogate
from psajax.generation.stage import stage_named
from psajax.generation.structure import Structure
from psajax.kernels.draws import wrap_keys
from psajax.state.params import UNLIMITED, Params, make_params
from psajax.state.run import State

SWEEPABLE = ("kappa", "significance", "alpha", "beta", "correction", "sigma0")


def dtype_of(request: Request) -> np.dtype[Any]:
    if request.dtype is not None:
        return checks.float_dtype(request.dtype)
    return np.dtype(jnp.result_type(float) if request.jit else np.float64)


class OtherConstraints(ValueError):
    """They do not give the values that they gave before."""


class Problem:
    """Runs are numbered through the grid's cells in C order, and within a cell by seed."""

    label = "psajax"  # of the progress bar
    record = staticmethod(history.record)
    is_one_of_many = False  # batches of one program, in sizes that differ

    def __init__(self, request: Request) -> None:
        require_concrete(vars(request), here=True)
        self.request = request
        self.dtype = dtype_of(request)
        self.function_name = (
            None if request.fun is None else getattr(request.fun, "__qualname__", type(request.fun).__qualname__)
        )
        self.devices = devices_for(on_host=not request.jit)
        self.method = checks.one_of("method", request.method, methods.METHODS)
        self.options = {name: value for name, value in request.options.items() if value is not None}
        for name in request.options:
            checks.keyword(name, (*methods.OPTIONS, *request.keywords))
        self.grid = _checked_grid(request)
        self.seeds = 1 if request.runs is None else checks.whole("runs", request.runs)
        self.shape = (*map(len, self.grid.values()), *(() if request.runs is None else (self.seeds,)))
        self.runs = math.prod(self.shape)
        self.sign = -1 if request.maximize else 1

        is_random = starts.is_random(request.x0)
        self.space = _space(request, starts.random_tree(request.x0) if is_random else Tree.of(as_point(request.x0)))
        self._start: Program | None
        self._start, restart = starts.random_starts(request.x0, self.space) if is_random else (None, None)
        arguments = sum(len(each) if isinstance(each, tuple) else 1 for each in (request.args, request.run_args))
        self.constraints = Constraints.of(
            request.constraints, request.equalities, request.constraint_tol, request.fun, arguments, bool(request.noisy)
        )
        self.excesses: tuple[str, ...] | None = None  # their names, once the constraints have been traced or called
        self.structure = self._structure(restart)
        memory.require_search(self.structure, self.runs, self.dtype.itemsize)

        self.max_generations = min(checks.limit("max_generations", request.max_generations) or UNLIMITED, UNLIMITED)
        self.max_time = math.inf
        if request.max_time is not None:
            self.max_time = checks.number("max_time", request.max_time, above=0, finite=False)
        self.structure, self.params = with_frozen_functions(self.structure, self._params())
        self._keys, start_keys = starts.run_keys(
            starts.fresh_seed() if request.seed is None else request.seed, self.seeds
        )
        self._means = self._first_means(start_keys)
        self._sigma = self._first_sigma()
        self._cov, self._injected = self._first_cov(), self._injected_points()
        self._scales = self._per_run("sigma0") if "sigma0" in self.grid else np.ones(self.runs)
        self._shared_sigma = np.ones_like(self._sigma) if "sigma0" in self.grid else self._sigma
        self._check_resolution(self._scales.min() * self._shared_sigma, self._scales.max() * self._shared_sigma)
        self.identity = self._identity()

    def first_state(self, runs: NDArray[Any], place: Any = None) -> State:
        """For the runs with these numbers, as a leading axis. A CPU's is in NumPy, any other at `place`."""
        seed = runs % self.seeds
        per_run = (self._keys[seed], self._means[seed], self._scales[runs].astype(self.dtype))
        shared = (self._shared_sigma.astype(self.dtype), self._cov, self.space.bounds(), self._injected)
        structure, place = self.structure.without_functions(), place or self.devices[0]
        state: State = kept(_init_runs, structure, place=place)(*placed((shared, per_run), place))
        if self.excesses:
            state = kept(joined_by, structure, Constrained(len(self.excesses)), place=place)(state)
        return for_any_program(state, place)

    def require_no_surrogate(self) -> None:
        """For constraints that the request did not show."""
        if Surrogate() in self.structure.stages:
            raise ValueError(NOT_WITH_CONSTRAINTS)

    def note_excesses(self, names: tuple[str, ...]) -> None:
        if self.excesses is not None and names != self.excesses:
            raise OtherConstraints(
                f"the constraints gave other values before, {len(self.excesses)} in place of {len(names)} where an "
                "equality counts twice; give the same ones at every point, and NaN where one fails"
            )
        if self.excesses is None:
            memory.require_search(self.structure.adding(Constrained(len(names))), self.runs, self.dtype.itemsize)
        self.excesses = names

    def _structure(self, restart: Program | None) -> Structure:
        structure = methods.structure(self.method, self.space, self.options, restart)
        structure = methods.frugal(structure, self.request, bool(self.constraints))
        return structure.adding(BestDraw()) if self.request.noisy else structure

    def _check_resolution(self, smallest: Vector, largest: Vector) -> None:
        with np.errstate(over="ignore"):
            checks.numbers(f"sigma0 in {self.dtype}", largest.astype(self.dtype))
            checks.numbers(f"sigma0 in {self.dtype}", smallest.astype(self.dtype), above=0)
        remedy = "use dtype='float64' or shift x" if self.dtype == np.float32 else "shift x towards 0"
        if self._cov is not None:
            smallest = smallest * np.sqrt(self._cov if self._cov.ndim == 1 else np.diag(self._cov))
        floor = usable_deviation(smallest, np.abs(self._means).max(axis=0))
        for i in np.flatnonzero((smallest < floor) & ~self.space.whole[self.space.free])[:1]:
            at = self.space.tree.coordinate_name(self.space.free[i])
            warnings.warn(
                f"sigma0 = {smallest[i]:g} is below the rounding of x0{at} in {self.dtype}, so the search starts with "
                f"{floor[i]:.2g}; for finer steps {remedy}",
                stacklevel=2,
            )

    def _identity(self) -> dict[str, str]:
        """A digest of each argument that a resumed search must share. Budgets and the target may change."""
        request, structure = self.request, self.structure
        numbers = [np.asarray(self.params._asdict()[name]).ravel()[:: self.seeds] for name in ("rule", "alpha", "beta")]
        kappa = "schedule" if structure.schedule is not None else np.ravel(self.params.kappa)[:: self.seeds]
        settings = (structure.min_popsize, structure.max_popsize, structure.factorization, structure.active)
        parts: dict[str, Any] = {
            "method": (self.method, stage_named(structure, Restarting.name) is not None),
            "dtype": self.dtype.name,
            "runs or grid": (self.shape, self.grid),
            # Random starts follow from the seed, and their last digits from JAX's version.
            "x0": (self.space.tree.paths(), self.space.tree.shapes, self._means if self._start is None else None),
            "sigma0 or cov0": (self._sigma, self._cov),
            "lower or upper": (self.space.lower, self.space.upper),
            "inject": self._injected,
            "options": (settings, numbers, kappa, np.ravel(self.params.significance)[:: self.seeds]),
            "maximize or noisy": (bool(request.maximize), bool(request.noisy)),
        }
        if self.space.whole.any():
            parts["integrality"] = self.space.whole
        if request.seed is not None:
            parts["seed"] = starts.seed_words(request.seed)
        digests = {name: digest(part) for name, part in parts.items()}
        arguments = digest_of_arguments((request.args, request.run_args))
        return digests if arguments is None else digests | {"args or run_args": arguments}

    def _per_run(self, name: str) -> NDArray[Any]:
        axis = [len(values) if each == name else 1 for each, values in self.grid.items()]
        return np.broadcast_to(self.grid[name].reshape(axis + [1] * (len(self.shape) - len(axis))), self.shape).ravel()

    def _params(self) -> Params:
        request, n = self.request, self.space.dim
        limits: dict[str, Any] = {}
        has_budget = request.max_evals is not None or not checks.is_unlimited(request.max_generations)
        if self.max_time == math.inf and (request.has_ceilings or not has_budget):
            limits = {
                "max_evals": max(min(100_000 * n, 10**7), self.structure.min_popsize),
                "patience": min(20_000 * n, 10**6),
            }
        if request.max_evals is not None:
            limits["max_evals"] = int(min(checks.number("max_evals", request.max_evals, finite=False), UNLIMITED))
            if limits["max_evals"] < self.structure.min_popsize:
                raise ValueError(
                    f"max_evals = {request.max_evals} is less than one population of {self.structure.min_popsize}; "
                    "raise it, or lower popsize"
                )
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
        drawn = checks.numbers("x0(key)", starts.drawn(self._start, keys))
        return space.free_part("x0(key)", np.where(space.lower == space.upper, space.lower, drawn))

    def _first_sigma(self) -> Vector:
        space, sigma0 = self.space, self.request.sigma0
        if sigma0 is not None or "sigma0" in self.grid:
            return space.tree.per_coordinate("sigma0", 1 if sigma0 is None else sigma0, above=0)[space.free]
        lower, upper = space.cells()
        sigma = bounds.suggested_sigma(lower[space.free], upper[space.free], self._means[0])
        for i in space.free[np.isinf(sigma)][:1]:
            raise ValueError(
                f"sigma0 is needed, since x0{space.tree.coordinate_name(i)} has no finite range to take it from; "
                "give about how far the optimum may be from x0"
            )
        return sigma

    def _first_cov(self) -> NDArray[Any] | None:
        if self.request.cov0 is None:
            return None
        diagonal, free = not self.structure.form.takes_matrix, self.space.free
        given = labels.square_in_order("cov0", self.request.cov0, self.space.tree.coordinate_labels())
        cov: NDArray[Any] = checks.covariance(given, self.space.tree.size, diagonal, "cov0")
        return (cov[free] if diagonal else cov[np.ix_(free, free)]).astype(self.dtype)

    def _injected_points(self) -> NDArray[Any] | None:
        points, tree = self.request.inject, self.space.tree
        if hasattr(points, "iterrows") and not (tree.is_array and np.shape(points) == tree.shapes[0]):
            points = [row for _, row in points.iterrows()]
        if callable(points) or (isinstance(points, dict) and points) or labels.of(points):
            points = [points]
        if points is None or not len(points):
            return None
        if tree.is_array and np.shape(points) == tree.shapes[0]:
            points = [points]
        return self.space.free_part("inject", np.stack([tree.flatten("inject", as_point(point)) for point in points]))


def _space(request: Request, tree: Tree) -> Space:
    if request.bounds is None:
        return Space.of(tree, request.lower, request.upper, dtype_of(request), request.integrality)
    if request.lower is not None or request.upper is not None:
        raise ValueError("bounds stands in place of lower and upper; give one or the other")
    return Space.of(tree, *bounds.sides(request.bounds, tree), dtype_of(request), request.integrality)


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


@without_hangs
def _init_runs(structure: Structure, shared: Any, per_run: tuple[Array, Array, Array]) -> State:
    sigma, cov, box, injected = shared

    def init(key: Array, mean: Array, scale: Array) -> State:
        state: State = first_state(structure, wrap_keys(key), mean, scale * sigma, cov, box, injected)
        return state

    return jax.vmap(init)(*per_run)
