"""`minimize` and `sweep`."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from psajax import checks
from psajax.features.constraints.spelling import TOLERANCE
from psajax.features.descents.squares import SumOfSquares
from psajax.features.objectives import Part, checked_noisy
from psajax.kernels.draws import Noisy
from psajax.runtime.context import callers_mesh, devices_for
from psajax.runtime.job import solve
from psajax.solve.fits.missing import POLICIES
from psajax.solve.inputs.per_run import PerRun
from psajax.solve.request import Request
from psajax.solve.results.result import Result


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    sigma0: Any = None,
    method: str = "auto",
    runs: int | None = None,
    seed: int | Array | None = 0,
    args: Any = (),
    lower: Any = None,
    upper: Any = None,
    max_evals: float | PerRun | None = None,
    max_generations: int | None = None,
    target: float | PerRun | None = None,
    jit: bool = True,
    vectorized: bool = False,
    maximize: bool = False,
    history: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    bounds: Any = None,
    cov0: ArrayLike | None = None,
    inject: Any = None,
    resume: Result | None = None,
    run_args: Any = (),
    noisy: Noisy = False,
    workers: Any = None,
    callback: Callable[[Result], Any] | None = None,
    max_time: float | None = None,
    polish: Any = None,
    polish_steps: int = 200,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    surrogate: bool | None = None,
    constraints: Any = None,
    equalities: Any = None,
    constraint_tol: float = TOLERANCE,
    integrality: Any = None,
    milestones: Any = None,
    log_scale: Any = None,
    gradients: bool | None = False,
    has_aux: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args)`, which maps one point to a number.

    It works inside `jit`, `vmap`, `scan` and `shard_map`, without the options that need Python while it runs.
    Under `grad` and `jvp`, `result.x` and `result.fun` have the derivatives of the minimum that was found.

    Args:
        fun: a JAX function, or any Python function with `jit=False`.
        x0: an array, a pytree such as an Equinox or NNX module, or `key -> x0` for random starts and restarts.
        sigma0: about how far the optimum may be from `x0`: one number, or one per leaf or coordinate.
            None takes a quarter of each range, if all are finite.
        method: "auto", "psa", "reformulated", "cma" or "staged".
        runs: independent runs, as a leading axis on every field of the result. See also `per_run`.
        seed: an int, a JAX key, or None for a new one in every call.
        args: further arguments of `fun`. Arrays and floats are data: new values compile nothing.
        lower: like `sigma0`; None or infinity leaves a side open.
        upper: likewise. Where it equals `lower`, the coordinate is held.
        max_evals: per run; never exceeded.
        max_generations: per run.
        target: stop a run at this value. Under noise the values around `result.mean` must meet it on average.
        jit: False calls `fun` on NumPy arrays, live candidates only, in float64.
        vectorized: `fun` maps `[k, ...]` points to `[k]` values.
        maximize: maximise instead.
        history: keep every generation's diagnostics in `result.history`.
        checkpoint: a file that is saved as the search goes, and from which the same call resumes.
        bounds: in place of `lower` and `upper`: SciPy's `Bounds`, or `(low, high)` for all or each coordinate.
        cov0: the first covariance is `diag(sigma0) cov0 diag(sigma0)`.
        inject: known points, evaluated among the first candidates.
        resume: a result of the same call to go on from. Budgets count what it has spent.
        run_args: arguments after `args` that have a leading axis of `runs`.
        noisy: call `fun(x, key, *args)`, with a new key for each evaluation; if "paired", for each two opposite
            candidates; if "shared", for each generation.
        workers: with `jit=False`, a number of threads (-1: one a core), an executor, a pool, or a function like `map`.
        callback: gets the result so far after each generation; returning the boolean True stops the search.
        max_time: seconds, checked between generations.
        polish: an optax optimiser that refines the best point. Its evaluations are not in `nfev`.
        polish_steps: how many steps it takes.
        dtype: float32 or float64, whatever JAX's setting.
        progress: show a bar; by default only for long work at a terminal.
        surrogate: let a model of `fun` rank most candidates, which spares evaluations and costs time of its own.
            By default "auto" does so if `jit=False` calls `fun` one point at a time, in up to 20 dimensions,
            with neither constraints nor integers.
        constraints: a function like `fun` whose values must all be at most 0; SciPy's `LinearConstraint`,
            `NonlinearConstraint` or dict; or a list of those. True says that `fun` returns `(value, constraints)`.
        equalities: a function, a list or True, for values that must all be 0. `fun` returns them last.
        constraint_tol: by how much an equality may miss.
        integrality: booleans like `sigma0`: the coordinates that take only whole numbers.
        milestones: values of `fun`; `result.reached_at` then has the evaluation that first reached each.
        log_scale: booleans like `sigma0`: positive coordinates whose order of magnitude is unknown. Their logarithms
            are searched, and `x0 + sigma0` lies one deviation above `x0`.
        gradients: let "auto" also descend along JAX's derivatives, for as long as that pays.
        has_aux: `fun` returns `(value, aux)`, and `result.aux` is that second part at `result.x`.
        **options: `kappa`, `significance`, `alpha`, `beta`, `correction`, `population`, `popsize`, `max_popsize`,
            `factorization`, `active`, `restarts`, `xtol` and `ftol`. `correction` and `population` may be functions
            of a `Step`, whose keyword parameters are then options too.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [3.0, 4.0], 1.0, target=1e-8)
    >>> result.success, result.x.round(2).tolist()
    (True, [1.0, 1.0])
    """
    return solve(_request(**locals()))


def _request(fun: Any, noisy: Any, has_aux: Any, **arguments: Any) -> Request:
    """Return the request for these arguments of `minimize`, on the devices and the mesh that are set now."""
    if not isinstance(has_aux, bool | np.bool_):
        raise TypeError(f"has_aux must be True or False, not {has_aux!r:.80}")
    fun, aux = (Part(fun, 0), Part(fun, 1)) if has_aux and callable(fun) else (fun, None)
    if isinstance(arguments["bounds"], Iterator):  # it may be read more than once
        arguments["bounds"] = list(arguments["bounds"])
    mesh, devices = callers_mesh(), devices_for(on_host=not arguments["jit"])
    return Request(
        fun, noisy=checked_noisy(noisy), has_aux=bool(has_aux), aux=aux, mesh=mesh, devices=devices, **arguments
    )


_SIGNATURE = inspect.signature(minimize)


def request_of(*arguments: Any, **keywords: Any) -> Request:
    """Return what `minimize` would be asked by this call."""
    bound = _SIGNATURE.bind(*arguments, **keywords)
    bound.apply_defaults()
    return _request(**bound.arguments)


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    sigma0: Any = None,
    method: str = "auto",
    runs: int | None = None,
    *,
    absolute_sigma: bool = False,
    gradients: bool | None = None,
    nan_policy: str = "raise",
    **keywords: Any,
) -> Result:
    """Minimise the sum of the squares of `residuals(x, *args)`, globally. It takes all of `minimize`'s keywords.

    The result also has `residuals`, `covariance` and `stderr`. The calls that give those are not in `nfev`.
    It computes in float64, unless it is traced or `dtype` says otherwise.
    `bounds` may also be SciPy's `(lower, upper)`.

    Args:
        residuals: it returns an array or a pytree, real or complex.
            Divide each by its uncertainty, if those differ.
        absolute_sigma: those uncertainties are right as they are. Otherwise the scatter of the fit scales them.
        gradients: None differentiates if JAX can, and otherwise models the residuals from points that it evaluates.
        nan_policy: "raise" names a residual that is NaN at every point, and "omit" leaves it out as missing data.
            Masked values are always left out.

    >>> import jax.numpy as jnp
    >>> t, y = jnp.arange(5.0), jnp.array([5.1, 3.0, 1.9, 1.1, 0.7])
    >>> result = least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [1.0, 1.0], 1.0)
    >>> result.success, [f"{x:.2f} ± {error:.2f}" for x, error in zip(result.x, result.stderr)]
    (True, ['5.08 ± 0.05', '0.50 ± 0.01'])
    """
    if not callable(residuals):
        raise TypeError(f"residuals must be a function, not a {type(residuals).__name__}")
    if keywords.get("maximize"):
        raise ValueError("maximize does not go with least_squares; drop it, or use minimize")
    if not isinstance(absolute_sigma, bool | np.bool_):
        raise TypeError("absolute_sigma must be True or False; to weigh the data, divide each residual by its error")
    given = (keywords.get(name) for name in ("constraints", "equalities"))
    returns_more = any(rule is True for each in given for rule in (each if isinstance(each, list | tuple) else [each]))
    request = request_of(residuals, x0, sigma0, method, runs, gradients=gradients, **keywords)
    fun = SumOfSquares(request.fun, bool(request.vectorized), returns_more)
    nan_policy = checks.one_of("nan_policy", nan_policy, POLICIES)
    return solve(request.replace(fun=fun, absolute_sigma=bool(absolute_sigma), nan_policy=nan_policy))


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    sigma0: Any = None,
    grid: Mapping[str, Sequence[Any] | ArrayLike] | None = None,
    runs: int | None = None,
    method: str = "reformulated",
    **keywords: Any,
) -> Result:
    """`minimize` for every combination in `grid`. It takes all its keywords.

    The grid's keys are among its options, the parameters of your rules, `method`, `sigma0`, `args`, `target`,
    `max_evals` and `surrogate`. Cells that differ only in numbers and rules run as one batch.
    Every field of the result has the grid's axes, in order, and then that of `runs`. Run i has the same
    start and random numbers in every cell, so cells can be compared in pairs.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must map names to lists of values, such as {{'kappa': [0.3, 0.5]}}, not {grid!r}")
    return solve(request_of(fun, x0, sigma0, method, runs, **keywords).replace(grid=grid))
