"""Badly scaled problems with one sigma0: "auto" beside pycma with diagonal decoding. Needs the `peers` extra."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from trial_log import records_of

import psajax
from psajax import tables
from psajax.bench.trials import ERT
from psajax.cli import Parser
from psajax.cli.output import output_folder
from psajax.tables import Row, grouped

TARGET, SIGMA0, BUDGET = 1e-8, 1.0, 20_000  # evaluations per dimension
Points = NDArray[np.float64]


def _spaced(n: int, decades: float) -> Points:
    return np.logspace(0, decades, n)


def _rosenbrock(y: Points) -> Points:
    return np.sum(100 * ((y[:, :-1] + 1) ** 2 - y[:, 1:] - 1) ** 2 + y[:, :-1] ** 2, axis=1)  # type: ignore[no-any-return]


# Of the points in scaled units, and the same rotated.
SHAPES: dict[str, Callable[[Points, Points], Points]] = {
    "sphere": lambda y, turned: np.sum(y * y, axis=1),
    "rotated ellipsoid": lambda y, turned: np.sum((turned * _spaced(y.shape[1], 1)) ** 2, axis=1),
    "rotated cigar": lambda y, turned: turned[:, 0] ** 2 + 1e4 * np.sum(turned[:, 1:] ** 2, axis=1),
    "rotated discus": lambda y, turned: 1e4 * turned[:, 0] ** 2 + np.sum(turned[:, 1:] ** 2, axis=1),
    "Rosenbrock": lambda y, turned: _rosenbrock(y),
    "cone": lambda y, turned: np.sqrt(np.sum(y * y, axis=1)),
}
PROBLEMS = (
    *(("sphere", dim, decades) for dim, decades in ((4, 4), (10, 4), (30, 2), (30, 4), (60, 6))),
    *((shape, dim, 3) for shape in list(SHAPES)[1:] for dim in (8, 24)),
)


class Trial(NamedTuple):
    algorithm: str
    shape: str
    dim: int
    decades: int
    seed: int


def run(trial: Trial) -> Row:
    random = np.random.default_rng(trial.seed)
    scales = random.permutation(_spaced(trial.dim, trial.decades))
    turn, x0 = np.linalg.qr(random.normal(size=(trial.dim, trial.dim)))[0], random.normal(size=trial.dim)

    def values(points: Any) -> Points:
        return SHAPES[trial.shape](y := np.asarray(points) * scales, y @ turn)

    budget = BUDGET * trial.dim
    if trial.algorithm == "auto":
        how: dict[str, Any] = {"jit": False, "vectorized": True, "surrogate": False, "progress": False}
        result = psajax.minimize(values, x0, SIGMA0, seed=trial.seed, target=TARGET, max_evals=budget, **how)
        best, evaluations = result.fun, result.nfev
    else:
        import cma

        options = {
            "CMA_diagonal_decoding": 1,
            "ftarget": TARGET,
            "maxfevals": budget,
            "seed": trial.seed,
            "verbose": -9,
        }
        es = cma.fmin2(None, x0, SIGMA0, options, parallel_objective=lambda x: list(values(x)), restarts=9)[1]
        best, evaluations = es.result.fbest, es.countevals
    return trial._asdict() | {"evaluations": int(evaluations), "solved": bool(best <= TARGET)}


def summary(records: list[Row]) -> list[Row]:
    rows = []
    for (shape, dim, decades), trials in grouped(records, "shape", "dim", "decades").items():
        erts = {
            algorithm: float(ERT.of(*(np.array([each[name] for each in own]) for name in ("evaluations", "solved"))))
            for (algorithm,), own in grouped(trials, "algorithm").items()
        }
        rows.append({"shape": shape, "dim": dim, "decades": decades} | erts | {"ratio": erts["auto"] / erts["pycma"]})
    return rows


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--out", default="results/scales", metavar="DIR")
    try:
        folder = output_folder(parser.parse_args().out)
    except ValueError as error:
        parser.error(str(error))
    if not importlib.util.find_spec("cma"):
        parser.error('cma is missing: pip install ".[peers]"')
    wanted = [
        Trial(name, *problem, seed) for problem in PROBLEMS for name in ("auto", "pycma") for seed in range(1, 11)
    ]
    tables.write_csv(folder / "ert.csv", rows := summary(records_of(wanted, run, folder, 2)))
    print(tables.table(rows))
    print(f"\nGeometric mean of the ratios: {np.exp(np.mean(np.log([row['ratio'] for row in rows]))):.2f}")


if __name__ == "__main__":
    main()
