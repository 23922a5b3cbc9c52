"""This module decides when two traced programs compute the same thing.

A doubt counts as a difference, which only costs a compilation. A part that is in doubt is described by a new
`object()`, which equals nothing else.
"""

import dataclasses
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from psajax.compiler import jaxprs, names
from psajax.compiler.batching import Prober


def identity(jaxpr: Any) -> Hashable:
    """Return a hashable description of every operation, setting, type and constant of a jaxpr, at every depth."""
    numbers: dict[int, int] = {}
    listed: list[Any] = []  # keeps the ids in `numbers` from being reused
    described: list[Hashable] = []
    prober = Prober()

    def of_jaxpr(program: Any) -> int:
        if id(program) in numbers:
            return numbers[id(program)]
        body, constants = jaxprs.parts(program)
        inputs = [*body.constvars, *body.invars]
        places = {var: i for i, var in enumerate([*inputs, *(var for each in body.eqns for var in each.outvars)])}

        def of_atoms(atoms: Any) -> Hashable:
            return tuple((a.aval, content(a.val)) if isinstance(a, Literal) else places[a] for a in atoms)

        steps = tuple((of_atoms(each.invars), len(each.outvars), of_operation(each)) for each in body.eqns)
        described.append((tuple(var.aval for var in places), steps, of_atoms(body.outvars), *map(content, constants)))
        listed.append(program)
        numbers[id(program)] = len(described)
        return len(described)

    def of_operation(equation: JaxprEqn) -> Hashable:
        if names.WRAPPER in equation.params:
            return object()
        unused = names.DERIVATIVE_RULES.get(equation.primitive.name, ())
        params = {name: value for name, value in equation.params.items() if name not in unused}
        if equation.primitive.name == names.CUSTOM_VMAP:
            params["rule"] = prober.behaviour(equation, of_parameter)
        return equation.primitive, equation.ctx, tuple((name, of_parameter(value)) for name, value in params.items())

    def of_parameter(value: Any) -> Hashable:
        if jaxprs.is_jaxpr(value):
            return "program", of_jaxpr(value)
        if isinstance(value, tuple | list):
            return type(value), *map(of_parameter, value)
        if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
            return content(value)
        if callable(value):
            return _Callback(value)
        return (type(value), value) if _is_hashable(value) else object()

    of_jaxpr(jaxpr)
    return tuple(described)


def content(array: Any) -> Hashable:
    """Return an array's dtype, its shape and a hash of its bytes, or a unique object if it cannot be read."""
    if isinstance(array, jax.core.Tracer) or not (hasattr(array, "__array__") or np.isscalar(array)):
        return object()
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return array.dtype, content(jax.random.key_data(array))
    if isinstance(array, jax.Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        return object()
    array = np.asarray(array)
    return (
        array.dtype,
        array.shape,
        hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest(),
    )


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


@dataclasses.dataclass(frozen=True, eq=False)
class _Callback:
    """This wraps Python code that a program calls, and compares it by what it does.

    Its identity would not do, because a `lambda` inside an objective is a new object in every trace.
    """

    function: Any

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _interchangeable(self.function, other.function)


def _interchangeable(a: Any, b: Any) -> bool:
    """Say whether two callbacks run the same code on the very same variables.

    JAX's own wrappers never change what they close over, so for them equal contents are enough.
    """
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_interchangeable, a, b))
    if isinstance(a, types.MethodType):
        return a.__self__ is b.__self__ and _interchangeable(a.__func__, b.__func__)
    from_jax = (getattr(a, "__module__", None) or "").startswith(("jax.", "jaxlib."))
    if isinstance(a, types.FunctionType):
        cells = zip(a.__closure__ or (), b.__closure__ or (), strict=True)
        return (
            a.__code__ is b.__code__
            and a.__globals__ is b.__globals__
            and _interchangeable(a.__defaults__, b.__defaults__)
            and a.__kwdefaults__ is b.__kwdefaults__
            and all(x is y or (from_jax and _same_contents(x.cell_contents, y.cell_contents)) for x, y in cells)
        )
    if from_jax and dataclasses.is_dataclass(a):
        return all(_interchangeable(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    return (from_jax or isinstance(a, int | str)) and _is_hashable(a) and bool(a == b)


def _same_contents(a: Any, b: Any) -> bool:
    if type(a) is type(b) and isinstance(a, dict | list):
        a, b = (tuple(each.items() if isinstance(each, dict) else each) for each in (a, b))
    return _interchangeable(a, b)
