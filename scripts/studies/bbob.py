"""Measure expected running times on IOHexperimenter's BBOB suite, or on the noisy suite as pycma ships it."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import psajax
from psajax.bench import Report, published
from psajax.bench.problems import NOISELESS, NOISY
from psajax.bench.trials import TARGETS, Cell, Trials
from psajax.tables import Row, grouped
from studies.ablations import ABLATIONS
from studies.report import geometric_mean
from studies.study import Study, installed
from studies.trials import Counter, Trial

START, SIGMA = 4.0, 2.0  # uniform starts lie within ±START
GROUPS = {"f15 to f23": range(15, 24), "f1, f8, f10": (1, 8, 10)}
_PUBLISHED_AS = {"psa": "PSA-CMA-ES", "staged": "PSA-CMA-ESwRS"}

Objective = Callable[[Any], Any]


def _seed(trial: Trial) -> int:
    return int((trial.problem * 1000 + trial.dim) * 1000 + trial.seed)


def _load(trial: Trial) -> tuple[Objective, float]:
    """Return a function from points to their values with noise and without, and the optimal value."""
    if trial.problem in NOISY:
        from cma import bbobbenchmarks

        np.random.seed(_seed(trial))
        noisy, optimum = bbobbenchmarks.instantiate(trial.problem, trial.seed)
        return lambda x: tuple(map(np.ravel, noisy._evalfull(x))), optimum
    import ioh

    problem = ioh.get_problem(trial.problem, trial.seed, trial.dim, ioh.ProblemClass.BBOB)
    return lambda x: (values := problem(x.tolist()), values), problem.optimum.y


def _psajax(trial: Trial, many: Objective, x0: Any = None, vectorized: bool = True, **options: Any) -> None:
    fun, x0 = many if vectorized else lambda x: many(x[None])[0], np.zeros(trial.dim) if x0 is None else x0
    options |= {"max_evals": trial.budget, "seed": _seed(trial), "progress": False}
    psajax.minimize(fun, x0, SIGMA, jit=False, vectorized=vectorized, **options)


def _from_anywhere(trial: Trial, many: Objective, **options: Any) -> None:
    """Run psajax with every search starting at a new uniform point, as in the published runs."""
    _psajax(trial, many, lambda key: jax.random.uniform(key, (trial.dim,), minval=-START, maxval=START), **options)


def _bipop(trial: Trial, many: Objective) -> None:
    """Run modcma's C++ BIPOP-CMA-ES with the active update. Its restarts are uniform in the start region."""
    from modcma import c_maes

    c_maes.utils.set_seed(_seed(trial))
    modules = c_maes.parameters.Modules()
    modules.active = True
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.center_placement = c_maes.options.CenterPlacement.UNIFORM
    modules.bound_correction = c_maes.options.CorrectionMethod.NONE
    edge, target = np.full(trial.dim, START), _load(trial)[1] + TARGETS[-1]
    start = {"x0": np.random.default_rng(_seed(trial)).uniform(-edge, edge), "sigma0": SIGMA, "lb": -edge, "ub": edge}
    settings = c_maes.Settings(trial.dim, modules, target=target, budget=trial.budget, **start)
    c_maes.ModularCMAES(settings).run(lambda x: many(x[None])[0])


ALGORITHMS: dict[str, Callable[[Trial, Objective], None]] = {
    "auto": functools.partial(_psajax, vectorized=False),
    "no-surrogate": _psajax,
    "psa": functools.partial(_from_anywhere, method="psa", restarts=True),
    "staged": functools.partial(_from_anywhere, method="staged"),
    "bipop": _bipop,
    **{name: functools.partial(_psajax, **options) for name, options in ABLATIONS.items()},
}


def run(trial: Trial) -> Row:
    """Run a trial. The optimiser sees the values with noise, and those without decide the hits."""
    values, optimum = _load(trial)
    counter = Counter(list(optimum + TARGETS))
    counted = counter.wrap(values, operator.itemgetter(1))
    with counter.until_over():
        ALGORITHMS[trial.algorithm](trial, lambda x: list(counted(x)[0]))
    return {"evaluations": counter.spent, "hits": counter.hits}


def summarize(records: Sequence[Row]) -> tuple[Report, list[Row]]:
    """Return the records as a report of `psajax.bench`, and a row for each dimension, function and algorithm."""
    cells = {
        Cell(algorithm, function, dim): Trials(
            np.array([record["hits"] + [np.inf] * (len(TARGETS) - len(record["hits"])) for record in own], float),
            np.array([record["evaluations"] for record in own]),
            own[0]["budget"],
        )
        for (dim, function, algorithm), own in sorted(grouped(records, "dim", "problem", "algorithm").items())
    }
    report, rows = Report(cells, TARGETS), []
    for cell, own in cells.items():
        ert, known = report.ert(*cell), published.table().get(cell[1:], {})
        row: Row = {"dim": cell.dim, "function": cell.function, "algorithm": cell.algorithm, "budget": own.budget}
        row |= {"trials": ert.runs, "solved": ert.solved, "ert": float(ert), "low": ert.low, "high": ert.high}
        peers = {"bipop": "BIPOP-CMA-ES", "lq": "lq-CMA-ES", "same": _PUBLISHED_AS.get(cell.algorithm, "")}
        rows.append(row | {f"published_{name}": known.get(peer) for name, peer in peers.items()})
    return report, rows


def _over_published(summary: Sequence[Row]) -> list[Row]:
    """Return geometric means of the ERT over a published one. A group has a mean only if all of it was run."""

    def mean(cells: Sequence[Row], peer: str = "published_bipop") -> float:
        return geometric_mean(cell["ert"] / cell[peer] for cell in cells if cell[peer] and cell["solved"])

    rows: list[Row] = []
    for (dim, algorithm), cells in grouped(summary, "dim", "algorithm").items():
        row: Row = {"dim": dim, "algorithm": algorithm, "all": mean(cells)}
        for name, functions in GROUPS.items():
            members = [cell for cell in cells if cell["function"] in functions]
            row[name] = mean(members) if len(members) == len(functions) else None
        missed = ", ".join(f"f{cell['function']}" for cell in cells if cell["published_bipop"] and not cell["solved"])
        rows.append(row | {"all, over lq-CMA-ES": mean(cells, "published_lq"), "left out, unsolved": missed or None})
    return [row for row in rows if row["all"] > 0]


def _part(algorithms: list[str], functions: list[int]) -> str:
    """Return which of the docs' tables these trials are for."""
    if set(algorithms) & set(ABLATIONS):
        return "ablations"
    if set(functions) <= set(NOISY):
        return "noisy-surrogate" if algorithms == ["auto"] else "noisy"
    return "psa" if algorithms == ["psa"] else ""


def main() -> None:
    study = Study("bbob", __doc__)
    meaning = "any of auto, no-surrogate, psa, staged, bipop, ablations, or single ablations"
    study.add_choices("--algorithms", ALGORITHMS, ["auto", "bipop"], meaning, {"ablations": ABLATIONS})
    study.add_choices("--functions", [*NOISELESS, *NOISY], NOISELESS, "1 to 24, or the noisy 101 to 130")
    study.add_whole("--dims", [2, 5, 10], "dimensions", least=2, nargs="+")
    study.add_range("--instances", (1, 15), "of each function")
    study.add_whole("--budget", 200_000, "evaluations per dimension", least=10)
    flags = study.start()
    study.require("bbob,peers", *("cma" if function in NOISY else "ioh" for function in flags.functions))
    if "bipop" in flags.algorithms and not installed("modcma"):
        study.error("bipop needs modcma 1.2, which runs on Python 3.11 and 3.12; or pass --algorithms auto")

    cases = itertools.product(flags.dims, flags.algorithms, flags.functions, flags.instances)
    records = study.run((Trial(name, f, seed, flags.budget * dim, dim) for dim, name, f, seed in cases), run)
    report, summary = summarize(records)
    tables = {
        "The ERT over BIPOP's published ERT, as geometric means where both solve.": _over_published(summary),
        "The ERT to 1e-7, with the ends of its 95 % interval and the published ERTs.": summary,
    }
    study.report(
        records, tables, {"ert": summary}, _part(flags.algorithms, flags.functions), ("ecdf", report.plot(Figure()))
    )
