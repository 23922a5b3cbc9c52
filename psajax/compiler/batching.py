"""A `custom_vmap` rule is Python that runs later, and may read other data than its function. So it is tried out."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

_VMAPS = 2  # around an objective: over runs and over candidates
_MOST_TRACES = 128  # of one program's rules; beyond them it counts as new


class Prober:
    def __init__(self) -> None:
        self._depth, self._traces = 0, 0

    def behaviour(self, equation: JaxprEqn, describe: Callable[[Any], Hashable]) -> Hashable:
        """What the rule gives for each choice of batched arguments. `describe` comes back here for rules within."""
        rule = getattr(equation.params["rule"], "rule", None)
        count = equation.params["in_tree"].children()[1].num_leaves
        # The step's own rule treats all arguments alike, and every vmap alike.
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
