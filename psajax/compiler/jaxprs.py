"""This module walks and rewrites traced programs, with all the programs that are nested in them."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from psajax.compiler import names

_MOST_HOISTED = 32  # each hoisted float is one more argument of every call, so only the first few are hoisted


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr) or (hasattr(value, "consts") and isinstance(getattr(value, "jaxpr", None), Jaxpr))


def parts(jaxpr: Any) -> tuple[Any, list[Any]]:
    """Return a jaxpr's body and its constants.

    Some versions of JAX have one class for programs with constants and another for those without. Others have one for
    both.
    """
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def nested(equation: JaxprEqn) -> list[Any]:
    """Return the programs that an equation calls."""
    values = (item for value in equation.params.values() for item in (value if isinstance(value, tuple) else (value,)))
    return [value for value in values if is_jaxpr(value)]


def equations(jaxpr: Any, stays_out: Callable[[JaxprEqn], bool] = lambda _: False) -> Iterator[JaxprEqn]:
    """Yield the equations of a program and of those nested in it. A program that is called twice is visited once.

    The programs that an equation calls are skipped if `stays_out` is true of that equation.
    """
    waiting, seen = [jaxpr], set[int]()
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            called = [each for each in nested(equation) if id(each) not in seen and not stays_out(equation)]
            seen.update(map(id, called))
            waiting += called


def numbers(jaxpr: Any) -> Iterator[Any]:
    """Yield the constants and the literals of a program, and of those that it calls."""
    yield from parts(jaxpr)[1]
    yield from (atom.val for atom in parts(jaxpr)[0].outvars if isinstance(atom, Literal))
    for equation in equations(jaxpr):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for called in nested(equation):
            yield from parts(called)[1]


def rewritten(
    jaxpr: Any,
    change_equation: Callable[[JaxprEqn], JaxprEqn] = lambda equation: equation,
    change_constant: Callable[[Any], Any] = lambda constant: constant,
) -> Any:
    """Return a copy of a jaxpr with both changes made at every depth. Unchanged parts are shared with the original."""
    done: dict[int, Any] = {}

    def on_atom(atom: Any) -> Any:
        if not isinstance(atom, Literal) or (value := change_constant(atom.val)) is atom.val:
            return atom
        return Literal(value, atom.aval)

    def on_parameter(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            items = [on_parameter(item) for item in value]
            return value if _same_objects(items, value) else getattr(value, "_make", tuple)(items)
        return on_jaxpr(value) if is_jaxpr(value) else value

    def on_equation(equation: JaxprEqn) -> JaxprEqn:
        inputs = [on_atom(atom) for atom in equation.invars]
        params = {name: on_parameter(value) for name, value in equation.params.items()}
        if not (_same_objects(inputs, equation.invars) and _same_objects(params.values(), equation.params.values())):
            equation = equation.replace(invars=inputs, params=params)
        return change_equation(equation)

    def on_jaxpr(old: Any) -> Any:
        if id(old) not in done:
            body, constants = parts(old)
            steps, outputs = [on_equation(each) for each in body.eqns], [on_atom(atom) for atom in body.outvars]
            changed = [change_constant(constant) for constant in constants]
            done[id(old)] = old
            if not (
                _same_objects(steps, body.eqns)
                and _same_objects(outputs, body.outvars)
                and _same_objects(changed, constants)
            ):
                new = body.replace(eqns=steps, outvars=outputs)
                done[id(old)] = old.replace(jaxpr=new, consts=changed) if hasattr(old, "consts") else new
        return done[id(old)]

    result = on_jaxpr(jaxpr)
    done.clear()  # these closures form a cycle, which must not keep the original's arrays alive
    return result


def has_wrappers(jaxpr: Any) -> bool:
    """Say whether any equation hides its program inside an object. See `names.WRAPPER`."""
    return any(names.WRAPPER in each.params for each in equations(jaxpr))


def unwrapped(equation: JaxprEqn) -> JaxprEqn:
    """Replace one of JAX's own wrappers, which only carries rules for derivatives, by a call of what it computes."""
    wrapper = equation.params.get(names.WRAPPER)
    if wrapper is None or not type(wrapper).__module__.startswith("jax."):
        return equation

    @jax.jit
    def expanded(*inputs: Any) -> Any:
        return jax.tree.leaves(wrapper.expand(*wrapper.in_tree.unflatten(inputs)))

    return as_call(lambda *inputs: expanded(*inputs), equation, unwrapped)


def silenced(equation: JaxprEqn) -> JaxprEqn:
    """Replace an equation without results, such as a print, by a call that does nothing."""
    nothing = jax.jit(lambda *_: ())
    return equation if equation.outvars else as_call(lambda *inputs: nothing(*inputs), equation)


def as_call(
    jitted: Callable[..., Any],
    equation: JaxprEqn,
    change_equation: Callable[[JaxprEqn], JaxprEqn] = lambda equation: equation,
) -> JaxprEqn:
    """Return an equation that calls the `jitted` function with the inputs and outputs of `equation`."""
    with equation.ctx.manager:
        (call,) = rewritten(jax.make_jaxpr(jitted)(*(atom.aval for atom in equation.invars)), change_equation).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)  # type: ignore[no-any-return]


def hoisted(jaxpr: Any) -> tuple[Any, list[Any]]:
    """Return a jaxpr's body and its constants, with the floats of its top-level arithmetic among the constants.

    Those floats can then change without making a new program.
    """
    body, constants = parts(jaxpr)
    variables = list(body.constvars)

    def on_atom(atom: Any) -> Any:
        is_float = isinstance(atom, Literal) and atom.aval.shape == () and atom.aval.dtype in (np.float32, np.float64)  # type: ignore[attr-defined]
        if not is_float or len(variables) == len(body.constvars) + _MOST_HOISTED:
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.array(atom.val, atom.aval.dtype))
        return variables[-1]

    steps = [
        each.replace(invars=list(map(on_atom, each.invars))) if each.primitive.name in names.TAKE_ANY_NUMBER else each
        for each in body.eqns
    ]
    return body.replace(constvars=variables, eqns=steps), constants


def _same_objects(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))
