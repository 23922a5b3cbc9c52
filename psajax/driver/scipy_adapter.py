"""psajax as a custom method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from psajax.driver.api import minimize
from psajax.driver.result import Result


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
    maxiter: int | None = None,
    maxfev: int | None = None,
    disp: bool | None = None,
    sigma0: Any = None,
    **keywords: Any,
) -> Any:
    """Pass this as `method=`. `options` takes `sigma0`, `maxiter`, `maxfev`, `disp` and `psajax.minimize`'s keywords.

    `sigma0` defaults to a quarter of each finite range, and to 1 elsewhere. `tol` sets `xtol`.
    Derivatives are not used, and `jit` defaults to False.
    """
    from scipy.optimize import Bounds, OptimizeResult

    if constraints:
        raise ValueError("constraints are not supported, only bounds; add a penalty to fun")
    lower, upper = np.full(np.shape(x0), -np.inf), np.full(np.shape(x0), np.inf)
    if isinstance(bounds, Bounds):
        lower, upper = (np.ravel(side)[0] + 0 * x0 if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub))
    elif bounds is not None:
        lower = np.array([-np.inf if low is None else low for low, _ in bounds], float)
        upper = np.array([np.inf if high is None else high for _, high in bounds], float)
    if sigma0 is None:
        sigma0 = np.where(np.isfinite(upper - lower) & (upper > lower), (upper - lower) / 4, 1.0)

    def converted(result: Result) -> Any:
        fields = ("x", "fun", "mean", "nfev", "nit", "status", "success", "message")
        return OptimizeResult({name: getattr(result, name) for name in fields})

    def relay(result: Result) -> None:
        assert callback is not None
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            callback(intermediate_result=converted(result))
        else:
            callback(result.x)

    translated: dict[str, Any] = {
        "jit": False,
        "max_generations": maxiter,
        "max_evals": maxfev,
        "xtol": tol,
        "progress": disp,
    }
    hook = None if callback is None else relay
    return converted(
        minimize(fun, x0, sigma0, args=args, lower=lower, upper=upper, callback=hook, **translated | keywords)
    )
