"""This module applies a caller's rules beside the built-in ones.

All rules are computed for every run, and `jnp.where` picks each run's correction and population rule.
"""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax.arrays import namespace
from psajax.compiler import Program
from psajax.core.rules import Rules
from psajax.core.step import Step
from psajax.features.rules.written import CORRECTION, FIELDS, POPULATION, UserRule
from psajax.generation.structure import Structure
from psajax.kernels.lanes import varying_like, where_or
from psajax.state.params import Params
from psajax.state.run import Branch
from psajax.state.search import Search

# `Params` is public, so it gets no new field. This extension adds `own`, which holds the `Inputs` of each rule.
_WithOwn = collections.namedtuple("_WithOwn", (*Params._fields, "own"))  # type: ignore[misc]


class Inputs(NamedTuple):
    """These are the traced inputs of one rule: the runs that use it, its constants and its parameters' values."""

    applies: Any
    constants: tuple[Array, ...]
    numbers: dict[str, Any]


class Use(NamedTuple):
    """A use says which runs a rule applies to, and with which values of its parameters.

    Each array has one entry for each run, or is a scalar that holds for all runs.
    """

    rule: UserRule
    applies: Any = True
    given: Mapping[str, Any] = {}


@dataclasses.dataclass(frozen=True)
class OwnRules(Rules):
    """These rules take the caller's answers in the runs that use them, and the built-in ones elsewhere."""

    reads_all_fields: ClassVar[bool] = True

    programs: tuple[tuple[str, Program], ...]  # each traced rule, after its kind: CORRECTION or POPULATION

    @property
    def functions(self) -> tuple[Program, ...]:
        return tuple(program for _, program in self.programs)

    def completed(self, step: Step, search: Search) -> Step:
        """Add the search's spread to the step, since the equations themselves do not compute it."""
        return step._replace(spread=search.sigma * jnp.sqrt(jnp.mean(search.covariance.deviations() ** 2, axis=0)))

    def next_size(self, step: Step, params: Params) -> Array:
        size = super().next_size(step, params)
        for applies, answer in self._answers(POPULATION, step, params):
            size = jnp.where(applies, answer, size)
        return size

    def correction(self, step: Step, params: Params, room: Array) -> tuple[Array, Array]:
        factor, branch = super().correction(step, params, room)
        for applies, answer in self._answers(CORRECTION, step, params):
            factor = jnp.where(applies, answer, factor)
            own = where_or(answer != step.ratio, jnp.full_like(branch, int(Branch.SCALED)), int(Branch.FULL))
            branch = jnp.where(applies, where_or(answer != 1, own, int(Branch.SKIPPED)), branch)
        return factor, branch

    def checked(self, step: Step, size: Array, factor: Array) -> tuple[Array, Array]:
        """Return a factor that is safe to apply to σ, and the lanes in which a rule's answer was invalid."""
        is_usable = (factor > 0) & (factor < jnp.inf)
        # If the search had already broken down, the rule is not at fault, and the search gets a verdict of its own.
        was_sound = jnp.isfinite(step.p_sigma_norm) & ~jnp.isnan(step.wanted)
        return where_or(is_usable, factor, 1), was_sound & (jnp.isnan(size) | ~is_usable)

    def _answers(self, kind: str, step: Step, params: Any) -> list[tuple[Array, Array]]:
        """Return, for each rule of this kind, the lanes that use it and its answer."""
        arrays = {name: jnp.broadcast_to(getattr(step, name), step.size.shape) for name in FIELDS[kind]}
        return [
            (own.applies, jax.vmap(program, -1)(own.constants, arrays, own.numbers))
            for (its_kind, program), own in zip(self.programs, params.own, strict=True)
            if its_kind == kind
        ]


def with_own_rules(
    structure: Structure, params: Params, uses: Sequence[Use], real: Any, count: Any
) -> tuple[Structure, Params]:
    """Trace the rules as they are now. Their programs go into the structure, and their numbers into the params.

    `real` and `count` are examples of a float and an integer, which under `shard_map` vary over the mesh.
    """
    if not uses:
        return structure, params

    def for_each_run(value: Any, kind: Any, own_shape: tuple[int, ...] = ()) -> Any:
        xp = namespace(value)
        with np.errstate(over="ignore"):
            return xp.broadcast_to(xp.asarray(value).astype(kind), np.shape(params.rule) + own_shape)

    programs, inputs = [], []
    for rule, applies, given in uses:
        numbers = {name: for_each_run(value, real.dtype) for name, value in rule.numbers(given).items()}
        scalars, numbers = varying_like((real, count, numbers), ((real, count), numbers))
        program, constants = rule.traced(structure.dim, *scalars, tuple(numbers))
        programs.append((rule.kind, program))
        constants = tuple(
            for_each_run(each, each.dtype, each.shape) if np.ndim(params.rule) else each for each in constants
        )
        inputs.append(Inputs(for_each_run(applies, bool), constants, numbers))
    return dataclasses.replace(structure, rules=OwnRules(tuple(programs))), _WithOwn(*params, tuple(inputs))  # type: ignore[return-value, call-arg]
