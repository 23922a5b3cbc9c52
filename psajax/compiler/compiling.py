"""This module is psajax's `jax.jit` for functions that take a caller's program, and it chooses the compiler's options.

Only the last few programs are remembered, so that any series of problems fits in memory.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax

from psajax import checks

REMEMBERED = 12  # programs for each function. A compiled search holds 7 to 25 MB
# A GPU runs the loop over generations as one CUDA graph, which never waits for the host, unless this is switched off.
IN_ONE_GRAPH = checks.one_of("PSAJAX_GPU_GRAPH", os.environ.get("PSAJAX_GPU_GRAPH") or "1", ("0", "1")) == "1"
# With WHILE, a command buffer can hold a loop whose length depends on data. It needs CUDA 12.3.
_ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE,DYNAMIC_SLICE_FUSION",
    "xla_gpu_graph_min_graph_size": 1,
}


def compiled(
    function: Callable[..., Any], *static: Hashable, options: dict[str, Any] | None = None, donate: tuple[int, ...] = ()
) -> Any:
    """Return `function` under `jit`, with its leading arguments fixed at the values in `static`.

    `options` go to the compiler. `donate` gives positions among the remaining arguments.
    """
    return recent(_jitted, function)(static, tuple((options or {}).items()), donate)


@functools.cache
def recent(make: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Return `make` with `function` as its first argument, and with a cache of its last few results."""
    return functools.lru_cache(REMEMBERED)(functools.partial(make, function))


def _jitted(function: Callable[..., Any], static: tuple[Hashable, ...], options: Any, donate: tuple[int, ...]) -> Any:
    return fixed(function, static, donate_argnums=donate, compiler_options=dict(options) or None)


def fixed(function: Callable[..., Any], static: tuple[Hashable, ...], name: str | None = None, **settings: Any) -> Any:
    """Return a new `jax.jit` of `function`, with its leading arguments fixed and under this name."""

    def call(*arguments: Any) -> Any:
        return function(*static, *arguments)

    call.__name__ = call.__qualname__ = name or function.__name__
    return jax.jit(call, **settings)


@functools.cache
def compiler_options(
    device: Any, small_job: bool, has_fft: bool = False, fills_cores: bool = False, runs_once: bool = False
) -> dict[str, Any]:
    """Return the options with which to compile for this device. For a CPU, those that this XLA lacks are left out."""
    if device.platform != "cpu":
        return _ONE_GRAPH if IN_ONE_GRAPH and device.platform == "gpu" else {}
    # LLVM holds AVX-512 back by default; other CPUs ignore the hint.
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if small_job:
        # The older emitters compile about twice as fast and run slower, which suits a small job.
        wanted["xla_cpu_use_fusion_emitters"] = False
    if has_fft:
        # A threaded FFT waits for the pool that it runs in, and several at once hang.
        wanted["xla_cpu_multi_thread_eigen"] = False
    if fills_cores:
        # Every core already has a block of its own, so a kernel that is split over the cores would only wait.
        wanted["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        wanted["xla_cpu_multi_thread_eigen"] = False
    if runs_once:
        wanted["xla_backend_optimization_level"] = 0
    nothing = jax.jit(lambda x: x).lower(jax.device_put(0, device))
    known = {}
    for name, value in wanted.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            nothing.compile({name: value})
            known[name] = value
    return known
