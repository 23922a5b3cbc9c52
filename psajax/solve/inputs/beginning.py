"""What each run begins with: its key, mean, σ, covariance, injected points and milestones."""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from psajax import checks
from psajax.compiler import Program, keeps_at, kept, placed, without_hangs
from psajax.features.milestones import Milestones
from psajax.features.start import first_state, usable_deviation
from psajax.generation.structure import Structure
from psajax.kernels.draws import wrap_keys
from psajax.runtime.transfers import is_repeated
from psajax.solve.inputs import bounds, labels, logarithms, per_run, starts
from psajax.solve.inputs.grid import Grid
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import Vector, as_point
from psajax.solve.request import Request
from psajax.state.run import State


class Beginning:
    """`start` draws a mean from a key, if `x0` is random."""

    def __init__(self, request: Request, grid: Grid, space: Space, structure: Structure, start: Program | None) -> None:
        self._request, self._space, self._seeds, self._start = request, space, grid.seeds, start
        self._dtype = np.dtype(space.dtype)
        seed = (request.drawn_seed or starts.fresh_seed()) if request.seed is None else request.seed
        self._keys, start_keys = starts.run_keys(seed, grid.seeds)
        self._means = self._first_means(start_keys)
        is_swept = "sigma0" in grid.values
        self._sigma = self._first_sigma(is_swept)
        self._cov, self._injected = self._first_cov(not structure.form.takes_matrix), self._injected_points()
        self._milestones = _milestones(request, grid.seeds)
        self._scales = grid.for_each_run("sigma0") if is_swept else np.broadcast_to(1.0, math.prod(grid.shape))
        self._shared_sigma = np.ones_like(self._sigma) if is_swept else self._sigma
        self._converts_sigma = space.logs.any() and (is_swept or request.sigma0 is not None)
        scales = self._scales if is_swept else self._scales[:1]
        extremes = (scale * self._shared_sigma for scale in (scales.min(), scales.max()))
        self._check_resolution(*(self._as_searched(sigma, self._means) for sigma in extremes))

    def _as_searched(self, sigma: Vector, means: NDArray[Any]) -> Vector:
        return logarithms.deviations(sigma, means, self._space.logs) if self._converts_sigma else sigma  # type: ignore[no-any-return]

    @property
    def first_mean(self) -> NDArray[Any]:
        return self._means[0]  # type: ignore[no-any-return]

    def state(self, structure: Structure, milestones: Milestones, runs: NDArray[Any], place: Any) -> State:
        """For the runs with these numbers, as a leading axis."""
        seed = runs if len(self._scales) == self._seeds else runs % self._seeds
        lower, upper = self._space.bounds() or (None, None)
        with np.errstate(over="ignore"):
            levels = None if self._milestones is None else self._milestones.astype(self._dtype)
        own, shared = {"key": self._keys.take(seed, axis=0)}, {"cov": self._cov, "injected": self._injected}
        # What all runs share goes to an accelerator once. A CPU's kept program serves shared and own starts alike.
        for name, each, rows in (("mean", self._means, seed), ("scale", self._scales, runs)):
            if is_repeated(each) and not keeps_at(place) and not self._converts_sigma:
                shared[name] = np.asarray(each[0], self._dtype)
            else:
                own[name] = each[rows].astype(self._dtype, copy=False)
        vectors = {"sigma": self._shared_sigma.astype(self._dtype), "lower": lower, "upper": upper, "levels": levels}
        own |= {name: each[seed] for name, each in vectors.items() if each is not None and each.ndim > 1}
        if self._converts_sigma:
            sigma = self._scales[runs, None] * np.broadcast_to(self._shared_sigma, self._means.shape)[seed]
            own["sigma"] = self._as_searched(sigma, own["mean"]).astype(self._dtype)
            own["scale"] = np.ones_like(own["scale"])
        shared |= {name: each for name, each in vectors.items() if name not in own}
        state: State = kept(_init_runs, structure, milestones, place=place)(*placed((shared, own), place))
        return state

    def identity(self) -> dict[str, Any]:
        """By argument, what a resumed search must share."""
        tree = self._space.tree
        parts: dict[str, Any] = {
            # Random starts follow from the seed, and their last digits from JAX's version.
            "x0": (tree.paths(), tree.shapes, self._means if self._start is None else None),
            "sigma0 or cov0": (self._sigma, self._cov),
            "inject": self._injected,
        }
        if self._milestones is not None:
            parts["milestones"] = self._milestones
        if self._request.seed is not None:
            parts["seed"] = starts.seed_words(self._request.seed)
        return parts

    def _first_means(self, keys: NDArray[np.uint32]) -> NDArray[Any]:
        space = self._space
        if self._start is None:
            flat = per_run.table(
                "x0", self._request.x0, self._seeds, lambda name, x: space.tree.flatten(name, as_point(x))
            )
            mean = space.free_part("x0", flat)
            return np.broadcast_to(mean, (self._seeds, space.dim))
        drawn = checks.numbers("x0(key)", starts.drawn(self._start, keys))
        return space.free_part("x0(key)", np.where(space.lower == space.upper, space.lower, drawn))

    def _first_sigma(self, is_swept: bool) -> Vector:
        space, sigma0 = self._space, self._request.sigma0
        if is_swept and isinstance(sigma0, per_run.PerRun):
            raise ValueError("sigma0 is both in grid and per_run; give it once")
        if sigma0 is not None or is_swept:
            read = functools.partial(space.tree.per_coordinate, above=0)
            flat = per_run.table("sigma0", 1 if sigma0 is None else sigma0, self._seeds, read)
            return checks.numbers("sigma0", flat, above=0)[..., space.free]  # type: ignore[no-any-return]
        lower, upper = space.cells()
        means = self._means if lower.ndim > 1 or isinstance(self._request.x0, per_run.PerRun) else self._means[0]
        sigma = bounds.suggested_sigma(space.searched(lower), space.searched(upper), means)
        if space.logs.any():
            # From 0 the logarithms have no finite range, so it is taken to reach as far below x0 as above it.
            half = np.maximum(space.searched(upper) - means, np.log(10)) / 2
            sigma = np.where(space.logs & (lower[..., space.free] == 0), half, sigma)
        for i in space.free[np.isinf(np.atleast_2d(sigma)).any(axis=0)][:1]:
            raise ValueError(
                f"sigma0 is needed, since x0{space.tree.coordinate_name(i)} has no finite range to take it from; "
                "give about how far the optimum may be from x0"
            )
        return sigma

    def _first_cov(self, diagonal: bool) -> NDArray[Any] | None:
        if self._request.cov0 is None:
            return None
        free = self._space.free
        given = labels.square_in_order("cov0", self._request.cov0, self._space.tree.coordinate_labels())
        cov: NDArray[Any] = checks.covariance(given, self._space.tree.size, diagonal, "cov0")
        is_labelled = labels.of(self._request.cov0) or isinstance(self._request.cov0, Mapping)
        parts = [cov] if diagonal else [np.diag(cov), cov[~np.eye(len(cov), dtype=bool)]]
        if self._space.tree.is_reordered and not is_labelled and any(len(np.unique(part)) > 1 for part in parts):
            raise ValueError(self._space.tree.order_error("cov0", "it with pandas labels, or sort the keys of x0"))
        return (cov[free] if diagonal else cov[np.ix_(free, free)]).astype(self._dtype)

    def _injected_points(self) -> NDArray[Any] | None:
        points, tree = self._request.inject, self._space.tree
        if hasattr(points, "iterrows") and not (tree.is_array and np.shape(points) == tree.shapes[0]):
            points = [row for _, row in points.iterrows()]
        if callable(points) or (isinstance(points, dict) and points) or labels.of(points):
            points = [points]
        if points is None or not len(points):
            return None
        if tree.is_array and np.shape(points) == tree.shapes[0]:
            points = [points]
        flat = np.stack([tree.flatten("inject", as_point(point)) for point in points])
        return self._space.free_part("inject", flat[:, None])[:, 0]  # it must suit the bounds of every seed

    def _check_resolution(self, smallest: Vector, largest: Vector) -> None:
        with np.errstate(over="ignore"):
            checks.numbers(f"sigma0 in {self._dtype}", largest.astype(self._dtype))
            checks.numbers(f"sigma0 in {self._dtype}", smallest.astype(self._dtype), above=0)
        remedy = "use dtype='float64' or shift x" if self._dtype == np.float32 else "shift x towards 0"
        if self._cov is not None:
            smallest = smallest * np.sqrt(self._cov if self._cov.ndim == 1 else np.diag(self._cov))
        size = np.abs(self._means[:1] if is_repeated(self._means) and smallest.ndim == 1 else self._means)
        size = size if smallest.ndim > 1 else size.max(axis=0)
        floor = usable_deviation(smallest, size)
        for i in map(tuple, np.argwhere((smallest < floor) & ~self._space.whole[self._space.free])[:1]):
            at = self._space.tree.coordinate_name(self._space.free[i[-1]]) + checks.in_run(i)
            warnings.warn(
                f"sigma0 = {smallest[i]:g} is below the rounding of x0{at} in {self._dtype}, so the search starts with "
                f"{floor[i]:.2g}; for finer steps {remedy}",
                stacklevel=2,
            )


def _milestones(request: Request, seeds: int) -> NDArray[np.float64] | None:
    """The values to be minimised, with a row for each seed."""

    def levels(name: str, values: Any) -> NDArray[np.float64]:
        array = np.atleast_1d(checks.numbers(name, values, finite=False))
        if array.ndim > 1 or not array.size:
            raise ValueError(f"{name} must be a list of values of fun, but it has shape {array.shape}")
        return array

    if request.milestones is None:
        return None
    found = per_run.table("milestones", request.milestones, seeds, levels)
    return np.broadcast_to(-found if request.maximize else found, (seeds, found.shape[-1]))


@without_hangs
def _init_runs(structure: Structure, milestones: Milestones, shared: dict[str, Any], own: dict[str, Array]) -> State:
    def init(
        key: Array,
        mean: Array,
        scale: Array,
        sigma: Array,
        cov: Any,
        lower: Any,
        upper: Any,
        injected: Any,
        levels: Any,
    ) -> State:
        box = None if lower is None else (lower, upper)
        state: State = first_state(structure, wrap_keys(key), mean, scale * sigma, cov, box, injected)
        return state if levels is None else milestones.set_at(state, levels)

    return jax.vmap(lambda own: init(**shared, **own))(own)
