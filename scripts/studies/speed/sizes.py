"""Parts that vary the size: drawn cells, high dimensions and uneven batches."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import psajax
from psajax import PSACMAES
from psajax.core.constants import default_popsize
from psajax.functions import rastrigin, sphere
from psajax.tables import Row
from studies.contenders import GENERATIONS, SIGMA, START, Cell, batched_run, evosax_run, psajax_run, through_minimize
from studies.report import geometric_mean
from studies.timing import (
    DTYPES,
    Contender,
    in_new_process,
    nanoseconds_per_evaluation,
    peak_megabytes,
    precisions,
    scaled,
)

_CELLS = 10
_NUMBERS_A_GENERATION = 2**17  # about as many as in the fixed cells
_REPEATS = 5
_LONG_GENERATIONS = 100  # enough for pycma's lazy decomposition to come round at n = 2,000


def drawn_cells(seed: int, count: int) -> Iterator[Cell]:
    """Draw n from each of `count` equal parts of 2 to 50, and λ from its default to 200, both log-uniformly."""
    random = np.random.default_rng(seed)
    for part in range(count):
        dim = round(2 * 25 ** ((part + random.uniform()) / count))
        popsize = round(math.exp(random.uniform(math.log(default_popsize(dim)), math.log(200))))
        yield Cell(dim, popsize, int(np.clip(_NUMBERS_A_GENERATION // (dim * popsize), 32, 4096)))


def drawn(scale: float, seed: int = 0) -> Iterator[Row]:
    """The speed over evosax in cells drawn from a seed, through `minimize` and under a plain `vmap`."""
    for dtype in precisions():
        speeds = []
        for cell in drawn_cells(seed, _CELLS if scale == 1 else 1):
            cell = cell._replace(runs=scaled(cell.runs, scale))
            settings = {"runs": cell.runs, "popsize": cell.popsize, "active": True, "max_generations": GENERATIONS}
            contenders = {
                "minimize": through_minimize(rastrigin, cell.dim, "cma", **settings),
                "vmap": psajax_run(cell),
                "evosax": evosax_run(cell),
            }
            times = nanoseconds_per_evaluation(contenders, _REPEATS)
            speeds.append({f"{way}_speed": times["evosax"] / times[way] for way in ("minimize", "vmap")})
            yield {"dtype": dtype, **cell._asdict(), "evosax_ns": times["evosax"]} | speeds[-1]
        means = {way: geometric_mean(each[way] for each in speeds) for way in speeds[0]}
        yield {"dtype": f"{dtype}, geometric mean"} | means


def _pycma_on_a_sphere(dim: int, generations: int) -> None:
    import cma

    es = cma.CMAEvolutionStrategy(np.full(dim, START), SIGMA, {"seed": 1, "verbose": -9})
    for _ in range(generations):
        x = es.ask()
        es.tell(x, np.sum(np.square(x), axis=1))


def dimensions(scale: float) -> Iterator[Row]:
    """The speed over pycma, which is in float64, of one run with a full covariance: 100 generations on a sphere."""
    generations = scaled(_LONG_GENERATIONS, scale)
    for dim in (100, 250, 800, 2000) if scale == 1 else (130,):
        theirs = functools.partial(_pycma_on_a_sphere, dim, generations)
        contenders = {"pycma": Contender(theirs, generations * default_popsize(dim))}
        for dtype in DTYPES:
            for method in ("cma", "auto"):
                settings = {"max_generations": generations, "dtype": dtype, "factorization": "cholesky"}
                contenders[f"{method}_{dtype}"] = through_minimize(sphere, dim, method, **settings)
        times = nanoseconds_per_evaluation(contenders, 3)
        peer = times.pop("pycma")
        yield {"dim": dim, "pycma_us_per_evaluation": peer / 1e3} | {name: peer / own for name, own in times.items()}


def diagonal(scale: float) -> Iterator[Row]:
    """The speed of one run in the diagonal form over evosax's separable CMA-ES, both under a plain `jit`."""
    for dtype in precisions():
        for dim in (scaled(10**4, scale), scaled(10**5, scale)):
            popsize = default_popsize(dim)
            contenders = {
                "psajax": batched_run(PSACMAES(dim, popsize, "diagonal"), 1, GENERATIONS),
                "evosax": evosax_run(Cell(dim, popsize, 1), "Sep_CMA_ES"),
            }
            times = nanoseconds_per_evaluation(contenders, _REPEATS)
            speed = {"us_per_evaluation": times["psajax"] / 1e3, "speed": times["evosax"] / times["psajax"]}
            memory = {f"{name}_MB": each.megabytes for name, each in contenders.items()}
            yield {"dtype": dtype, "dim": dim} | speed | memory


def low_rank(scale: float) -> Iterator[Row]:
    """The speed over evosax of one run in the low-rank form, with the default population and with one that adapts."""
    for dtype in precisions():
        for dim in (scaled(10**4, scale), scaled(10**5, scale)):
            popsize = default_popsize(dim)
            pinned = PSACMAES(dim, popsize, "low_rank", min_popsize=popsize, active=True)
            cell = Cell(dim, popsize + popsize % 2, 1)  # CR_FM_NES draws pairs
            peers = {name: evosax_run(cell, name) for name in ("LM_MA_ES", "CR_FM_NES")}
            ours = {
                "pinned": batched_run(pinned, 1, GENERATIONS),
                "adapting": batched_run(PSACMAES(dim, factorization="low_rank"), 1, GENERATIONS),
            }
            times = nanoseconds_per_evaluation(ours | peers, 3)
            for name in ours:
                labels = {"dtype": dtype, "dim": dim, "population": name, "us_per_evaluation": times[name] / 1e3}
                yield labels | {f"over {peer}": times[peer] / times[name] for peer in peers}


def _noisy_sphere(x: Any, key: Any) -> Any:
    return sphere(x) + len(x) * jax.random.normal(key)


def _huge_run(dim: int) -> Row:
    settings: dict[str, Any] = {"noisy": True, "max_generations": 10, "dtype": "float32", "progress": False}
    result = psajax.minimize(_noisy_sphere, np.ones(dim), 0.1, "psa", factorization="low_rank", **settings)
    return {"dim": dim, "first_popsize": default_popsize(dim), "last_popsize": result.popsize, "MB": peak_megabytes()}


def million(scale: float) -> Iterator[Row]:
    """The whole process's peak memory in ten generations of "psa" on a noisy sphere, in float32."""
    yield in_new_process(_huge_run, scaled(10**6, scale))


def uneven(scale: float) -> Iterator[Row]:
    """The cost of 4,000 runs of 4-D Rastrigin that end at 1e-8, over that if all go on for their mean length."""
    for dtype in DTYPES:
        search = functools.partial(through_minimize, rastrigin, 4, "auto", runs=scaled(4000, scale), dtype=dtype)
        ending = search(target=1e-8)
        lengths = ending.work().nit
        times = nanoseconds_per_evaluation({"uneven": ending, "full": search(max_generations=int(lengths.mean()))}, 3)
        labels = {"dtype": dtype, "mean_generations": lengths.mean(), "most_generations": lengths.max()}
        yield labels | {f"{name}_ns": own for name, own in times.items()} | {"ratio": times["uneven"] / times["full"]}
