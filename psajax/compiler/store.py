"""This module stores compiled programs in a folder of limited size.

Loading an entry runs its code, so only files that no other user can have written are read. Any fault counts as a miss.
"""

import contextlib
import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from psajax import checks

_DEFAULT_MB = 256
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size


def limit() -> int:
    """Return the most bytes that the folder may hold, which `PSAJAX_CACHE_MB` sets."""
    text = os.environ.get("PSAJAX_CACHE_MB") or str(_DEFAULT_MB)
    try:
        megabytes = checks.number("PSAJAX_CACHE_MB", float(text))
    except ValueError:
        megabytes = -1
    if megabytes < 0:
        raise ValueError(f"PSAJAX_CACHE_MB must be a number of megabytes, or 0 to keep nothing on disk, not {text!r}")
    return int(megabytes * 1e6)


def _parent() -> Path | None:
    """Return the folder for all of psajax's caches, or None if nothing is to be stored."""
    with contextlib.suppress(RuntimeError):  # no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "psajax" if limit() else None
    return None


def _is_private(descriptor: int) -> bool:
    """Say whether an open file belongs to this user, and nobody else may write to it."""
    status = os.fstat(descriptor)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextlib.contextmanager
def _opened(name: str | Path, flags: int, folder: int | None = None) -> Iterator[int]:
    """Open a file or a folder, and yield its descriptor if it is private.

    The check is made on the descriptor, so nobody can swap the file afterwards. `O_NONBLOCK` keeps a pipe in the file's
    place from blocking.
    """
    descriptor = os.open(name, flags | os.O_NONBLOCK, 0o600, dir_fd=folder)
    try:
        if not _is_private(descriptor):
            raise PermissionError(f"another user can write to {name}")
        yield descriptor
    finally:
        os.close(descriptor)


def _folder(name: str = "programs") -> contextlib.AbstractContextManager[int]:
    """Create a cache folder if need be, and return a context that yields its descriptor."""
    parent = _parent()
    if parent is None or not hasattr(os, "geteuid"):
        raise PermissionError("no folder whose owner can be checked")
    (parent / name).mkdir(0o700, parents=True, exist_ok=True)
    return _opened(parent / name, os.O_RDONLY | os.O_DIRECTORY)


def is_usable(name: str = "programs") -> bool:
    """Say whether the cache folder is private and can be written."""
    with contextlib.suppress(OSError), _folder(name) as folder:
        return os.access(".", os.W_OK, dir_fd=folder)
    return False


def folder_for_jax() -> Path | None:
    """Return a private folder for JAX's persistent cache, trimmed to psajax's limit, or None.

    JAX's cache itself checks no owner and has no limit.
    """
    if not is_usable("commands") or (parent := _parent()) is None:
        return None
    with contextlib.suppress(OSError), _folder("commands") as folder:
        _trim(folder, "-cache")
    return parent / "commands"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return the entry with this key, or None if it is missing, damaged or not private."""
    with (
        contextlib.suppress(OSError),
        _folder() as folder,
        _opened(key + _SUFFIX, os.O_RDONLY | os.O_NOFOLLOW, folder) as descriptor,
        open(descriptor, "rb", closefd=False) as file,
    ):
        whole = file.read(min(os.fstat(descriptor).st_size, limit())) or b""
        checksum, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
        if checksum == _checksum(key, content):
            with contextlib.suppress(OSError):
                os.utime(descriptor)  # marks the entry as used, since `_trim` deletes the longest unused first
            return content
    return None


def write(key: str, content: bytes) -> None:
    """Store an entry atomically, so that a reader sees all of it or none. A failure is ignored."""
    if _DIGEST_BYTES + len(content) > limit():
        return
    draft = secrets.token_hex(16) + _SUFFIX  # if a kill leaves it behind, it ages out like any entry
    with contextlib.suppress(OSError), _folder() as folder:
        try:
            with (
                _opened(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, folder) as descriptor,
                open(descriptor, "wb", closefd=False) as file,
            ):
                file.write(_checksum(key, content) + content)
            os.replace(draft, key + _SUFFIX, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(draft, dir_fd=folder)
            raise
        _trim(folder)


def _trim(folder: int, suffix: str = _SUFFIX) -> None:
    """Delete the entries that have gone unused for longest, until the rest fit within the limit."""
    entries = []
    for name in os.listdir(folder):
        if name.endswith(suffix):
            with contextlib.suppress(OSError):  # another process trims too
                status = os.stat(name, dir_fd=folder, follow_symlinks=False)
                entries.append((status.st_mtime_ns, status.st_size, name))
    room = limit()
    for _, size, name in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                os.unlink(name, dir_fd=folder)
