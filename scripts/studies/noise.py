"""Measure the error of `result.mean` against the budget, under additive noise of deviation 1 in five dimensions."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import psajax
from psajax.functions import rastrigin, sphere
from psajax.tables import Row
from studies.study import Study
from studies.trials import Trial

DIM, RUNS, BUDGETS = 5, 15, (300, 1000, 3000, 10_000, 30_000, 100_000, 300_000)
FUNCTIONS = {"sphere": sphere, "rastrigin": rastrigin}
METHODS = {"auto": "auto", "psa": "psa", "cma": "cma (fixed population)"}


def run(trial: Trial) -> Row:
    """Return the values without noise at the means, as `[budgets, runs]`. Each budget resumes the one before."""
    function, result, errors = FUNCTIONS[trial.problem], None, []

    def noisy(x: Any, key: Any) -> Any:
        return function(x) + jax.random.normal(key)

    for budget in BUDGETS:
        start = np.full(DIM, 3), 2
        result = psajax.minimize(noisy, *start, trial.algorithm, RUNS, max_evals=budget, noisy=True, resume=result)
        errors.append(jax.vmap(function)(result.mean))
    return {"errors": errors}


def main() -> None:
    study = Study("noise", __doc__, jobs=0)
    study.start()
    jax.config.update("jax_enable_x64", True)
    records = study.run((Trial(method, name) for name in FUNCTIONS for method in METHODS), run)

    figure, rows = Figure(figsize=(9, 3.6), layout="constrained"), []
    figure.suptitle(f"Additive noise of deviation 1, n = {DIM}: median and quartiles of {RUNS} runs")
    axes = dict(zip(FUNCTIONS, figure.subplots(1, 2), strict=True))
    for record in records:
        name, method = record["problem"], record["algorithm"]
        low, median, high = np.quantile(record["errors"], [0.25, 0.5, 0.75], axis=1, method="nearest")
        (line,) = (ax := axes[name]).plot(BUDGETS, median, label=METHODS[method], marker=".")
        ax.fill_between(BUDGETS, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        ax.set(title=name, xscale="log", yscale="log", xlabel="budget", ylabel="true f at result.mean")
        rows.append({"function": name, "method": method} | dict(zip(map("{:,}".format, BUDGETS), median, strict=True)))
    ax.legend()
    study.report(records, {"The median error after each budget.": rows}, {"noise": rows}, plot=("noise", figure))
