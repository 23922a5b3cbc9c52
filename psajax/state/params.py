"""The numbers of the algorithm: traced, so that one compiled program sweeps them all."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from psajax import checks

UNLIMITED = int(np.iinfo(np.int32).max)


class Rule(enum.IntEnum):
    ORIGINAL = 0
    REFORMULATED = 1
    SCALED = 2
    NONE = 3
    BOUNDED = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """A function of the generation in place of a number. It is part of the pytree's structure."""

    function: Callable[[Any], Any]


Kappa = ArrayLike | Callable[[Any], Any]


class Params(NamedTuple):
    """The correction rule, its numbers and the stopping limits.

    Build one with `original`, `bounded`, `reformulated`, `scaled` or `uncorrected`. All take the keywords
    `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`. Arrays broadcast, giving a batch:

    >>> Params.reformulated(kappa=np.array([0.3, 0.5])).significance
    array([6., 6.])
    """

    rule: Any
    kappa: Any
    significance: Any
    alpha: Any
    beta: Any
    target: Any
    max_evals: Any
    xtol: Any
    ftol: Any
    patience: Any

    @staticmethod
    def original(**common: ArrayLike | None) -> "Params":
        """Nishida and Akimoto's correction: σ is multiplied by r."""
        return make_params(Rule.ORIGINAL, **common)

    @staticmethod
    def bounded(**common: ArrayLike | None) -> "Params":
        """The original correction up to twice the smallest population, and none beyond: for many dimensions."""
        return make_params(Rule.BOUNDED, **common)

    @staticmethod
    def reformulated(kappa: Kappa = 0.5, significance: ArrayLike = 6, **common: ArrayLike | None) -> "Params":
        """Fernando and De Silva's Algorithm 1."""
        return make_params(Rule.REFORMULATED, kappa=kappa, significance=significance, **common)

    @staticmethod
    def scaled(kappa: Kappa, **common: ArrayLike | None) -> "Params":
        """σ is multiplied by κ r in every generation."""
        return make_params(Rule.SCALED, kappa=kappa, **common)

    @staticmethod
    def uncorrected(**common: ArrayLike | None) -> "Params":
        """σ follows CSA alone."""
        return make_params(Rule.NONE, **common)


def make_params(
    rule: Any,
    *,
    kappa: Any = 0.5,
    significance: Any = 6,
    alpha: Any = 1.4,
    beta: Any = 0.4,
    target: Any = None,
    max_evals: Any = None,
    xtol: Any = None,
    ftol: Any = None,
    patience: Any = None,
) -> Params:
    """Check the numbers and give them one shape and fixed dtypes, so that no spelling compiles anew."""

    def count(name: str, value: Any) -> Any:
        return as_count(checks.numbers(name, np.inf if value is None else value, at_least=1, finite=False))

    params = Params(
        rule=np.asarray(rule, np.int32),
        kappa=Schedule(kappa) if callable(kappa) else checks.numbers("kappa", kappa, at_least=0, at_most=1),
        significance=checks.numbers("significance", significance, at_least=0, finite=False),
        alpha=checks.numbers("alpha", alpha, above=0),
        beta=checks.numbers("beta", beta, above=0, at_most=1),
        target=checks.numbers("target", -np.inf if target is None else target, finite=False),
        max_evals=count("max_evals", max_evals),
        xtol=checks.numbers("xtol", 0 if xtol is None else xtol, at_least=0),
        ftol=checks.numbers("ftol", 0 if ftol is None else ftol, at_least=0),
        patience=count("patience", patience),
    )
    shape = np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(params)))
    return jax.tree.map(lambda leaf: (jnp if checks.is_traced(leaf) else np).broadcast_to(leaf, shape), params)


def as_count(value: Any) -> Any:
    """A limit as int32. One beyond that range is no limit, and must not wrap around."""
    if isinstance(value, jax.Array):
        beyond = value.astype(jnp.float32) >= np.float32(UNLIMITED)
        return value if value.dtype == np.int32 else jnp.where(beyond, np.int32(UNLIMITED), value.astype(jnp.int32))
    return np.clip(np.asarray(value, np.float64), 0, UNLIMITED).astype(np.int32)


def cast_params(params: Params, dtype: Any) -> Params:
    """Bring the numbers to a state's dtype, whatever `_replace` put there."""

    def cast(name: str, value: Any) -> Any:
        if value is None:
            value = getattr(make_params(0), name)
        if isinstance(value, Schedule) or callable(value):
            return Schedule(value) if callable(value) else value
        if name in ("rule", "max_evals", "patience"):
            return as_count(value)
        with np.errstate(over="ignore"):
            return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value).astype(dtype)

    return params._replace(**{name: cast(name, getattr(params, name)) for name in Params._fields})
