"""This module maps the arrays of a state to the names under which they are saved, and back.

The names belong to the file format, so a field that is renamed must keep its old name here. The covariance, the space
and the stages each name their own arrays.
"""

from collections.abc import Mapping
from typing import Any

import jax

from psajax.state.run import State
from psajax.state.search import Search


def named(state: State) -> dict[str, Any]:
    """Return all arrays of a state under their saved names."""
    arrays = {
        "key": state.key,
        "generation": state.generation,
        "evaluations": state.evaluations,
        "best_x": state.best_x,
        "best_f": state.best_f,
        "status": state.status,
        "x_scale": state.x_scale,
        "f_scale": state.f_scale,
    }
    of_stages = (stage.named(own) for stage, own in state.stages.items())
    return _together(arrays, of_search("current", state.search), state.space.named(), *of_stages)


def from_named(like: State, arrays: Mapping[str, Any]) -> State:
    """Rebuild a state from saved arrays. `like` is a state with the same pytree structure."""
    structure, places = jax.tree.structure(like), range(len(jax.tree.leaves(like)))
    names = {place: name for name, place in named(jax.tree.unflatten(structure, places)).items()}
    state: State = jax.tree.unflatten(structure, [arrays[names[place]] for place in places])
    return state


def of_search(prefix: str, search: Search) -> dict[str, Any]:
    """Return the arrays of a search under their saved names, which begin with `prefix`."""
    arrays = {
        "mean": search.mean,
        "sigma": search.sigma,
        "size": search.size,
        "popsize": search.popsize,
        "p_sigma": search.p_sigma,
        "p_c": search.p_c,
        "p_theta_mean": search.p_theta_mean,
        "p_theta_cov": search.p_theta_cov,
        "gamma_sigma": search.gamma_sigma,
        "gamma_c": search.gamma_c,
        "gamma_theta": search.gamma_theta,
        "still": search.still,
        "blind": search.blind,
    }
    of_stages = (stage.named_in_search(own) for stage, own in search.stages.items())
    return prefixed(prefix, _together(arrays, by_path(search.covariance), *of_stages))


def by_path(tree: Any) -> dict[str, Any]:
    """Return each leaf of a pytree under the dotted path of the fields that lead to it."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Put `prefix` and a dot before each name. An empty name becomes the prefix itself."""
    return {f"{prefix}.{name}" if name else prefix: array for name, array in arrays.items()}


def _together(*parts: Mapping[str, Any]) -> dict[str, Any]:
    """Merge mappings of named arrays, leaving out the entries that are None."""
    arrays = [(name, array) for part in parts for name, array in part.items() if array is not None]
    assert len(dict(arrays)) == len(arrays), "two parts of the state save an array under one name"
    return dict(arrays)
