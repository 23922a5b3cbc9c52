"""Each study gives the rows of one table. `scale` below 1 shrinks the batches, for a smoke test."""

import dataclasses
import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psajax
from psajax import PSACMAES, Params, State
from psajax.batch import loop
from psajax.batch.objective import Data
from psajax.batch.plans import cpu
from psajax.batch.plans.buckets import Bucket
from psajax.batch.plans.choice import CPU, plan_for
from psajax.batch.step import generation
from psajax.features.objectives import Function
from psajax.features.recipe import checked_structure
from psajax.functions import rastrigin
from speed.contenders import CONTENDERS, SIGMA, Cell, batched_run, first_states, installed, numpy_rastrigin
from speed.timing import (
    DTYPES,
    Contender,
    Row,
    compiled,
    in_new_process,
    nanoseconds_per_evaluation,
    peak_megabytes,
    scaled,
    seconds_of,
)

CELLS = (Cell(2, 6, 4096), Cell(2, 64, 1024), Cell(10, 10, 512), Cell(10, 128, 128), Cell(40, 15, 32))
_REPEATS = 7


def masking(scale: float) -> Iterator[Row]:
    """1,024 runs of 2-D Rastrigin for 100 generations, against the full-buffer step on 8 runs."""
    es, runs, rows = PSACMAES(2), scaled(1024, scale), []

    def counted(x: Array) -> Array:
        def note(batch: Any) -> Any:
            rows.append(batch.size)
            return batch

        first = x[0].astype(jnp.float32)  # the callback's thread is not in 64-bit mode
        return rastrigin(x) + 0 * jax.pure_callback(note, first, first, vmap_method="expand_dims")

    def full_buffer(states: State) -> State:
        """The same step with one bucket and one tile: every run computes all λmax rows."""
        state, params = loop.prepared(states, Params.original(alpha=np.full(len(states.status), 1.4)))
        structure = checked_structure(es.dim)
        select: Any = functools.partial(cpu.select, found=(Bucket(es.max_popsize, es.max_popsize, len(states.status)),))
        plan = dataclasses.replace(CPU, selects=lambda *_: (0, [select]))
        objective, constants = Function(rastrigin).traced(states.best_x[0], None)
        data, run = Data.of(constants), jnp.arange(len(states.status), dtype=jnp.int32)

        def step(_: Array, state: State) -> State:
            with plan_for(jax.default_backend()).tracing():
                return generation(plan, structure, objective, state, params, data, run)[0]

        last: State = jax.lax.fori_loop(0, 100, step, state)
        return last

    with jax.enable_x64(True):
        count = jax.jit(jax.vmap(lambda state: es.run(state, counted, Params.original(), 100)))
        live = int(count(first_states(es, runs)).evaluations.sum())
        few = min(8, runs)
        contenders = {
            "fast": batched_run(es, runs, 100)._replace(evaluations=runs),
            "full": compiled(full_buffer, (first_states(es, few),), lambda _: few),
        }
        per_run = nanoseconds_per_evaluation(contenders, 3)
    yield {
        "rows_per_live_row": sum(rows) / live,
        "ms_per_run": per_run["fast"] / 1e6,
        "full_buffer_ms_per_run": per_run["full"] / 1e6,
        "speed_over_full_buffer": per_run["full"] / per_run["fast"],
    }


def peers(scale: float) -> Iterator[Row]:
    """Time per live evaluation at a pinned population. A peer that is not installed is left out."""
    for dtype in DTYPES:
        for cell in CELLS if scale == 1 else CELLS[:1]:
            cell = cell._replace(runs=scaled(cell.runs, scale))
            with jax.enable_x64(dtype == "float64"):
                contenders = {
                    name: build(cell)
                    for name, (module, dtypes, build) in CONTENDERS.items()
                    if dtype in dtypes and installed(module)
                }
                times = nanoseconds_per_evaluation(contenders, _REPEATS)
            for name, contender in contenders.items():
                yield {
                    "dtype": dtype,
                    "cell": str(tuple(cell)),
                    "contender": name,
                    "ns_per_evaluation": times[name],
                    "time_over_psajax": times[name] / times["psajax"],
                    "compile_seconds": contender.compile_seconds,
                    "peak_MB": contender.megabytes,
                }


def adapting(scale: float) -> Iterator[Row]:
    """λ adapting on Rastrigin, against a pinned λ of the same mean. Hardly a run ends in these generations."""
    for dtype in DTYPES:
        for dim, runs, generations in ((2, 1024, 30), (10, 128, 60)):
            runs = scaled(runs, scale)
            with jax.enable_x64(dtype == "float64"):
                free = batched_run(PSACMAES(dim), runs, generations)
                mean = round(free.evaluations / int(free.work().generation.sum()))
                pinned = batched_run(PSACMAES(dim, mean, min_popsize=mean), runs, 20)
                times = nanoseconds_per_evaluation({"adapting": free, "pinned": pinned}, 5)
            labels = {"dtype": dtype, "dim": dim, "runs": runs, "generations": generations, "mean_popsize": mean}
            yield labels | {f"{k}_ns": v for k, v in times.items()} | {"ratio": times["adapting"] / times["pinned"]}


def _random_start(dim: int) -> Any:
    return lambda key: jax.random.uniform(key, (dim,), minval=1, maxval=5)


def _solve_cold(dim: int, runs: int, dtype: str) -> Row:
    start = time.perf_counter()
    result = psajax.minimize(rastrigin, _random_start(dim), SIGMA, runs=runs, target=1e-8, max_evals=1e7, dtype=dtype)
    return {"solved": result.success.mean(), "seconds": time.perf_counter() - start}


def solving(scale: float) -> Iterator[Row]:
    """Rastrigin to 1e-8 from a cold start, compiling included, against pycma's BIPOP timed on fewer seeds."""
    import cma

    def bipop(dim: int, seed: int) -> bool:
        random, options = np.random.default_rng(seed), {"ftarget": 1e-8, "seed": seed, "verbose": -9}
        _, es = cma.fmin2(
            None,
            lambda: random.uniform(1, 5, dim),
            SIGMA,
            options,
            restarts=9,
            bipop=True,
            parallel_objective=lambda x: list(numpy_rastrigin(np.array(x))),
        )
        return bool(es.result.fbest <= 1e-8)

    for dim, runs, seeds in ((2, 1000, 30), (10, 100, 6)):
        runs, seeds, start = scaled(runs, scale), scaled(seeds, scale), time.perf_counter()
        solved = [bipop(dim, seed) for seed in range(1, seeds + 1)]
        theirs = (time.perf_counter() - start) * runs / seeds
        for dtype in DTYPES:
            ours = in_new_process(_solve_cold, dim, runs, dtype)
            peer = {
                "pycma_solved": f"{sum(solved)}/{seeds}",
                "pycma_seconds": theirs,
                "speed": theirs / ours["seconds"],
            }
            yield {"dtype": dtype, "dim": dim, "runs": runs} | ours | peer


def _twenty_generations(runs: int, dtype: str) -> Row:
    def work() -> None:
        psajax.minimize(rastrigin, _random_start(2), SIGMA, "psa", runs, max_generations=20, dtype=dtype)

    work()
    return {"seconds": seconds_of(work), "peak_MB": peak_megabytes()}


def scaling(scale: float) -> Iterator[Row]:
    """`minimize` on 2-D Rastrigin for 20 generations, compiling apart. Memory is the whole process's."""
    for dtype in DTYPES:
        before = None
        for runs in (10**4, 10**5, 10**6):
            row = in_new_process(_twenty_generations, scaled(runs, scale), dtype)
            yield (
                {"dtype": dtype, "runs": scaled(runs, scale)}
                | row
                | {"over_a_tenth": before and row["seconds"] / before}
            )
            before = row["seconds"]


def _first_and_second_call(dim: int, settings: dict[str, Any]) -> Row:
    events: list[str] = []
    first = seconds_of(lambda: psajax.minimize(rastrigin, np.full(dim, 3.0), SIGMA, **settings))
    jax.monitoring.register_event_duration_secs_listener(lambda event, duration_secs, **_: events.append(event))
    second = seconds_of(lambda: psajax.minimize(rastrigin, np.full(dim, -2.0), SIGMA, seed=1, **settings))
    return {
        "first_seconds": first,
        "second_seconds": second,
        "second_compiles": sum("backend_compile" in e for e in events),
    }


def cold(_scale: float) -> Iterator[Row]:
    """`minimize` on Rastrigin in a new process, imports apart: with its defaults, and 20 generations of a batch."""
    batch = {"method": "psa", "runs": 32, "max_generations": 20}
    for job, dim, settings in (("one run, 10-D", 10, {}), ("32 runs of psa, 50-D", 50, batch)):
        for dtype in DTYPES:
            yield {"job": job, "dtype": dtype} | in_new_process(
                _first_and_second_call, dim, settings | {"dtype": dtype}
            )


def host(_scale: float) -> Iterator[Row]:
    """`jit=False` against pycma: the optimiser's own time per evaluation, one run on a 10-D sphere."""
    import cma

    def sphere(x: Any) -> float:
        return float(x @ x)

    def ours(method: str, surrogate: bool = False) -> int:
        limits: dict[str, Any] = {"max_evals": 400 if surrogate else 2500, "surrogate": surrogate}
        return int(psajax.minimize(sphere, np.full(10, 3.0), SIGMA, method, jit=False, **limits).nfev)

    def lq_cma() -> int:
        """The flat bowl that a model finds at once would end it, so its own tests of convergence are off."""
        options = {"seed": 1, "verbose": -9, "maxfevals": 400, "tolfun": 0, "tolfunhist": 0, "tolx": 0}
        return int(cma.fmin_lq_surr2(sphere, np.full(10, 3.0), SIGMA, options)[1].countevals)

    def theirs() -> int:
        es = cma.CMAEvolutionStrategy(np.full(10, 3.0), SIGMA, {"seed": 1, "verbose": -9, "maxfevals": 2500})
        return int(es.optimize(sphere).countevals)

    point = np.ones(10)
    objective = seconds_of(lambda: [sphere(point) for _ in range(10**5)]) * 1e4
    contenders = {}
    works = {"pycma": theirs, "psajax cma": lambda: ours("cma"), "psajax auto": lambda: ours("auto")}
    works |= {"pycma lq-CMA-ES": lq_cma, "psajax auto, surrogate": lambda: ours("auto", True)}
    for name, work in works.items():
        first = seconds_of(work)
        contenders[name] = Contender(work, work(), first - seconds_of(work))
    times = nanoseconds_per_evaluation(contenders, _REPEATS)
    for name, contender in contenders.items():
        yield {
            "contender": name,
            "own_us_per_evaluation": (times[name] - objective) / 1e3,
            "time_over_pycma": (times[name] - objective) / (times["pycma"] - objective),
            "compile_seconds": None if name.startswith("pycma") else contender.compile_seconds,
        }
