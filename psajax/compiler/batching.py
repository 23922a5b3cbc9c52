"""This module describes a `custom_vmap` rule by tracing it, so that two programs with such rules can be compared.

A rule is Python code that runs only later, and it may read other data than its function does.
"""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

_VMAPS = 2  # an objective is mapped twice: over runs and over candidates
_MOST_TRACES = 128  # a program whose rules would need more traces than this counts as new


class Prober:
    """A prober traces the rules of one program, and limits how deep and how often it does so."""

    def __init__(self) -> None:
        self._depth, self._traces = 0, 0

    def behaviour(self, equation: JaxprEqn, describe: Callable[[Any], Hashable]) -> Hashable:
        """Return a description of what the equation's rule computes, for each choice of batched arguments.

        `describe` describes a jaxpr, and calls this method again for any rules within it.
        """
        rule = getattr(equation.params["rule"], "rule", None)
        count = equation.params["in_tree"].children()[1].num_leaves
        # psajax's own rules treat all arguments alike, and every `vmap` alike, so one trace is enough.
        is_ours = (getattr(rule, "__module__", None) or "").startswith("psajax.")
        if self._depth >= (1 if is_ours else _VMAPS):
            return None
        self._traces += 1 if is_ours else 2**count - 1
        if self._traces > _MOST_TRACES:
            return object()
        patterns = (
            [(0,) * count] if is_ours else filter(lambda axes: 0 in axes, itertools.product((0, None), repeat=count))
        )
        self._depth += 1
        described = [describe(_under_vmap(equation, axes)) for axes in patterns]
        self._depth -= 1
        return getattr(rule, "__code__", None), *described


def _under_vmap(equation: JaxprEqn, axes: tuple[int | None, ...]) -> Any:
    """Return the jaxpr of one equation under a `vmap` over these axes, or None if its rule refuses them."""

    def call(*inputs: Any) -> Any:
        return equation.primitive.bind(*inputs, **equation.params)

    axes = (None,) * (len(equation.invars) - len(axes)) + axes  # captured values come first
    examples = [
        jax.ShapeDtypeStruct(atom.aval.shape if axis is None else (2, *atom.aval.shape), atom.aval.dtype)  # type: ignore[attr-defined]
        for atom, axis in zip(equation.invars, axes, strict=True)
    ]
    try:
        return jax.make_jaxpr(jax.vmap(call, axes))(*examples)
    except Exception:  # a rule may refuse these axes
        return None
