"""This module lets `jax.vmap` of a function for one run reach the batched code, at any depth of nesting."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from psajax.batch.objective import Data


def for_one_run(batched: Callable[..., Any], data: tuple[Array, ...], *arguments: Any) -> Any:
    """Call `batched(Data, *arguments)`, whose arguments have a leading axis of runs, on a single run."""
    call = _merging_vmaps(batched, (False,) * len(data))
    result = call(data, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], arguments))
    return jax.tree.map(lambda leaf: leaf[0], result)


def _merging_vmaps(batched: Callable[..., Any], per_run: tuple[bool, ...]) -> Any:
    """Wrap `batched` so that each enclosing `vmap` merges its axis into the axis of runs.

    `per_run` says which of the data already have that axis. Data that no `vmap` maps over stay shared.
    """

    @custom_vmap
    def call(data: tuple[Array, ...], arguments: Any) -> Any:
        return batched(Data(data, per_run), *arguments)

    @call.def_vmap
    def merge(size: int, is_mapped: Any, data: tuple[Array, ...], arguments: Any) -> tuple[Any, Any]:
        first, first_is_mapped = jax.tree.leaves(arguments)[0], jax.tree.leaves(is_mapped[1])[0]
        runs = first.shape[int(first_is_mapped)]

        def merged(leaf: Array, mapped: bool, has_runs: bool = True) -> Array:
            if not (mapped or has_runs):
                return leaf
            leaf = leaf if mapped else leaf[None]
            leaf = leaf if has_runs else leaf[:, None]
            return jnp.broadcast_to(leaf, (size, runs, *leaf.shape[2:])).reshape(size * runs, *leaf.shape[2:])

        now_per_run = tuple(a or b for a, b in zip(per_run, is_mapped[0], strict=True))
        result = _merging_vmaps(batched, now_per_run)(
            tuple(map(merged, data, is_mapped[0], per_run)), jax.tree.map(merged, arguments, is_mapped[1])
        )
        result = jax.tree.map(lambda leaf: leaf.reshape(size, runs, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return call
