"""This module decides whether a request's runs make descents, and which local method, or `Walker`, they use."""

import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from psajax.batch.objective import Objective
from psajax.features.descents import offers
from psajax.features.descents.squares import SumOfSquares
from psajax.features.descents.walk import Walker
from psajax.features.objectives import Function
from psajax.solve.inputs.space import Space
from psajax.solve.request import Request

NAME = "gradients or residuals"  # the walker's name in a result's identity
_REMEDY = "drop gradients=True"


def check(request: Request, is_constrained: bool) -> None:
    """Refuse `gradients=True`, or warn, where no descent could follow them."""
    gradients = request.gradients
    if not isinstance(gradients, bool | np.bool_ | None):
        raise TypeError(f"gradients must be True or False, not {gradients!r:.80}; JAX differentiates fun itself")
    if gradients and not request.jit:
        raise ValueError(f"gradients=True needs a function that JAX can trace; drop jit=False, or {_REMEDY}")
    if gradients and request.method != "auto" and request.piece is None:
        raise ValueError(f"only method 'auto' follows gradients, not {request.method!r}; use that, or {_REMEDY}")
    if gradients and (is_constrained or request.surrogate):
        warnings.warn(f"gradients are not followed with constraints or a surrogate; {_REMEDY}", stacklevel=2)


def are_wanted(request: Request, space: Space, is_constrained: bool) -> bool:
    """Say whether the runs are to descend, if a local method suits the function."""
    is_plain = not (is_constrained or request.surrogate or request.noisy or space.is_one_point)
    return bool((request.gradients or isinstance(request.fun, SumOfSquares)) and request.method == "auto" and is_plain)


def described(walker: Walker) -> str:
    """Return the walker's name and settings as JSON, for a result's identity."""
    return json.dumps({"name": walker.name} | dataclasses.asdict(walker))


def on_host(request: Request, n: int, count_residuals: Callable[[], int]) -> Walker | None:
    """Return the walker for a fit with `jit=False`, or None if none suits it.

    A resumed search takes the number of residuals from its file, since a start that gives a lone NaN does not show it.
    """
    saved = request.saved
    m = count_residuals() if saved is None else json.loads(saved.get(NAME, "{}")).get("residuals", 0)
    return offers.without_derivatives(n, m) if m else None


def offered(
    function: Function, request: Request, whole: Any, objective: Objective, x: Any, arrays: tuple[Any, ...]
) -> tuple[Walker | None, Objective, tuple[Array, ...]]:
    """Choose the walker for a JAX function, and trace the derivatives or residuals that it needs.

    Return the walker or None, the objective with that trace added as an offer, and the offer's hoisted constants.
    """
    try:
        if isinstance(function.fun, SumOfSquares):
            found = offers.for_residuals(function.vector, request.gradients, whole, x, arrays)
        else:
            found = offers.for_gradients(lambda x, arrays: function.outputs(x, None, arrays), whole, x, arrays)
    except offers.NoDerivative as error:
        raise TypeError(f"JAX cannot differentiate fun ({error}); {_REMEDY}") from None
    if found is None:
        return None, objective, ()
    walker, offer, constants = found
    return walker, dataclasses.replace(objective, extras=(offer,)), constants
