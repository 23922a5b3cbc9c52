"""The named methods: each is a recipe over the arguments of `PSACMAES` and `Params`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from psajax import checks
from psajax.core.constants import default_popsize
from psajax.driver.inputs.request import Request
from psajax.driver.inputs.space import Space
from psajax.policy.schemes import CLEAR_LEAD
from psajax.policy.structure import Structure, checked_structure
from psajax.state.params import Params, Rule, make_params


class Method(NamedTuple):
    correction: str
    restarts: str | None = None
    fixed_population: bool = False
    active: bool = False


METHODS = {
    "auto": Method("original", restarts="auto", active=True),
    "psa": Method("original"),
    "reformulated": Method("reformulated"),
    "cma": Method("none", fixed_population=True),
    "staged": Method("original", restarts="staged"),
}
RULES = {rule.name.lower(): rule for rule in Rule}
NUMBERS = ("kappa", "significance", "alpha", "beta", "xtol", "ftol")
OPTIONS = (*NUMBERS, "correction", "popsize", "max_popsize", "factorization", "active", "restarts")
_SURROGATE_BY_DEFAULT, _SURROGATE_AT_MOST = 20, 100  # dimensions
NO_SURROGATE = "surrogate=True does not go with constraints or equalities; drop it"
_MOST_SCREENED = 2048  # rows; they are ranked in pairs


def structure(name: str, space: Space, options: Mapping[str, Any], start: Callable[..., Any] | None) -> Structure:
    method, dim = METHODS[name], space.dim
    popsize, largest = options.get("popsize"), options.get("max_popsize")
    if popsize is not None:
        popsize = checks.whole("popsize", popsize, 2)
    if method.fixed_population:
        if largest is not None:
            raise ValueError(f"method {name!r} has a fixed population: set popsize, not max_popsize")
        popsize = largest = popsize or default_popsize(dim)
    restarts = options.get("restarts", method.restarts is not None)
    if not isinstance(restarts, bool):
        raise ValueError(f"restarts must be True or False, not {restarts!r}; the method names the scheme")
    if method.restarts and not restarts:
        raise ValueError(f"method {name!r} is a restart scheme; for a single search use method='psa'")
    checked = checked_structure(
        dim,
        largest,
        options.get("factorization", "cholesky"),
        min_popsize=popsize,
        active=options.get("active", method.active),
        restarts=(method.restarts or "plain") if restarts else None,
        start=start,
        integrality=space.whole[space.free],
    )
    # The smallest generation gives the value of the only point, and ends the search.
    return checked_structure(dim, 2, checked.factorization) if space.is_one_point else checked


def frugal(structure: Structure, request: Request, is_constrained: bool) -> Structure:
    """With what spares evaluations where they may be slow: a surrogate, and an early end."""
    surrogate, scheme = request.surrogate, structure.scheme
    if surrogate is None:
        one_by_one = not (request.jit or request.vectorized or request.fun is None) and request.workers is None
        is_auto = request.method == "auto" and scheme is not None
        pays = is_auto and structure.dim <= _SURROGATE_BY_DEFAULT and not request.noisy
        surrogate = (
            one_by_one
            and pays
            and not (structure.integers or is_constrained)
            and structure.screened_rows <= _MOST_SCREENED
        )
    elif not isinstance(surrogate, bool | np.bool_):
        raise ValueError(f"surrogate must be True, False or None, not {surrogate!r}")
    if surrogate and is_constrained:
        raise ValueError(NO_SURROGATE)
    if surrogate and (structure.dim > _SURROGATE_AT_MOST or structure.screened_rows > _MOST_SCREENED):
        raise ValueError(
            f"surrogate=True is for up to {_SURROGATE_AT_MOST} dimensions and populations of up to {_MOST_SCREENED}; "
            "drop it, or lower popsize or max_popsize"
        )
    if scheme is not None and scheme.confirmations and not request.jit:
        scheme = dataclasses.replace(scheme, confirmations=CLEAR_LEAD)
    if scheme is not None and surrogate:
        scheme = dataclasses.replace(scheme, mirrored=False)  # a model learns little from the second of a pair
    return dataclasses.replace(structure, scheme=scheme, surrogate=bool(surrogate))


def parameters(name: str, options: Mapping[str, Any], **limits: Any) -> Params:
    """`options` may hold arrays, one entry per run."""
    corrections = np.asarray(options.get("correction", METHODS[name].correction))
    names, which = np.unique(corrections, return_inverse=True)
    rules = np.array([RULES[checks.one_of("correction", str(each), RULES)] for each in names])
    for number, users in (("kappa", (Rule.REFORMULATED, Rule.SCALED)), ("significance", (Rule.REFORMULATED,))):
        if number in options and not np.isin(rules, users).any():
            raise ValueError(f"{number} has no effect on method {name!r}; use method='reformulated' or set correction")
    for number in ("alpha", "beta"):
        if number in options and METHODS[name].fixed_population:
            raise ValueError(f"{number} steers the population, which method {name!r} keeps fixed; use method='psa'")
    numbers = {number: options[number] for number in NUMBERS if number in options}
    return make_params(rules[which].reshape(corrections.shape), **numbers, **limits)
