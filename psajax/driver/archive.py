"""The file format: a NumPy `.npz` of `group/name` arrays and one JSON header. It holds no pickle."""

import contextlib
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from psajax.driver.history import Columns

FORMAT_VERSION = 1
_FORMAT = "psajax-result"


class CheckpointError(ValueError):
    """A checkpoint or saved result cannot be used. The file is left as it is."""


def require_writable(name: str, path: str | os.PathLike[str]) -> None:
    """Make the folder of the file `path`, and fail now if a later write would."""
    try:
        if Path(path).is_dir():
            raise IsADirectoryError(0, "it is a folder")
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=Path(path).parent):
            pass
    except OSError as error:
        raise ValueError(f"{name}: cannot write {os.fspath(path)!r} ({error.strerror}); choose another place") from None


def write(path: str | os.PathLike[str], header: Mapping[str, Any], groups: Mapping[str, Columns]) -> None:
    """The file at `path` is the old one or the new one, whenever the process dies."""
    path = Path(path).resolve()
    names = {group: list(arrays) for group, arrays in groups.items()}
    text = json.dumps({"format": _FORMAT, "version": FORMAT_VERSION, "groups": names, **header})
    arrays: dict[str, Any] = {f"{g}/{name}": array for g, members in groups.items() for name, array in members.items()}
    # A fixed name, so that the next write clears what a killed process left.
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Columns]]:
    name = os.fspath(path)
    with Path(path).open("rb") as file:
        try:
            members = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(members["header"].tobytes())
            if header["format"] != _FORMAT:
                raise KeyError("format")
            if header["version"] <= FORMAT_VERSION:
                groups = {g: {n: members[f"{g}/{n}"] for n in names} for g, names in header["groups"].items()}
                return header, groups
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            OSError,
            RuntimeError,
        ) as error:
            raise CheckpointError(
                f"{name!r} is truncated, damaged or not a psajax file; move it away or choose another path"
            ) from error
    raise CheckpointError(
        f"{name!r} has format version {header['version']}, newer than this psajax reads; upgrade psajax"
    )


def describe_tree(tree: Any) -> Any:
    """A pytree's structure as JSON, children in the order of its leaves."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        return "leaf"
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [describe_tree(child) for _, child in children]}
    return {"dict": [[_plain_key(path[0]), describe_tree(child)] for path, child in children]}


def _plain_key(entry: Any) -> str | int:
    key = next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))
    return key if isinstance(key, str | int) else str(key)


def build_tree(description: Any, leaves: Iterator[Any]) -> Any:
    if description is None:
        return None
    if description == "leaf":
        return next(leaves)
    ((kind, children),) = description.items()
    if kind == "dict":
        return {key: build_tree(child, leaves) for key, child in children}
    return (list if kind == "list" else tuple)([build_tree(child, leaves) for child in children])
