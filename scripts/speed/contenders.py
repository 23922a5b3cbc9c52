"""CMA-ES implementations doing the same work: Rastrigin, a pinned population, the active update, no early stop."""

import importlib.util
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from psajax import PSACMAES, Params, State
from psajax.functions import rastrigin
from psajax.kernels import draws
from psajax.kernels.hints import compiling_for
from speed.timing import Contender, compiled

GENERATIONS = 20
START, SIGMA = 3.0, 2.0
_PYTHON_RUNS = 3


class Cell(NamedTuple):
    dim: int
    popsize: int
    runs: int

    @property
    def evaluations(self) -> int:
        return self.popsize * self.runs * GENERATIONS

    def keys(self) -> Array:
        return jax.random.split(jax.random.key(0), self.runs)


def numpy_rastrigin(x: NDArray[Any]) -> Any:
    return np.sum(x**2 + 20 * np.sin(np.pi * x) ** 2, axis=-1)


def first_states(es: PSACMAES, runs: int) -> State:
    """The paper's starts for Rastrigin."""
    means = np.random.default_rng(0).uniform(1, 5, (runs, es.dim))
    keys = jax.random.split(jax.random.key(0), runs)
    return jax.vmap(lambda key, mean: es.init(key, mean, SIGMA))(keys, jnp.asarray(means))


def batched_run(es: PSACMAES, runs: int, generations: int) -> Contender:
    run = jax.vmap(lambda state: es.run(state, rastrigin, Params.original(), generations))
    return compiled(run, (first_states(es, runs),), lambda state: int(state.evaluations.sum()))


def psajax_run(cell: Cell) -> Contender:
    """If a run does stop early, its lane is still computed but only live evaluations are credited."""
    es = PSACMAES(cell.dim, cell.popsize, min_popsize=cell.popsize, active=True)
    return batched_run(es, cell.runs, GENERATIONS)


def evosax_runs(cell: Cell, algorithm: str = "CMA_ES", generations: int = GENERATIONS) -> Callable[[Array], Any]:
    """A function of the keys."""
    from evosax import algorithms

    es = getattr(algorithms, algorithm)(cell.popsize, jnp.zeros(cell.dim))
    params = es.default_params.replace(std_init=jnp.asarray(SIGMA))

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        x, state = es.ask(key, state, params)
        return es.tell(key, x, jax.vmap(rastrigin)(x), state, params)[0], None

    def run(key: Array) -> Any:
        first = es.init(key, jnp.full(cell.dim, START), params)
        return lax.scan(generation, first, jax.random.split(key, generations))[0]

    return jax.vmap(run)


def evosax_run(cell: Cell, algorithm: str = "CMA_ES") -> Contender:
    return compiled(evosax_runs(cell, algorithm), (cell.keys(),), lambda _: cell.evaluations)


def _floor(cell: Cell, normals: Callable[[Array, Array, tuple[int, ...]], Array]) -> Contender:
    """Only draw and evaluate, in tiles that stay in cache with the points along the last axis."""
    points = cell.popsize * cell.runs
    tiles = max(1, points * cell.dim // (2**14 if jax.default_backend() == "cpu" else 2**24))
    shape = (cell.dim, -(-points // tiles))

    def run(key: Array) -> Array:
        def tile(number: Array, best: Array) -> Array:
            x = lax.optimization_barrier(START + SIGMA * normals(key, number, shape))
            return jnp.minimum(best, jax.vmap(rastrigin, 1)(x))

        best: Array = lax.fori_loop(0, tiles * GENERATIONS, tile, jnp.full(shape[1], jnp.inf, float))
        return best

    return compiled(run, (jax.random.key(0),), lambda _: shape[1] * tiles * GENERATIONS)


def floor(cell: Cell) -> Contender:
    def normals(key: Array, number: Array, shape: tuple[int, ...]) -> Array:
        position = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
        with compiling_for(cpu=jax.default_backend() == "cpu"):
            return draws.normal(draws.key_words(key), 0, number, position, jnp.result_type(float))

    return _floor(cell, normals)


def floor_with_jax_random(cell: Cell) -> Contender:
    return _floor(cell, lambda key, number, shape: jax.random.normal(jax.random.fold_in(key, number), shape))


def _python_loop(cell: Cell, run: Callable[[int], None], traceable_memory: bool = True) -> Contender:
    """These take one run after another, so a few runs give their rate, and one their memory."""
    run(1)
    tracemalloc.start()
    run(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    def work() -> None:
        for seed in range(1, _PYTHON_RUNS + 1):
            run(seed)

    return Contender(work, cell._replace(runs=_PYTHON_RUNS).evaluations, None, peak / 1e6 if traceable_memory else None)


def pycma_run(cell: Cell) -> Contender:
    import cma

    def run(seed: int) -> None:
        options = {"popsize": cell.popsize, "seed": seed, "verbose": -9}
        es = cma.CMAEvolutionStrategy(np.full(cell.dim, START), SIGMA, options)
        for _ in range(GENERATIONS):
            x = es.ask()
            es.tell(x, numpy_rastrigin(np.array(x)))

    return _python_loop(cell, run)


def cmaes_run(cell: Cell) -> Contender:
    from cmaes import CMA

    def run(seed: int) -> None:
        es = CMA(np.full(cell.dim, START), SIGMA, seed=seed, population_size=cell.popsize)
        for _ in range(GENERATIONS):
            x = np.array([es.ask() for _ in range(cell.popsize)])
            es.tell(list(zip(x, numpy_rastrigin(x), strict=True)))

    return _python_loop(cell, run)


def modcma_run(cell: Cell) -> Contender:
    """Its C++ core calls the objective in Python, a point at a time."""
    from modcma import c_maes

    def run(seed: int) -> None:
        c_maes.utils.set_seed(seed)
        modules = c_maes.parameters.Modules()
        modules.active = True
        settings = c_maes.Settings(cell.dim, modules, sigma0=SIGMA, lambda0=cell.popsize, x0=np.full(cell.dim, START))
        es = c_maes.ModularCMAES(settings)
        for _ in range(GENERATIONS):
            es.step(numpy_rastrigin)

    return _python_loop(cell, run, traceable_memory=False)


def installed(module: str) -> bool:
    parent = module.partition(".")[0]
    return bool(importlib.util.find_spec(parent) and importlib.util.find_spec(module))


# name -> (the module it needs, the precisions it has, its builder)
CONTENDERS: dict[str, tuple[str, tuple[str, ...], Callable[[Cell], Contender]]] = {
    "psajax": ("jax", ("float64", "float32"), psajax_run),
    "evosax": ("evosax", ("float64", "float32"), evosax_run),
    "floor": ("jax", ("float64", "float32"), floor),
    "jax.random floor": ("jax", ("float64", "float32"), floor_with_jax_random),
    "pycma": ("cma", ("float64",), pycma_run),
    "cmaes": ("cmaes", ("float64",), cmaes_run),
    "modcma": ("modcma.c_maes", ("float64",), modcma_run),
}
