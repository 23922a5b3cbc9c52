"""Run seeded cases from the cross product of minimize's settings. Each must end, in time, with a sound result."""

import argparse
import faulthandler
import functools
import random
import time
from typing import Any

import jax
import numpy as np

import psajax

CHOICES: dict[str, tuple[Any, ...]] = {
    "dim": (1, 2, 3, 5, 10, 17, 21, 30, 50, 100),
    "runs": (None, 1, 2, 7, 33, 50, 64, 130),
    "method": ("auto", "psa", "reformulated", "cma", "staged"),
    "factorization": ("cholesky", "symmetric", "diagonal", "low_rank"),
    "max_popsize": (None, None, 21),
    "dtype": ("float32", "float64"),
    "history": (False, True),
    "bounds": (None, (-5, 5)),
    "surrogate": (False, False, True),
    "constraints": (None, None, "with gradients", "black box"),
    "integers": (False, False, True),
    "own_rules": (False, True),
    "own_starts": (False, True),
    "milestones": (None, (1e9, 10.0, -1.0)),
    "descents": (None, None, "gradients", "residuals", "residuals alone"),
}
LARGEST_WITH_SURROGATE = 40
GENERATIONS = 12
SECONDS_A_CASE = 240


def cases(count: int, seed: int) -> list[dict[str, Any]]:
    """Draw cases. Each setting goes through its values in a shuffled order, so that a few cases cover many."""
    draw = random.Random(seed)
    columns = [[v for _ in range(count) for v in draw.sample(values, len(values))] for values in CHOICES.values()]
    drawn = [{name: column[i] for name, column in zip(CHOICES, columns, strict=True)} for i in range(count)]
    for case in drawn:
        case["surrogate"] &= case["dim"] <= LARGEST_WITH_SURROGATE and not case["constraints"]
        if case["method"] == "cma" or case["max_popsize"] is None:
            del case["max_popsize"]
        if case["method"] != "auto" or case["constraints"] or case["surrogate"]:
            case["descents"] = case["descents"] and "residuals"
    return drawn


def _excess(x: Any) -> Any:
    return 1 - x[..., -1]


PROBLEMS: dict[str | None, dict[str, Any]] = {
    None: {"fun": psajax.functions.sphere},
    "with gradients": {"fun": psajax.functions.sphere, "constraints": _excess},
    "black box": {"fun": lambda x: (psajax.functions.sphere(x), _excess(x)), "constraints": True},
}


def _residuals(fun: Any) -> Any:
    """Return `fun` with the sphere's residuals in place of its value."""
    return lambda x: (x, *fun(x)[1:]) if isinstance(fun(x), tuple) else x


def _search(descents: str | None, fun: Any, **settings: Any) -> psajax.Result:
    if descents in (None, "gradients"):
        return psajax.minimize(fun, gradients=bool(descents), **settings)
    return psajax.least_squares(_residuals(fun), gradients=None if descents == "residuals" else False, **settings)


def _gentle_correction(step: psajax.Step, power: float = 0.5) -> Any:
    return step.ratio**power


def _gentle_population(step: psajax.Step) -> Any:
    return (step.size + step.wanted) / 2


def _own_settings(settings: dict[str, Any], rules: bool, starts: bool) -> dict[str, Any]:
    own: dict[str, Any] = {}
    if rules:
        own["correction"] = _gentle_correction
        own["population"] = None if settings["method"] == "cma" else _gentle_population
    if starts and settings["runs"]:
        scales = np.linspace(0.8, 1, settings["runs"])
        own |= {"x0": psajax.per_run(np.outer(scales, settings["x0"])), "sigma0": psajax.per_run(scales)}
    return own


def _agree_with_milestones(result: psajax.Result, milestones: Any) -> bool:
    was_reached = np.asarray(result.reached_at) <= np.asarray(result.nfev)[..., None]
    return np.array_equal(was_reached, np.asarray(result.fun)[..., None] <= np.asarray(milestones))


def faults(
    dim: int,
    constraints: str | None = None,
    integers: bool = False,
    own_rules: bool = False,
    own_starts: bool = False,
    descents: str | None = None,
    **settings: Any,
) -> list[str]:
    """Run one case, also stopped and resumed, and return what is wrong with its result."""
    x0, whole, least = np.full(dim, 3.0), (np.arange(dim) % 2 == 1) & integers, 1.0 if constraints else 0.0
    settings |= PROBLEMS[constraints] | {"x0": x0, "sigma0": 1, "integrality": whole}
    settings |= _own_settings(settings, own_rules, own_starts)
    milestones = settings.get("milestones")
    search = functools.partial(_search, descents, **settings)
    result = search(max_generations=GENERATIONS)
    resumed = search(max_generations=GENERATIONS, resume=search(max_generations=GENERATIONS // 2))
    numbers = [result.x, result.fun, result.mean, result.sigma, result.spread]
    numbers += [result.history[name] for name in ("best_f", "mean", "axes")] if result.history else []
    checks = {
        "a number is not finite": all(np.isfinite(each).all() for each in numbers),
        "fun is not the value at x": np.allclose(result.fun, np.sum(result.x**2, axis=-1), rtol=1e-4),
        "no progress": np.median(result.fun) < np.sum(x0**2) or (descents == "residuals alone" and dim >= GENERATIONS),
        "it ended early": np.all(result.nit == GENERATIONS),
        "success far from the optimum": not np.any(result.success & (result.fun > least + 1e-6)),
        "x is infeasible": not constraints or np.all(result.feasible & (_excess(result.x) <= 0)),
        "an integer is not whole": np.all(result.x[..., whole] % 1 == 0),
        "resuming gives another result": np.array_equal(resumed.mean, result.mean),
        "the milestones disagree with fun": not milestones or _agree_with_milestones(result, milestones),
        "the history is missing": bool(result.history) == settings["history"],
    }
    return [fault for fault, holds in checks.items() if not holds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    failed = 0
    for number, case in enumerate(cases(flags.cases, flags.seed)):
        print(number, case, end=" ", flush=True)
        faulthandler.dump_traceback_later(SECONDS_A_CASE, exit=True)
        start = time.monotonic()
        found = faults(**case)
        failed += bool(found)
        print(f"{time.monotonic() - start:.1f} s", *found, flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"JAX {jax.__version__}: {flags.cases - failed} passed, {failed} failed")
    raise SystemExit(int(failed > 0))
