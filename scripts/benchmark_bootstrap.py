"""The example's bootstrap sets, each fitted globally from the first guess, beside SciPy. Needs the `fits` extra.

Keep the machine idle. SciPy makes the same number of starts for every set: the fewest that solve as many as psajax.
"""

import runpy
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.typing import NDArray
from scipy import optimize

import psajax
from psajax import checks, tables
from psajax.cli import Parser

_EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "lynx_and_hares.py"
_SOLVED = 1e-4  # relative to the minimum next to the real data's fit
_MOST_STARTS = 500


class Descents:
    """SciPy's `least_squares` on the logarithms, with JAX's Jacobian."""

    def __init__(self, model: dict[str, Any]) -> None:
        guess, unravel = ravel_pytree(model["guess"])

        def residuals(logs: Any, data: Any) -> Any:
            return jnp.ravel(model["residuals"](unravel(jnp.exp(logs)), data))

        self.start, began = np.log(guess), time.perf_counter()
        self._functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        jax.block_until_ready([function(self.start, np.log(model["pelts"])) for function in self._functions])
        self.compiling_seconds = time.perf_counter() - began

    def end(self, start: NDArray[Any], data: NDArray[Any]) -> float:
        try:
            return float(2 * optimize.least_squares(self._functions[0], start, self._functions[1], args=(data,)).cost)
        except ValueError:  # the solve fails at the start
            return np.inf

    def until(self, share: float, sets: NDArray[Any], targets: NDArray[Any]) -> tuple[int, float, float]:
        """The starts for each set, the share that they solve, and the seconds."""
        draw, solved, began = np.random.default_rng(0).normal, np.zeros(len(sets), bool), time.perf_counter()
        starts = 0
        while starts < _MOST_STARTS and solved.mean() < share:
            points = self.start + (starts > 0) * np.log(10) * draw(size=(len(sets), len(self.start)))
            solved |= np.array(list(map(self.end, points, sets))) <= targets
            starts += 1
        return starts, solved.mean(), self.compiling_seconds + time.perf_counter() - began


def main() -> None:
    parser = Parser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--max-evals", type=int, help="of psajax for each set (default: it ends by itself)")
    flags = parser.parse_args()
    try:
        count = checks.whole("--sets", flags.sets)
        budget = None if flags.max_evals is None else checks.whole("--max-evals", flags.max_evals)
    except ValueError as error:
        parser.error(str(error))
    jax.config.update("jax_enable_compilation_cache", False)
    model = runpy.run_path(str(_EXAMPLE))

    def fit(**keywords: Any) -> psajax.Result:
        start = model["guess"], model["decade"](model["guess"])
        return psajax.least_squares(model["residuals"], *start, log_scale=True, progress=False, **keywords)

    first = fit(args=(np.log(model["pelts"]),))
    sets, peer = model["resampled"](first, count), Descents(model)
    targets = (1 + _SOLVED) * np.array([peer.end(np.log(ravel_pytree(first.x)[0]), data) for data in sets])
    rows = []
    for name in ("psajax, with compiling", "psajax, again"):
        began = time.perf_counter()
        result = fit(runs=count, run_args=(sets,), max_evals=budget)
        seconds, share = time.perf_counter() - began, np.mean(result.fun <= targets)
        rows.append({"": name, "starts": np.mean(result.restarts) + 1, "solved, %": 100 * share, "seconds": seconds})
    with np.errstate(all="ignore"):
        starts, share, seconds = peer.until(share, sets, targets)
    rows.append({"": "SciPy, with compiling", "starts": starts, "solved, %": 100 * share, "seconds": seconds})
    print(tables.table([row | {"over SciPy's": row["seconds"] / seconds} for row in rows], verbatim=True))


if __name__ == "__main__":
    main()
