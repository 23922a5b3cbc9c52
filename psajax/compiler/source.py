"""This module hashes psajax's source files, and checks that the code that runs is still the code in those files.

The disk cache needs both, since it knows a program by its function's name.
"""

import functools
import hashlib
import sys
import time
from pathlib import Path
from typing import Any

# The margin is there because some modules were read a moment before this one, and file times may be in whole seconds.
_IMPORT_BEGAN_NS = time.time_ns() - 2 * 10**9
_MISSING = object()
_as_imported: dict[Any, dict[str, Any]] = {}  # the attributes of each module and class, as the import left them


def note_imported() -> None:
    """Record psajax's modules and classes, once the import is done. What loads later counts as a caller's code."""
    if _as_imported:
        return
    for name, module in list(sys.modules.items()):
        if name.startswith("psajax."):
            classes = [each for each in vars(module).values() if isinstance(each, type) and each.__module__ == name]
            _as_imported.update({owner: _attributes(owner) for owner in (module, *classes)})


def _attributes(owner: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(owner).items() if name not in ("__warningregistry__", "__slotnames__")}


def is_ours(value: Any) -> bool:
    """Say whether a function or a class is at the top level of a psajax module, and so is fixed by the source."""
    return _as_imported.get(sys.modules.get(value.__module__), {}).get(value.__qualname__) is value


def is_patched() -> bool:
    """Say whether any attribute of psajax's modules or classes has been replaced since the import."""
    return not _as_imported or any(
        vars(owner).get(name, _MISSING) is not value
        for owner, attributes in _as_imported.items()
        for name, value in attributes.items()
    )


@functools.cache
def digest(package: Path = Path(__file__).parents[1], import_began_ns: int = _IMPORT_BEGAN_NS) -> str | None:
    """Return a digest of the package's files, or None if one has changed since the import or cannot be read."""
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
