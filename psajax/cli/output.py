"""This module prepares a study's output folder, and records the study's settings there."""

import importlib.metadata
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

import psajax
from psajax.solve.results.archive import require_writable

FORMAT_VERSION = 1


def device_name() -> str:
    """Return the number and kind of JAX's devices, such as `1 × cpu (x86_64)`."""
    device = jax.devices()[0]
    kind = device.device_kind if device.platform != "cpu" else platform.machine()
    return f"{jax.device_count()} × {device.platform} ({kind})"


def output_folder(path: str) -> Path:
    """Create the folder that `--out` names, and fail before the study starts if it cannot be written."""
    require_writable("--out", Path(path) / "settings.json")
    return Path(path)


def write_settings(folder: Path, settings: Mapping[str, Any]) -> None:
    """Write the settings, the device and the packages' versions to `settings.json` in the folder."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    versions |= {"psajax": psajax.__version__, "python": platform.python_version()}
    record = {"format_version": FORMAT_VERSION, "settings": settings, "device": device_name(), "versions": versions}
    (folder / "settings.json").write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
