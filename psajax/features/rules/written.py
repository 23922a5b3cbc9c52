"""This module wraps a rule as the caller wrote it: it reads the rule's parameters, and traces the rule."""

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from psajax import compiler
from psajax.compiler import Program
from psajax.core.constants import expected_norm
from psajax.core.step import Step

CORRECTION, POPULATION = KINDS = ("correction", "population")
_FOR_BOTH = ("generation", "size", "wanted", "p_sigma_norm", "p_theta_squared", "gamma_theta", "spread")
# The arrays of a `Step` that each kind sees.
FIELDS = {POPULATION: _FOR_BOTH, CORRECTION: (*_FOR_BOTH, "next_size", "ratio")}
_ANSWERS = {CORRECTION: "the factor on σ", POPULATION: "the next λ"}
_REQUIRED = inspect.Parameter.empty


class UserRule:
    """This class holds a caller's function of a `Step`, and its `kind`, which is CORRECTION or POPULATION."""

    def __init__(self, kind: str, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"{kind} must be a function of a psajax.Step, not {function!r}")
        self.kind, self.function = kind, function
        self.parameters = self._parameters()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserRule) and self.kind == other.kind and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    def __str__(self) -> str:
        return f"the {self.kind} {name_of(self.function)}"

    def _parameters(self) -> dict[str, Any]:
        """Return the default of each parameter after the step that can take a number, by name."""
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # a function written in C may have no signature
            return {}
        try:
            given = signature.bind_partial(None).arguments
        except TypeError:
            raise TypeError(f"{self} must take a psajax.Step as its first argument") from None
        return {
            name: each.default
            for name, each in signature.parameters.items()
            if name not in given and each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
            if each.default is _REQUIRED or each.default is None or _is_number(each.default)
        }

    def numbers(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters' values that are to be traced: those `given`, and the defaults that are floats.

        A default that is an int may set a shape, so it is not traced.
        """
        for name, default in self.parameters.items():
            if default is _REQUIRED and name not in given:
                raise TypeError(f"{self} needs a value for {name}; give it a default, or use functools.partial")
        defaults = {name: value for name, value in self.parameters.items() if _is_float(value)}
        return defaults | {name: given[name] for name in self.parameters if name in given}

    def traced(self, dim: int, real: Any, count: Any, names: tuple[str, ...]) -> tuple[Program, tuple[Array, ...]]:
        """Trace the rule, and return its program and that program's constants.

        `real` and `count` are examples of a float and an integer scalar. The program takes the constants, a dict of the
        step's arrays, and a dict of the parameters in `names`.
        """

        def answer(arrays: dict[str, Array], numbers: dict[str, Array]) -> Array:
            step = Step(dim=dim, expected_norm=expected_norm(dim), **arrays)
            return self._one_number(self.function(step, **numbers)).astype(real.dtype)

        arrays = dict.fromkeys(FIELDS[self.kind], real) | {"generation": count}
        examples = (arrays, dict.fromkeys(names, real))
        try:
            # Each run would hold its own copy of the constants, so they become inputs only if they differ between runs.
            program = compiler.freeze(answer, *examples)
            return compiler.trace(answer, *examples) if program.holds_tracers else (program, ())
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"{self} cannot be traced by JAX ({type(error).__name__}): write it with jax.numpy, "
                "and with jnp.where in place of if, min and max"
            ) from error
        except (TypeError, ValueError, AttributeError) as error:
            if self.kind == POPULATION and "None" in str(error):
                error.add_note("psajax: only a correction has step.next_size and step.ratio")
            raise

    def _one_number(self, value: Any) -> Array:
        """Return the rule's answer as a scalar array, or raise an error that says what is wrong with it."""
        wanted = f"{self} must return one real number, {_ANSWERS[self.kind]}"
        if not isinstance(value, Real) and not hasattr(value, "dtype"):
            raise TypeError(f"{wanted}, but it returned {'None' if value is None else 'a ' + type(value).__name__}")
        array = jnp.asarray(value)
        if array.ndim:
            raise ValueError(f"{wanted}, but it returned shape {array.shape}; it sees one run at a time")
        if jnp.iscomplexobj(array):
            raise TypeError(f"{wanted}, but it returned a complex one")
        return array


def name_of(function: Callable[..., Any]) -> str:
    """Return a function's name for messages and labels, with the simple keywords that a `partial` has fixed."""
    if isinstance(function, functools.partial):
        fixed = ", ".join(
            f"{name}={value}" for name, value in function.keywords.items() if isinstance(value, Real | str)
        )
        return name_of(function.func) + (f"({fixed})" if fixed else "")
    return getattr(function, "__name__", type(function).__name__)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray | Array) and not value.ndim)


def _is_float(value: Any) -> bool:
    return _is_number(value) and jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.floating)
