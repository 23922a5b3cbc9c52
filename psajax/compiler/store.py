"""A folder of entries that only this user can have written, within a limit on its size. Any fault is a miss."""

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
    """In bytes."""
    text = os.environ.get("PSAJAX_CACHE_MB") or str(_DEFAULT_MB)
    try:
        megabytes = checks.number("PSAJAX_CACHE_MB", float(text))
    except ValueError:
        megabytes = -1
    if megabytes < 0:
        raise ValueError(f"PSAJAX_CACHE_MB must be a number of megabytes, or 0 to keep nothing on disk, not {text!r}")
    return int(megabytes * 1e6)


def _parent() -> Path | None:
    """For all that psajax keeps. None if nothing is to be kept."""
    with contextlib.suppress(RuntimeError):  # no home
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "psajax" if limit() else None
    return None


def _is_private(descriptor: int) -> bool:
    status = os.fstat(descriptor)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextlib.contextmanager
def _opened(name: str | Path, flags: int, folder: int | None = None) -> Iterator[int]:
    """The check is of what was opened, so nobody can swap it afterwards. A pipe in its place must not block."""
    descriptor = os.open(name, flags | os.O_NONBLOCK, 0o600, dir_fd=folder)
    try:
        if not _is_private(descriptor):
            raise PermissionError(f"another user can write to {name}")
        yield descriptor
    finally:
        os.close(descriptor)


def _folder(name: str = "programs") -> contextlib.AbstractContextManager[int]:
    parent = _parent()
    if parent is None or not hasattr(os, "geteuid"):
        raise PermissionError("no folder whose owner can be checked")
    (parent / name).mkdir(0o700, parents=True, exist_ok=True)
    return _opened(parent / name, os.O_RDONLY | os.O_DIRECTORY)


def is_usable(name: str = "programs") -> bool:
    with contextlib.suppress(OSError), _folder(name) as folder:
        return os.access(".", os.W_OK, dir_fd=folder)
    return False


def folder_for_jax() -> Path | None:
    """For JAX's own cache, which checks no owner and has no limit. It is cut down to ours."""
    if not is_usable("commands") or (parent := _parent()) is None:
        return None
    with contextlib.suppress(OSError), _folder("commands") as folder:
        _trim(folder, "-cache")
    return parent / "commands"


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    with (
        contextlib.suppress(OSError),
        _folder() as folder,
        _opened(key + _SUFFIX, os.O_RDONLY | os.O_NOFOLLOW, folder) as descriptor,
        open(descriptor, "rb", closefd=False) as file,
    ):
        whole = file.read(min(os.fstat(descriptor).st_size, limit())) or b""
        seal, content = whole[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
        if seal == _seal(key, content):
            with contextlib.suppress(OSError):
                os.utime(descriptor)  # the longest unused go first
            return content
    return None


def write(key: str, content: bytes) -> None:
    """A reader sees the whole entry or none of it."""
    if _DIGEST_BYTES + len(content) > limit():
        return
    draft = secrets.token_hex(16) + _SUFFIX  # if a kill leaves it behind, it ages out like any entry
    with contextlib.suppress(OSError), _folder() as folder:
        try:
            with (
                _opened(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, folder) as descriptor,
                open(descriptor, "wb", closefd=False) as file,
            ):
                file.write(_seal(key, content) + content)
            os.replace(draft, key + _SUFFIX, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(draft, dir_fd=folder)
            raise
        _trim(folder)


def _trim(folder: int, suffix: str = _SUFFIX) -> None:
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
