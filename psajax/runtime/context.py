"""JAX's settings while the driver works. They hold for one thread, inside a `with`."""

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
    """It asks the CPU, since the first array on a GPU reserves most of its memory."""
    return isinstance(jax.device_put(0, devices_for(on_host=True)[0]), jax.core.Tracer)


def devices_for(on_host: bool) -> list[Any]:
    """Where the runs go. For a host's objective that is the CPU: a trip to a GPU would cost more than the update."""
    require_unforked()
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
    """Raise `NeedsATrace` for traced `values` and, with `here`, for any call under `jit`."""
    if (here and _is_tracing()) or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves_of(values)):
        raise NeedsATrace(
            "AskTell, and a search with jit=False, run in Python, so they cannot be used inside jit, vmap or grad. "
            "There use minimize with a JAX function, or PSACMAES"
        )
