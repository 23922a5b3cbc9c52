"""Whether the code that runs is the code in psajax's files, and a digest of those."""

import functools
import hashlib
import sys
import time
from pathlib import Path
from typing import Any

# Some modules were read a moment before this one, and a file's times may be in whole seconds.
_IMPORT_BEGAN_NS = time.time_ns() - 2 * 10**9
_MISSING = object()
_as_imported: dict[Any, dict[str, Any]] = {}  # a module or a class, and its attributes


def note_imported() -> None:
    """Call it once psajax is imported. What loads later, or again, is treated as a caller's code."""
    if _as_imported:
        return
    for name, module in list(sys.modules.items()):
        if name.startswith("psajax."):
            classes = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == name]
            _as_imported.update({owner: _attributes(owner) for owner in (module, *classes)})


def _attributes(owner: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(owner).items() if name not in ("__warningregistry__", "__slotnames__")}


def is_ours(value: Any) -> bool:
    """Only a function or a class at the top of a module is fixed by the source."""
    return _as_imported.get(sys.modules.get(value.__module__), {}).get(value.__qualname__) is value


def is_patched() -> bool:
    return not _as_imported or any(
        vars(owner).get(name, _MISSING) is not value
        for owner, attributes in _as_imported.items()
        for name, value in attributes.items()
    )


@functools.cache
def digest(package: Path = Path(__file__).parents[1], import_began_ns: int = _IMPORT_BEGAN_NS) -> str | None:
    """None if a file has changed since the import, and so may not be the code that runs."""
    of_all = hashlib.sha256()
    try:
        files = sorted(package.rglob("*.py"))
        for file in files:
            of_all.update(file.relative_to(package).as_posix().encode() + hashlib.sha256(file.read_bytes()).digest())
            if file.stat().st_ctime_ns > import_began_ns:
                return None
    except OSError:
        return None
    return of_all.hexdigest() if files else None
