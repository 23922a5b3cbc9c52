"""This module caches programs that hold nothing of the caller's on disk, so that each compiles once on a machine."""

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
    """Do what `compiled` does, for pytrees of arrays at `place`, and cache a CPU's program on disk.

    A program that holds any of the caller's code is not stored. Pass the results only to NumPy, to another program from
    this function, or through `for_any_program`.
    """
    if not caches_on_disk(place):
        return compiling.compiled(function, *static, options=options)
    return compiling.recent(_DiskCached, function)(static, place, tuple((options or {}).items()), jax_settings())


def placed(arguments: Tree, place: Any) -> Tree:
    """Put the arguments where a `disk_cached` program needs them. On a CPU it takes NumPy arrays, at less cost."""
    return arguments if caches_on_disk(place) else jax.device_put(arguments, place)  # type: ignore[no-any-return]


def for_any_program(results: Tree, place: Any) -> Tree:
    """Return the results of a `disk_cached` program in a form that any other program can take.

    The arrays from a loaded program have types that equal no others in a trace, so on a CPU they become NumPy arrays.
    """
    return jax.tree.map(np.asarray, results) if caches_on_disk(place) else results  # type: ignore[no-any-return]


def caches_on_disk(place: Any) -> bool:
    """Say whether programs for this place use the disk cache, as a CPU's do unless JAX is being debugged.

    JAX's debugging settings need a program that it can run again, step by step.
    """
    is_debugged = any(getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans", "debug_infs"))
    return isinstance(place, jax.Device) and place.platform == "cpu" and not is_debugged


@contextlib.contextmanager
def parallel_compilation() -> Iterator[Callable[..., Any]]:
    """Yield a function `prepare(program, *arguments)` that compiles a `disk_cached` program on another thread.

    It returns the types of the program's results at once, so that the next program can be traced meanwhile. Leaving the
    context waits for all compilations.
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
    """Return the structure of the arguments, and the shape and dtype of each leaf."""
    leaves, tree = jax.tree.flatten(arguments)
    return tree, *[(leaf.shape, leaf.dtype) for leaf in leaves]


class _DiskCached:
    """This is a function that is loaded from disk, or else compiled and stored, once for each signature."""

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
        """Load the program or start compiling it in the pool, and return the types of its results.

        If compiling fails, the first call tries again and raises the error.
        """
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
        # A program that came from JAX's own cache would be saved without its kernels. A new name makes JAX compile it
        # afresh.
        name = f"{self._function.__name__}_{secrets.token_hex(8)}" if key else None
        return compiling.fixed(self._function, self._static, name).lower(*tree.unflatten(arguments))

    def _compile(self, signature: tuple[Any, ...], key: str | None, lowered: Any) -> Any:
        program = self._programs[signature] = lowered.compile(dict(self._options) or None)
        if key:
            _save(key, program, lowered.as_text())
        return program


def _save(key: str, program: Any, text: str) -> None:
    """Store a compiled program, unless its lowered `text` calls an external routine other than LAPACK's."""
    routines = [name for name in re.findall(names.CUSTOM_CALL, text) if name not in names.CALL_NOTHING]
    if all(name.startswith(names.LAPACK_PREFIX) for name in routines):  # a later process may lack any other routine
        with contextlib.suppress(Exception):  # whatever this JAX cannot serialise
            store.write(key, pickle.dumps((bool(routines), serialize_executable.serialize(program))))


def _loaded(key: str, device: Any) -> Any:
    """Return the stored program with this key, or None if there is none that can be loaded."""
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
    """Lower one call to LAPACK, since JAX finds its routines only then. Before that, a loaded program would crash."""
    matrix = jax.device_put(np.eye(2, dtype=np.float32), device)
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(matrix)
