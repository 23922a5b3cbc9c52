"""Programs that hold nothing of the caller's are compiled once on a machine, and then loaded from a file."""

import contextlib
import functools
import pickle
import re
import secrets
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from psajax.compiler import compiling, names, store
from psajax.compiler.fingerprint import fingerprint, jax_settings

Tree = TypeVar("Tree")


def disk_cached(
    function: Callable[..., Any], *static: Hashable, place: Any, options: dict[str, Any] | None = None
) -> Any:
    """Like `compiled`, for pytrees of arrays at `place`. A CPU's program is kept, if no part is the caller's.

    Pass its results only to NumPy, to another kept program, or through `for_any_program`.
    """
    if not caches_on_disk(place):
        return compiling.compiled(function, *static, options=options)
    return compiling.recent(_DiskCached, function)(static, place, tuple((options or {}).items()), jax_settings())


def placed(arguments: Tree, place: Any) -> Tree:
    """For the program of `kept`. A kept one takes NumPy's arrays, at less cost."""
    return arguments if caches_on_disk(place) else jax.device_put(arguments, place)  # type: ignore[no-any-return]


def for_any_program(results: Tree, place: Any) -> Tree:
    """As NumPy arrays, if they may be a loaded program's: those have types that equal no others in a trace."""
    return jax.tree.map(np.asarray, results) if caches_on_disk(place) else results  # type: ignore[no-any-return]


def caches_on_disk(place: Any) -> bool:
    """JAX's means of debugging need a program that it can run again, step by step."""
    is_debugged = any(getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans", "debug_infs"))
    return isinstance(place, jax.Device) and place.platform == "cpu" and not is_debugged


@contextlib.contextmanager
def side_by_side() -> Iterator[Callable[..., Any]]:
    """`prepare(program, *arguments)` returns the types of a kept program's results, and compiles it on another thread.

    So the next one is traced meanwhile. Leaving waits for them all.
    """

    def prepare(program: Any, *arguments: Any) -> Any:
        return (
            program.prepare(pool, arguments)
            if isinstance(program, _DiskCached)
            else jax.eval_shape(program, *arguments)
        )

    with ThreadPoolExecutor() as pool:
        yield prepare


def _signature(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    leaves, tree = jax.tree.flatten(arguments)
    return tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]


class _DiskCached:
    def __init__(
        self, function: Callable[..., Any], static: tuple[Hashable, ...], device: Any, options: Any, _settings: Hashable
    ) -> None:
        self._function, self._static, self._device, self._options = function, static, device, options
        self._programs: dict[Hashable, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        signature = _signature(arguments)
        if (program := self._programs.get(signature)) is None:
            key = self._key(signature)
            program = self._load(signature, key) or self._compile(signature, key, self._lower(signature, key))
        return program(*arguments)

    def prepare(self, pool: Executor, arguments: tuple[Any, ...]) -> Any:
        """If compiling fails, the call tries again and raises the error."""
        signature = _signature(arguments)
        program = self._programs.get(signature)
        if program is None and (program := self._load(signature, key := self._key(signature))) is None:
            lowered = self._lower(signature, key)
            results = lowered.out_info  # before another thread touches it
            pool.submit(self._compile, signature, key, lowered)
            return results
        return program.out_info

    def _key(self, signature: tuple[Any, ...]) -> str | None:
        parts = (self._function, self._static, self._device.id, self._options, signature)
        return fingerprint(*parts) if store.is_usable() else None

    def _load(self, signature: tuple[Any, ...], key: str | None) -> Any:
        if key is None or (program := _loaded(key, self._device)) is None:
            return None
        return self._programs.setdefault(signature, program)

    def _lower(self, signature: tuple[Any, ...], key: str | None) -> Any:
        tree, *types = signature
        place, narrowed = jax.device_put(0, self._device).sharding, jax.dtypes.canonicalize_dtype
        arguments = [jax.ShapeDtypeStruct(shape, narrowed(kind, True), sharding=place) for shape, kind in types]
        # A program from JAX's own cache is saved without its kernels. Under a new name it is compiled afresh.
        name = f"{self._function.__name__}_{secrets.token_hex(8)}" if key else None
        return compiling.fixed(self._function, self._static, name).lower(*tree.unflatten(arguments))

    def _compile(self, signature: tuple[Any, ...], key: str | None, lowered: Any) -> Any:
        program = self._programs[signature] = lowered.compile(dict(self._options) or None)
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
