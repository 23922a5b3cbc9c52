"""This module lets `scipy.optimize.minimize` use psajax as a custom method."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from psajax.features.rules.written import KINDS, UserRule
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
    """Run psajax from `scipy.optimize.minimize`, to which you pass this function as `method=`.

    SciPy calls this function itself. Give `sigma0`, `maxiter`, `maxfev`, `disp` and further keywords in its `options`.

    Args:
        fun: The objective, which may be any Python function, since `jit` defaults to False here.
        x0: The start. A point outside the bounds is moved onto them.
        args: Further arguments of `fun`.
        jac: Ignored, since the search uses no derivatives.
        hess: Ignored.
        hessp: Ignored.
        bounds: SciPy's `Bounds`, or a pair `(low, high)` for each coordinate.
        constraints: SciPy's constraints, in any form that `psajax.minimize` takes.
        callback: A function that is called after each generation with the best point. If its only parameter is named
            `intermediate_result`, it gets an `OptimizeResult` instead.
        tol: The option `xtol` of `psajax.minimize`.
        maxiter: A ceiling on the generations. The run ends as one without a budget would, or at the ceiling if that
            comes first. For a budget that "auto" spends on restarts, pass `max_generations` instead.
        maxfev: A ceiling on the evaluations, in the same sense. For a budget, pass `max_evals` instead.
        disp: Whether to show a progress bar.
        sigma0: The first step size. The default is a quarter of each finite range, and 1 for the other coordinates.
        **keywords: Any other keyword of `psajax.minimize`. An unknown one gets SciPy's `OptimizeWarning`.

    Returns:
        SciPy's `OptimizeResult`. It has the fields `x`, `fun`, `mean`, `nfev`, `njev`, `nit`, `status`, `success`,
        `message`, `feasible` and `violation` of a `Result`, and `maxcv`, which is SciPy's name for `violation`.

    Example:
        >>> import numpy as np
        >>> import scipy.optimize
        >>> import psajax
        >>> found = scipy.optimize.minimize(
        ...     lambda x: np.sum((x - 1) ** 2), [3.0, 4.0], method=psajax.scipy_method, options={"method": "cma"}
        ... )
        >>> found.x.round(2).tolist()
        [1.0, 1.0]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    # SciPy may pass further arguments in a later version, and asks its methods to accept them.
    rules = [UserRule(kind, keywords[kind]) for kind in KINDS if callable(keywords.get(kind))]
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
        """Call the caller's callback in whichever of SciPy's two conventions its signature asks for."""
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
