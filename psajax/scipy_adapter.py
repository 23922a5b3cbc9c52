"""psajax as a custom method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from psajax.features.rules.written import KINDS, Written
from psajax.runtime.api import request_of
from psajax.runtime.job import solve
from psajax.solve.inputs.bounds import flat, suggested_sigma
from psajax.solve.inputs.methods import OPTIONS
from psajax.solve.inputs.space import Space
from psajax.solve.inputs.tree import Tree, as_point
from psajax.solve.request import KEYWORDS
from psajax.solve.results.result import Result


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: float | None = None,
    maxfev: float | None = None,
    disp: bool | None = None,
    sigma0: Any = None,
    **keywords: Any,
) -> Any:
    """Pass this as `method=`. `options` takes `sigma0`, `maxiter`, `maxfev`, `disp` and `psajax.minimize`'s keywords.

    `sigma0` defaults to a quarter of each finite range, and to 1 elsewhere. `tol` sets `xtol`.
    `maxiter` and `maxfev` are ceilings; `max_generations` and `max_evals` are budgets that "auto" spends.
    Derivatives are not used, and `jit` defaults to False. An `x0` outside the bounds is moved onto them.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    # SciPy may pass further arguments in a later version, and asks its methods to accept them.
    rules = [Written(kind, keywords[kind]) for kind in KINDS if callable(keywords.get(kind))]
    known = (*KEYWORDS, *OPTIONS, *(name for rule in rules for name in rule.parameters))
    unknown = {name: keywords.pop(name) for name in list(keywords) if name not in known}
    if given := [name for name, value in unknown.items() if value is not None]:
        warnings.warn(f"Unknown solver options: {', '.join(given)}", OptimizeWarning, stacklevel=3)
    x0, bounds = as_point(x0), list(bounds) if isinstance(bounds, Iterator) else bounds
    tree = Tree.of(x0)
    space = Space.of(tree, *flat(tree, bounds=bounds), np.dtype(float), keywords.get("integrality"))
    start = np.clip(tree.flatten("x0", x0), space.lower, space.upper)
    if sigma0 is None:
        sigma0 = tree.unflatten(np.nan_to_num(suggested_sigma(*space.cells(), start), posinf=1.0))

    def converted(result: Result) -> Any:
        fields = ("x", "fun", "mean", "nfev", "njev", "nit", "status", "success", "message", "feasible", "violation")
        return OptimizeResult({name: getattr(result, name) for name in fields}, maxcv=result.violation)

    def relay(result: Result) -> None:
        assert callback is not None
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=converted(result))
        else:
            callback(result.x)

    translated: dict[str, Any] = {
        "jit": False,
        "constraints": constraints,
        "max_generations": maxiter,
        "max_evals": maxfev,
        "xtol": tol,
        "progress": disp,
    }
    hook = None if callback is None else relay
    x0 = tree.unflatten(start)
    request = request_of(fun, x0, sigma0, args=args, bounds=bounds, callback=hook, **translated | keywords)
    has_ceilings = keywords.get("max_evals") is None and keywords.get("max_generations") is None
    return converted(solve(request.replace(has_ceilings=has_ceilings)))
