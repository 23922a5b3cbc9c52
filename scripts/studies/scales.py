"""Compare "auto" with pycma's diagonal decoding on badly scaled problems, given one sigma0 for all coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np

import psajax
from psajax.tables import Row
from studies.report import ert_tables, erts_of
from studies.study import Study
from studies.trials import Trial

TARGET, SIGMA0, BUDGET = 1e-8, 1.0, 20_000  # the budget is per dimension
# Each takes the points in scaled units, and the same points rotated.
SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "sphere": lambda y, z: np.sum(y * y, axis=1),
    "rotated ellipsoid": lambda y, z: np.sum((z * np.logspace(0, 1, y.shape[1])) ** 2, axis=1),
    "rotated cigar": lambda y, z: z[:, 0] ** 2 + 1e4 * np.sum(z[:, 1:] ** 2, axis=1),
    "rotated discus": lambda y, z: 1e4 * z[:, 0] ** 2 + np.sum(z[:, 1:] ** 2, axis=1),
    "Rosenbrock": lambda y, z: np.sum(100 * ((y[:, :-1] + 1) ** 2 - y[:, 1:] - 1) ** 2 + y[:, :-1] ** 2, axis=1),
    "cone": lambda y, z: np.sqrt(np.sum(y * y, axis=1)),
}
# The shape, the dimension, and the decades that the scales span.
PROBLEMS = (
    *(("sphere", dim, decades) for dim, decades in ((4, 4), (10, 4), (30, 2), (30, 4), (60, 6))),
    *((shape, dim, 3) for shape in list(SHAPES)[1:] for dim in (8, 24)),
)


def run(trial: Trial) -> Row:
    random, budget = np.random.default_rng(trial.seed), BUDGET * trial.dim
    scales = random.permutation(np.logspace(0, trial.variant, trial.dim))
    rotation, x0 = np.linalg.qr(random.normal(size=(trial.dim, trial.dim)))[0], random.normal(size=trial.dim)

    def values(points: Any) -> Any:
        return SHAPES[trial.problem](y := np.asarray(points) * scales, y @ rotation)

    if trial.algorithm == "auto":
        options: Row = {"jit": False, "vectorized": True, "surrogate": False, "progress": False}
        result = psajax.minimize(values, x0, SIGMA0, seed=trial.seed, target=TARGET, max_evals=budget, **options)
        return {"evaluations": result.nfev, "solved": result.fun <= TARGET}
    import cma

    options = {"CMA_diagonal_decoding": 1, "ftarget": TARGET, "maxfevals": budget, "seed": trial.seed, "verbose": -9}
    es = cma.fmin2(None, x0, SIGMA0, options, parallel_objective=lambda x: list(values(x)), restarts=9)[1]
    return {"evaluations": es.countevals, "solved": es.result.fbest <= TARGET}


def main() -> None:
    study = Study("scales", __doc__)
    study.start()
    study.require("peers", "cma")
    wanted = [
        Trial(algorithm, shape, seed, dim=dim, variant=decades)
        for shape, dim, decades in PROBLEMS
        for algorithm in ("auto", "pycma")
        for seed in range(1, 11)
    ]
    records = study.run(wanted, run)
    erts = erts_of(records, "problem", "dim", "variant")
    labels = {key: dict(zip(("shape", "dim", "decades"), key, strict=True)) for key in erts}
    rows = [labels[key] | own | {"ratio": own["auto"] / own["pycma"]} for key, own in erts.items()]
    study.report(records, ert_tables(erts, labels), {"ert": rows})
