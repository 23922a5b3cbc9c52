"""This module holds the helpers that the commands share for defining and reading flags."""

import argparse
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


def flag_adder(parser: argparse.ArgumentParser) -> Callable[..., None]:
    """Return a function that adds a flag to the parser and shows the flag's default in its help."""

    def flag(name: str, default: Any, text: str, **more: Any) -> None:
        shown = " ".join(map(str, default)) if isinstance(default, list) else default
        parser.add_argument(
            name, default=default, help=text + (f" (default: {shown})" if default is not None else ""), **more
        )

    return flag


def imported(flag: str, name: str) -> Any:
    """Import the object that `module:name` names, looking also in the current folder. Errors mention `flag`."""
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module.removesuffix(".py")), attribute)
    except Exception as error:
        raise ValueError(f"{flag} {name} cannot be loaded ({error}); give module:name, importable from here") from None
