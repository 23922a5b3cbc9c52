"""This module takes out of a function the work that depends only on its first argument, so that it can be done once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from psajax.compiler import jaxprs
from psajax.compiler.tracing import traced


class Halves(NamedTuple):
    """These are the two halves of a function, which equals `late(early(first), *others)`."""

    early: Callable[[Any], list[Any]]
    late: Callable[..., Any]


def split(function: Callable[..., Any], first: Any, *others: Any) -> Halves:
    """Trace a function on these example arguments, and split it into `Halves`."""
    jaxpr, results = traced(function, (first, *others))
    (body, constants), count = jaxprs.parts(jaxpr), len(jax.tree.leaves(first))
    decided, pending = set(body.invars[:count]), set(body.invars[count:])
    early, late = [], []
    for equation in body.eqns:
        inputs = {atom for atom in equation.invars if not isinstance(atom, Literal)}
        if equation.effects or inputs & pending:
            pending.update(equation.outvars)
            late.append(equation)
            continue
        early.append(equation)
        if inputs & decided:
            decided.update(equation.outvars)
        else:  # the equation reads only constants, so both halves get it and the compiler folds it
            late.append(equation)
    read = [*(atom for equation in late for atom in equation.invars), *body.outvars]
    passed = list(dict.fromkeys(atom for atom in read if not isinstance(atom, Literal) and atom in decided))

    def half(inputs: list[Any], equations: list[Any], outputs: list[Any], *arguments: Any) -> Any:
        part = body.replace(invars=inputs, eqns=equations, outvars=outputs)
        return jax.core.eval_jaxpr(part, constants, *jax.tree.leaves(arguments))

    return Halves(
        lambda first: half(body.invars[:count], early, passed, first),
        lambda *arguments: results.unflatten(half([*passed, *body.invars[count:]], late, body.outvars, *arguments)),
    )
