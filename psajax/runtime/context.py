"""This module chooses the devices and JAX's settings for a call. The settings hold for one thread, inside a `with`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from psajax.compiler import require_unforked
from psajax.solve.inputs.arguments import leaves_of
from psajax.solve.readings import NeedsATrace


def _is_tracing() -> bool:
    """Say whether the caller is under `jit`. The test uses the CPU, since a GPU's first array reserves its memory."""
    return isinstance(jax.device_put(0, devices_for(on_host=True)[0]), jax.core.Tracer)


def devices_for(on_host: bool) -> list[Any]:
    """Return the devices on which the runs may go.

    For an objective on the host that is the CPU, because a trip to a GPU would cost more than the update.
    """
    require_unforked()
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if on_host:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            return jax.local_devices(backend="cpu")[:1]
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def callers_mesh() -> Any:
    """Return the mesh of an enclosing `jax.set_mesh`, or None if there is none or the call is traced."""
    return None if jax.sharding.get_abstract_mesh().empty or _is_tracing() else jax.sharding.get_mesh()


@contextlib.contextmanager
def settings(dtype: np.dtype[Any]) -> Iterator[None]:
    """Switch 64-bit mode on if `dtype` needs it, and any mesh off, since the engines place their runs themselves."""
    require_unforked()
    with (
        jax.enable_x64(dtype == np.float64 or jnp.result_type(float) == np.float64),
        contextlib.nullcontext() if callers_mesh() is None else jax.set_mesh(None),
    ):
        yield


def require_concrete(*values: Any, here: bool = False) -> None:
    """Raise `NeedsATrace` for traced `values` and, with `here`, for any call under `jit`."""
    if (here and _is_tracing()) or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves_of(values)):
        raise NeedsATrace(
            "AskTell, and a search with jit=False, run in Python, so they cannot be used inside jit, vmap or grad. "
            "There use minimize with a JAX function, or PSACMAES"
        )
