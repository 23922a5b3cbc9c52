"""This module hashes each argument that a resumed search must share with the saved one.

Budgets and the target may change, and so are left out.
"""

from typing import Any

from psajax.features.restarts.state import has_restarts
from psajax.features.rules import recognition
from psajax.runtime.saved.digest import digest, digest_of_arguments
from psajax.runtime.saved.fingerprint import fingerprint
from psajax.solve.inputs import descents, seeds
from psajax.solve.problem import Problem

FUNCTION_NAME, FINGERPRINT, MISSING_DATA = "fun name", "fun fingerprint", "missing data"


def of_function(problem: Problem) -> dict[str, str]:
    """Return what is known of the function without calling it. A difference here proves nothing by itself."""
    request = problem.request
    if request.fun is None:
        return {}
    return {
        FUNCTION_NAME: getattr(request.fun, "__qualname__", type(request.fun).__qualname__),
        FINGERPRINT: fingerprint(request.fun, request.constraints, request.equalities),
    }


def of_problem(problem: Problem) -> dict[str, str]:
    """Return the digests by the names that an error gives them. Files hold them, so they are part of the format."""
    request, structure, params, grid = problem.request, problem.structure, problem.params, problem.grid
    space, beginning, cells = problem.space, problem.beginning, slice(None, None, grid.seeds)
    rates = [params.rule[cells], params.alpha[cells], params.beta[cells]]
    kappa = "schedule" if structure.schedule is not None else params.kappa[cells]
    settings = (structure.min_popsize, structure.max_popsize, structure.factorization, structure.active)
    parts: dict[str, Any] = {
        "method": (request.method, has_restarts(structure)),  # type: ignore[arg-type]
        "dtype": problem.dtype.name,
        "runs or grid": (grid.shape, grid.labels),
        # Random starts follow from the seed, and their last digits from JAX's version.
        "x0": (space.tree.paths(), space.tree.shapes, beginning.means if problem.random_start is None else None),
        "sigma0 or cov0": (beginning.given_sigma, beginning.cov),
        "inject": beginning.injected,
        **{feature.name: numbers for feature, numbers in beginning.features.items()},
        **({} if request.seed is None else {"seed": seeds.seed_words(request.seed)}),
        "lower or upper": (space.lower, space.upper),
        "options": (settings, rates, kappa, params.significance[cells]),
        "maximize or noisy": (bool(request.maximize), request.noisy),
    }
    masks = {"integrality": space.whole, "log_scale": space.on_log_scale}
    parts |= {name: mask for name, mask in masks.items() if mask.any()}
    found = {name: digest(part) for name, part in parts.items()} | problem.choices.identity(request.method)
    if (arguments := digest_of_arguments((grid.values.get("args", request.args), request.run_args))) is not None:
        found["args or run_args"] = arguments
    if problem.walker is not None:
        found[descents.NAME] = descents.described(problem.walker)
    if problem.omitted is not None:
        found[MISSING_DATA] = "omitted"
    return found | recognition.identity(structure, params, request.devices[0])
