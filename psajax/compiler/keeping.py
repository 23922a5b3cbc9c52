"""Programs that hold nothing of the caller's are compiled once on a machine, and then loaded from a file."""

import contextlib
import functools
import pickle
import re
import secrets
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from psajax.compiler import compiling, names, store
from psajax.compiler.fingerprint import fingerprint, jax_settings


def kept(function: Callable[..., Any], *static: Hashable, place: Any, options: dict[str, Any] | None = None) -> Any:
    """Like `compiled`, for pytrees of arrays at `place`. A CPU's program is kept, if no part is the caller's.

    Pass its results only to NumPy or to another kept program: once loaded, their types equal no others in a trace.
    """
    if not isinstance(place, jax.Device) or place.platform != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return compiling.compiled(function, *static, options=options)
    return _recent(function)(static, place, tuple((options or {}).items()), jax_settings())


@functools.cache
def _recent(function: Callable[..., Any]) -> Any:
    return functools.lru_cache(compiling.REMEMBERED)(functools.partial(_Kept, function))


class _Kept:
    def __init__(
        self, function: Callable[..., Any], static: tuple[Hashable, ...], device: Any, options: Any, _settings: Hashable
    ) -> None:
        self._function, self._static, self._device, self._options = function, static, device, options
        self._programs: dict[Hashable, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        signature = (tree, *[(leaf.shape, leaf.dtype) for leaf in leaves])
        if (program := self._programs.get(signature)) is None:
            program = self._programs[signature] = self._obtained(*signature)
        return program(*arguments)

    def _obtained(self, tree: Any, *types: Any) -> Any:
        device = self._device
        key = store.is_usable() and fingerprint(self._function, self._static, device.id, self._options, tree, types)
        if key and (program := _loaded(key, device)) is not None:
            return program

        place, narrowed = jax.device_put(0, device).sharding, jax.dtypes.canonicalize_dtype
        arguments = tree.unflatten(jax.ShapeDtypeStruct(shape, narrowed(kind), sharding=place) for shape, kind in types)
        # A program from JAX's own cache is saved without its kernels. Under a new name it is compiled afresh.
        name = f"{self._function.__name__}_{secrets.token_hex(8)}" if key else None
        lowered = compiling.fixed(self._function, self._static, name).lower(*arguments)
        program = lowered.compile(dict(self._options) or None)
        if key:
            _save(key, program, lowered.as_text())
        return program


def _save(key: str, program: Any, text: str) -> None:
    routines = [name for name in re.findall(names.CUSTOM_CALL, text) if name not in names.CALL_NOTHING]
    if all(name.startswith(names.LAPACK_PREFIX) for name in routines):  # another may not be there in a later process
        with contextlib.suppress(Exception):  # whatever this JAX cannot serialise
            store.write(key, pickle.dumps((bool(routines), serialize_executable.serialize(program))))


def _loaded(key: str, device: Any) -> Any:
    if (content := store.read(key)) is None:
        return None
    with contextlib.suppress(Exception):  # then it is compiled again
        calls_lapack, (code, inputs, outputs) = pickle.loads(content)
        if calls_lapack:
            _start_lapack(device)
        return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    return None


@functools.cache
def _start_lapack(device: Any) -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Before that, a loaded program would crash."""
    matrix = jax.device_put(np.eye(2, dtype=np.float32), device)
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(matrix)
