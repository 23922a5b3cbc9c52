"""This module reads a constraint's signature to find which of the objective's key and arguments it takes."""

import inspect
from collections.abc import Callable, Sequence
from inspect import Parameter
from typing import Any, NamedTuple

_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_KEY = 0

# An offer is an index into `(key, *arguments)`, with the name of the objective's parameter there, if that can be read.
Offer = tuple[int, str | None]


class Wiring(NamedTuple):
    """A wiring says which entries of `(key, *arguments)` a constraint gets, by position and by keyword."""

    by_position: tuple[int, ...] = ()
    by_name: tuple[tuple[str, int], ...] = ()

    @property
    def takes_key(self) -> bool:
        return _KEY in self.by_position or any(place == _KEY for _, place in self.by_name)

    def call(self, function: Callable[..., Any], point: Any, key: Any, arguments: Sequence[Any]) -> Any:
        """Call `function` with the point, and with the entries that this wiring selects."""
        given = (key, *arguments)
        return function(point, *(given[i] for i in self.by_position), **{name: given[i] for name, i in self.by_name})


def _parameters(function: Any) -> list[Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # the function has no readable signature
        return [Parameter("anything", Parameter.VAR_POSITIONAL)]


def wiring(constraint: Callable[..., Any], fun: Any, arguments: int, noisy: bool) -> Wiring | None:
    """Return how to call `constraint`, or None if its signature fits no call.

    `fun` is the objective, which takes the point, then a key if it is `noisy`, and then this many `arguments`.
    """
    names = [each.name for each in _parameters(fun) if each.kind in _BY_POSITION][1:]
    offers = list(zip(range(not noisy, 1 + arguments), [*names, *[None] * (1 + arguments)], strict=False))
    parameters = _parameters(constraint)
    # The key is left out unless the names or the number of parameters ask for it.
    fits = filter(None, (_aligned(parameters, each) for each in (offers[noisy:], offers)))
    return max(fits, key=lambda fit: fit[0], default=(0, None))[1]


def _aligned(parameters: list[Parameter], offers: list[Offer]) -> tuple[int, Wiring] | None:
    """Match parameters to offers, and return the number of matching names and the wiring, or None if they clash.

    A parameter with a default keeps it, unless it has the name of the objective's parameter in that position.
    """
    positional = [each for each in parameters if each.kind in _BY_POSITION]
    takes_rest = any(each.kind == Parameter.VAR_POSITIONAL for each in parameters)
    if not (positional or takes_rest) or any(p.kind == p.KEYWORD_ONLY and p.default is p.empty for p in parameters):
        return None
    positional = positional[1:]
    required = sum(each.default is each.empty for each in positional)
    matches = [each.name == name for each, (_, name) in zip(positional, offers, strict=False)]
    leaves_some = len(positional) < len(offers) and not takes_rest
    if required > len(offers) or (leaves_some and not all(matches[:required])):
        return None
    in_a_row = required + [*matches[required:], False].index(False)
    if takes_rest and in_a_row == len(positional):
        in_a_row = len(offers)
    later = list(zip(positional, offers, matches, strict=False))[in_a_row:]
    by_name = tuple(
        (each.name, place) for each, (place, _), same in later if same and each.kind != each.POSITIONAL_ONLY
    )
    return sum(matches), Wiring(tuple(place for place, _ in offers[:in_a_row]), by_name)
