"""Parts that time whole calls of `minimize` and `bench.run`."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import psajax
from psajax.functions import rastrigin
from psajax.tables import Row
from studies.contenders import SIGMA, numpy_rastrigin, through_minimize
from studies.timing import (
    DTYPES,
    Contender,
    in_new_process,
    nanoseconds_per_evaluation,
    peak_megabytes,
    scaled,
    seconds_of,
)

_DIM, _BUDGET, _PEERS_BUDGET = 5, 20_000, 2000  # of the part `suite`; the budgets are per dimension


def _random_start(dim: int) -> Any:
    return lambda key: jax.random.uniform(key, (dim,), minval=1, maxval=5)


def _solve_cold(dim: int, runs: int, dtype: str) -> Row:
    start = time.perf_counter()
    result = psajax.minimize(rastrigin, _random_start(dim), SIGMA, runs=runs, target=1e-8, max_evals=1e7, dtype=dtype)
    return {"solved": result.success.mean(), "seconds": time.perf_counter() - start}


def solving(scale: float) -> Iterator[Row]:
    """The time to solve Rastrigin to 1e-8, compiling included, against pycma's BIPOP timed on fewer seeds."""
    import cma

    def bipop(dim: int, seed: int) -> bool:
        random, options = np.random.default_rng(seed), {"ftarget": 1e-8, "seed": seed, "verbose": -9}
        start, values = (lambda: random.uniform(1, 5, dim)), (lambda x: list(numpy_rastrigin(np.array(x))))
        _, es = cma.fmin2(None, start, SIGMA, options, restarts=9, bipop=True, parallel_objective=values)
        return bool(es.result.fbest <= 1e-8)

    for dim, runs, seeds in ((2, 1000, 30), (10, 100, 6)):
        runs, seeds, start = scaled(runs, scale), scaled(seeds, scale), time.perf_counter()
        solved = [bipop(dim, seed) for seed in range(1, seeds + 1)]
        theirs = (time.perf_counter() - start) * runs / seeds
        for dtype in DTYPES:
            ours = in_new_process(_solve_cold, dim, runs, dtype)
            peer = {"pycma_seeds": seeds, "pycma_solved": np.mean(solved), "pycma_seconds": theirs}
            yield {"dtype": dtype, "dim": dim, "runs": runs} | ours | peer | {"speed": theirs / ours["seconds"]}


def _twenty_generations(runs: int, dtype: str) -> Row:
    def work() -> None:
        psajax.minimize(rastrigin, _random_start(2), SIGMA, "psa", runs, max_generations=20, dtype=dtype)

    work()
    return {"seconds": seconds_of(work), "peak_MB": peak_megabytes()}


def scaling(scale: float) -> Iterator[Row]:
    """The time of 20 generations on 2-D Rastrigin, compiling apart, and the whole process's peak memory."""
    for dtype in DTYPES:
        before = None
        for runs in (scaled(10**power, scale) for power in (4, 5, 6)):
            row = in_new_process(_twenty_generations, runs, dtype)
            yield {"dtype": dtype, "runs": runs} | row | {"over_a_tenth": before and row["seconds"] / before}
            before = row["seconds"]


def _first_and_second_call(dim: int, settings: dict[str, Any]) -> Row:
    events: list[str] = []
    first = seconds_of(lambda: psajax.minimize(rastrigin, np.full(dim, 3.0), SIGMA, **settings))
    jax.monitoring.register_event_duration_secs_listener(lambda event, duration_secs, **_: events.append(event))
    second = seconds_of(lambda: psajax.minimize(rastrigin, np.full(dim, -2.0), SIGMA, seed=1, **settings))
    compiles = sum("backend_compile" in event for event in events)
    return {"first_seconds": first, "second_seconds": second, "second_compiles": compiles}


def cold(_scale: float) -> Iterator[Row]:
    """The first two calls of `minimize` on Rastrigin in a new process, imports apart."""
    batch = {"method": "psa", "runs": 32, "max_generations": 20}
    for job, dim, settings in (("one run, 10-D", 10, {}), ("32 runs of psa, 50-D", 50, batch)):
        for dtype in DTYPES:
            times = in_new_process(_first_and_second_call, dim, settings | {"dtype": dtype})
            yield {"job": job, "dtype": dtype} | times


def host(_scale: float) -> Iterator[Row]:
    """The optimiser's own time per evaluation with `jit=False`, beside pycma's, for one run on a 10-D sphere."""
    import cma

    def sphere(x: Any) -> float:
        return float(x @ x)

    def ours(method: str, surrogate: bool = False) -> int:
        limits: dict[str, Any] = {"max_evals": 400 if surrogate else 2500, "surrogate": surrogate}
        return int(psajax.minimize(sphere, np.full(10, 3.0), SIGMA, method, jit=False, **limits).nfev)

    def lq_cma() -> int:
        """Run lq-CMA-ES without its tests of convergence, since its model solves the sphere at once."""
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
    times = nanoseconds_per_evaluation(contenders, 7)
    for name, contender in contenders.items():
        yield {
            "contender": name,
            "own_us_per_evaluation": (times[name] - objective) / 1e3,
            "time_over_pycma": (times[name] - objective) / (times["pycma"] - objective),
            "compile_seconds": None if name.startswith("pycma") else contender.compile_seconds,
        }


def _by_hand(step: psajax.Step, kappa: float = 0.5, significance: float = 6.0) -> Array:
    damping = jnp.where(jnp.abs(step.next_size - step.size) < significance, kappa, 1)
    return jnp.where(step.p_sigma_norm < step.expected_norm, damping * step.ratio, 1)


def own_rule(scale: float) -> Iterator[Row]:
    """The time with the paper's rule written by hand, over the built-in rule's, for 50 generations of Rastrigin."""
    for dtype in DTYPES:
        for dim, runs in ((2, 4000), (10, 200)):
            settings = {"runs": scaled(runs, scale), "max_generations": 50, "dtype": dtype}
            contenders = {
                name: through_minimize(rastrigin, dim, "psa", correction=rule, **settings)
                for name, rule in (("built_in", "reformulated"), ("by_hand", _by_hand))
            }
            times = nanoseconds_per_evaluation(contenders, 60)
            row = {"dtype": dtype, "dim": dim} | {f"{name}_ns": own for name, own in times.items()}
            yield row | {"ratio": times["by_hand"] / times["built_in"]}


def _pycma_on_ioh(function: int, budget: int) -> int:
    """Return the evaluations of one run with restarts."""
    import cma
    import ioh

    problem = ioh.get_problem(function, 1, _DIM, ioh.ProblemClass.BBOB)
    options = {"seed": function, "verbose": -9, "maxfevals": budget, "ftarget": problem.optimum.y + 1e-8}
    cma.fmin2(problem, np.zeros(_DIM), 2, options, restarts=9)
    return int(problem.state.evaluations)


def suite(scale: float) -> Iterator[Row]:
    """The speed over pycma on ioh of 100 runs of "psa" on each BBOB function in 5-D, compiling included."""
    import cma  # noqa: F401  (its import is not timed)

    from psajax import bench

    functions, budget = range(1, 1 + scaled(24, scale)), scaled(_BUDGET, scale)
    start = time.perf_counter()
    theirs = sum(_pycma_on_ioh(function, min(budget, _PEERS_BUDGET) * _DIM) for function in functions)
    middle = time.perf_counter()
    report = bench.run({"psa": {"method": "psa", "restarts": True}}, functions, [_DIM], scaled(100, scale), budget)
    seconds = time.perf_counter() - middle
    ours = sum(int(trials.evaluations.sum()) for trials in report._trials.values())
    own, peer = 1e6 * seconds / ours, 1e6 * (middle - start) / theirs
    yield {"evaluations": ours, "seconds": seconds, "us_per_evaluation": own, "pycma_us": peer, "speed": peer / own}
