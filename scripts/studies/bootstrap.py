"""Time the global fits of the bootstrap sets in docs/examples/lynx_and_hares.py, beside SciPy. Keep the machine idle.

SciPy makes the same number of starts for every set: the fewest with which it solves as many sets as psajax.
"""

import runpy
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import psajax
from psajax.tables import Row
from studies.study import DOCS, Study
from studies.trials import Trial

_SOLVED = 1e-4  # a set is solved this far above the minimum next to the real data's fit, relatively
_MOST_STARTS = 500


class Descents:
    """SciPy's `least_squares` on the logarithms of the parameters, with JAX's Jacobian."""

    def __init__(self, model: dict[str, Any]) -> None:
        guess, unravel = ravel_pytree(model["guess"])

        def residuals(logs: Any, data: Any) -> Any:
            return jnp.ravel(model["residuals"](unravel(jnp.exp(logs)), data))

        self.start, began = np.log(guess), time.perf_counter()
        self._functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        jax.block_until_ready([function(self.start, np.log(model["pelts"])) for function in self._functions])
        self.compiling_seconds = time.perf_counter() - began

    def final_value(self, start: Any, data: Any) -> float:
        """Return the sum of squares at the end of one descent."""
        try:
            return float(2 * optimize.least_squares(self._functions[0], start, self._functions[1], args=(data,)).cost)
        except ValueError:  # the model's equations cannot be solved at the start
            return np.inf

    def until(self, share: float, sets: Any, targets: Any) -> tuple[int, float, float]:
        """Add starts until they solve this share of the sets. Return their number, their share and the seconds."""
        draw, solved, began = np.random.default_rng(0).normal, np.zeros(len(sets), bool), time.perf_counter()
        starts = 0
        while starts < _MOST_STARTS and solved.mean() < share:
            points = self.start + (starts > 0) * np.log(10) * draw(size=(len(sets), len(self.start)))
            solved |= np.array(list(map(self.final_value, points, sets))) <= targets
            starts += 1
        return starts, solved.mean(), self.compiling_seconds + time.perf_counter() - began


def run(trial: Trial) -> Row:
    model = runpy.run_path(str(DOCS / "examples" / "lynx_and_hares.py"))

    def fit(**keywords: Any) -> psajax.Result:
        start = model["guess"], model["decade"](model["guess"])
        return psajax.least_squares(model["residuals"], *start, log_scale=True, progress=False, **keywords)

    first = fit(args=(np.log(model["pelts"]),))
    sets, peer = model["resampled"](first, trial.runs), Descents(model)
    targets = (1 + _SOLVED) * np.array([peer.final_value(np.log(ravel_pytree(first.x)[0]), data) for data in sets])
    timings = {}
    for name in ("psajax, with compiling", "psajax, again"):
        began = time.perf_counter()
        result = fit(runs=trial.runs, run_args=(sets,), max_evals=trial.budget or None)
        seconds, share = time.perf_counter() - began, np.mean(result.fun <= targets)
        timings[name] = np.mean(result.restarts) + 1, share, seconds
    with np.errstate(all="ignore"):
        theirs = timings["SciPy, with compiling"] = peer.until(share, sets, targets)
    rows = [
        {"fits": name, "starts": starts, "solved, %": 100 * solved, "seconds": own, "over SciPy's": own / theirs[2]}
        for name, (starts, solved, own) in timings.items()
    ]
    return {"rows": rows}


def main() -> None:
    study = Study("bootstrap", __doc__, jobs=0, resumes=False)
    study.add_whole("--sets", 200, "bootstrap sets")
    study.add_whole("--max-evals", None, "psajax's budget for each set (default: it ends by itself)")
    flags = study.start()
    study.require("fits", "diffrax")
    jax.config.update("jax_enable_compilation_cache", False)
    records = study.run([Trial("psajax", "lynx and hares", budget=flags.max_evals or 0, runs=flags.sets)], run)
    rows = records[0]["rows"]
    study.report(records, {f"The time to fit {flags.sets} bootstrap sets from the first guess.": rows}, {"times": rows})
