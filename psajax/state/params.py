"""This module defines `Params`, the algorithm's numbers. They are traced, so one compiled program sweeps them all."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from psajax import checks
from psajax.arrays import namespace

UNLIMITED = int(np.iinfo(np.int32).max)  # counts are int32, and a limit of this size means that there is none


class Rule(enum.IntEnum):
    """These are the codes of the built-in step-size corrections, as `Params.rule` holds them."""

    ORIGINAL = 0
    REFORMULATED = 1
    SCALED = 2
    NONE = 3
    BOUNDED = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """This wraps a κ that is a function of the generation, to make it part of a pytree's structure and not a leaf."""

    function: Callable[[Any], Any]


Kappa = ArrayLike | Callable[[Any], Any]


class Params(NamedTuple):
    """The step-size correction, its numbers and the stopping limits, which `PSACMAES` takes in every step.

    Build one with `original`, `bounded`, `reformulated`, `scaled` or `uncorrected`. Each also takes the keywords
    `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`, which set the fields of those names. All five
    give the same pytree structure, so one compiled program serves every rule. Arrays broadcast against each other, and
    give a batch of settings for `jax.vmap`.

    The correction multiplies the step size σ after the population size λ has been adapted. Its basic factor, r, is the
    ratio of the optimal step sizes for the new and the old λ.

    Attributes:
        rule: The integer code of the correction, which the constructor sets.
        kappa: The factor κ, from 0 to 1, by which the reformulated and scaled corrections damp r. The default is 0.5,
            and 0 turns the correction off.
        significance: The threshold L. The reformulated correction damps r if λ changed by less than L. The default
            is 6.
        alpha: The threshold α for λ. The population grows while the squared length of the evolution path pθ is below
            α times what random selection would give, and shrinks otherwise. The default is 1.4.
        beta: The learning rate β of pθ and of λ, above 0 and at most 1. The default is 0.4.
        target: The value at or below which the run stops. By default there is none, which is stored as −∞.
        max_evals: The most evaluations. The run stops before a generation that would exceed it. By default there is
            no limit, which is stored as the largest int32.
        xtol: A search ends once every coordinate's standard deviation is below this share of its first one. With the
            default of 0 it goes on until the candidates differ only by rounding.
        ftol: A search ends once, for 10 generations in a row, the values of a generation span at most `ftol` times the
            magnitude of the best one. With the default of 0 it goes on until they differ only by rounding.
        patience: With restarts, the number of evaluations without improvement after which the run stops. If it is set
            and there is no target, the scheme "auto" also stops once enough searches agree. By default there is no
            limit.

    Example:
        >>> import numpy as np
        >>> from psajax import Params
        >>> float(Params.original(target=0.5).target)
        0.5
        >>> batch = Params.reformulated(kappa=np.array([0.25, 0.5]))
        >>> batch.kappa.tolist(), batch.significance.tolist()
        ([0.25, 0.5], [6.0, 6.0])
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
        """Choose Nishida and Akimoto's correction, which multiplies σ by r in every generation.

        Args:
            **common: Any of `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`.

        Returns:
            The `Params` with that rule.
        """
        return make_params(Rule.ORIGINAL, **common)

    @staticmethod
    def bounded(**common: ArrayLike | None) -> "Params":
        """Choose the original correction up to twice the smallest population, and no correction beyond it.

        This keeps the factors from multiplying up while λ grows, and is meant for many dimensions.

        Args:
            **common: Any of `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`.

        Returns:
            The `Params` with that rule.
        """
        return make_params(Rule.BOUNDED, **common)

    @staticmethod
    def reformulated(kappa: Kappa = 0.5, significance: ArrayLike = 6, **common: ArrayLike | None) -> "Params":
        """Choose the correction of Algorithm 1 in Fernando and De Silva, arXiv 2506.00825.

        It leaves σ alone unless the step-size path pσ is shorter than expected under random selection. It then
        multiplies σ by κ r if λ changed by less than L, and by r otherwise.

        Args:
            kappa: The factor κ, from 0 to 1, or a function of the generation that returns it, such as an optax
                schedule. 0 turns the correction off.
            significance: The threshold L.
            **common: Any of `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`.

        Returns:
            The `Params` with that rule.
        """
        return make_params(Rule.REFORMULATED, kappa=kappa, significance=significance, **common)

    @staticmethod
    def scaled(kappa: Kappa, **common: ArrayLike | None) -> "Params":
        """Choose the correction that multiplies σ by κ r in every generation.

        Args:
            kappa: The factor κ, from 0 to 1, or a function of the generation that returns it. 0 turns the correction
                off.
            **common: Any of `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`.

        Returns:
            The `Params` with that rule.
        """
        return make_params(Rule.SCALED, kappa=kappa, **common)

    @staticmethod
    def uncorrected(**common: ArrayLike | None) -> "Params":
        """Choose no correction, so that only cumulative step-size adaptation changes σ.

        Args:
            **common: Any of `alpha`, `beta`, `target`, `max_evals`, `xtol`, `ftol` and `patience`.

        Returns:
            The `Params` with that rule.
        """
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
    """Check the numbers, and give them one shape and fixed dtypes, so that writing 6 for 6.0 compiles nothing new."""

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
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape), params)


def as_count(value: Any) -> Any:
    """Convert a limit to int32. A value beyond that range becomes `UNLIMITED` and does not wrap around."""
    if isinstance(value, jax.Array):
        beyond = value.astype(jnp.float32) >= np.float32(UNLIMITED)
        return value if value.dtype == np.int32 else jnp.where(beyond, np.int32(UNLIMITED), value.astype(jnp.int32))
    return np.clip(np.asarray(value, np.float64), 0, UNLIMITED).astype(np.int32)


def cast_params(params: Params, dtype: Any) -> Params:
    """Convert the numbers to a state's dtype, including any None, function or Python number that `_replace` put in."""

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
