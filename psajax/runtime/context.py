"""JAX's settings while the driver works. They hold for one thread, inside a `with`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psajax.compiler import require_unforked


def _is_tracing() -> bool:
    """It asks the CPU, since the first array on a GPU reserves most of its memory."""
    require_unforked()
    return isinstance(jax.device_put(0, devices_for(on_host=True)[0]), jax.core.Tracer)


def devices_for(on_host: bool) -> list[Any]:
    """Where the runs go. For a host's objective that is the CPU: a trip to a GPU would cost more than the update."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if on_host:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend="cpu")[:1]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def callers_mesh() -> Any:
    """That of an enclosing `jax.set_mesh`, or None."""
    return None if jax.sharding.get_abstract_mesh().empty or _is_tracing() else jax.sharding.get_mesh()


def on_mesh(mesh: Any) -> Any:
    return contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)


@contextlib.contextmanager
def settings(dtype: np.dtype[Any]) -> Iterator[None]:
    """64 bits where `dtype` asks for them, and no mesh, since the driver places its runs itself."""
    require_unforked()
    with (
        jax.enable_x64(dtype == np.float64 or jnp.result_type(float) == np.float64),
        contextlib.nullcontext() if callers_mesh() is None else jax.set_mesh(None),
    ):
        yield


def require_concrete(*values: Any, here: bool = False) -> None:
    """Refuse traced `values` and, with `here`, any call under `jit`."""
    if (here and _is_tracing()) or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves_of(values)):
        raise TypeError(
            "minimize, sweep and AskTell run in Python, so they cannot be called inside jit, vmap or grad. "
            "For a batch pass runs= and run_args=; inside JAX code use PSACMAES.run"
        )


def leaves_of(tree: Any) -> Iterator[Any]:
    """Yield the leaves of anything that a caller passes. JAX warns about iterators, and cannot sort all keys."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict | Iterator | set | frozenset | range)):
        yield from leaves_of(list(leaf.values())) if isinstance(leaf, dict) else [leaf]
