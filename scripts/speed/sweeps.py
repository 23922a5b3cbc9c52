"""The cost of a caller's own rule, and of BBOB inside the batch. `scale` below 1 is for a smoke test."""

import time
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

import psajax
from psajax.functions import rastrigin
from speed.sizes import through_minimize
from speed.timing import DTYPES, Row, nanoseconds_per_evaluation, scaled

_DIM, _BUDGET, _PEERS_BUDGET = 5, 20_000, 2000  # evaluations per dimension


def _by_hand(step: psajax.Step, kappa: float = 0.5, significance: float = 6.0) -> Array:
    damping = jnp.where(jnp.abs(step.next_size - step.size) < significance, kappa, 1)
    return jnp.where(step.p_sigma_norm < step.expected_norm, damping * step.ratio, 1)


def own_rule(scale: float) -> Iterator[Row]:
    """The paper's rule written by hand: time over the built-in one's, for 50 generations of Rastrigin."""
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
    """The evaluations of one run, with restarts."""
    import cma
    import ioh

    problem = ioh.get_problem(function, 1, _DIM, ioh.ProblemClass.BBOB)
    options = {"seed": function, "verbose": -9, "maxfevals": budget, "ftarget": problem.optimum.y + 1e-8}
    cma.fmin2(problem, np.zeros(_DIM), 2, options, restarts=9)
    return int(problem.state.evaluations)


def suite(scale: float) -> Iterator[Row]:
    """BBOB in 5-D, 100 runs of "psa" with restarts on each function, compiling included: speed over pycma on ioh."""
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
